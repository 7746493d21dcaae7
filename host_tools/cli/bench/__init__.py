"""`neurotap bench`."""

import click

from host_tools.cli.common import ModuleGroup


@click.group(cls=ModuleGroup, package=__name__)
def command() -> None:
    """Measure the node, its latency or the codecs."""
