"""The `neurotap` command. Each module here that has a `command` is one of its subcommands."""

import sys
import warnings
from typing import Any

import click

from firmware import VERSION
from host_tools.cli.common import ModuleGroup, say
from host_tools.errors import InputError, NeurotapError


class _Main(ModuleGroup):
    def invoke(self, context: click.Context) -> Any:
        warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
        try:
            return super().invoke(context)
        except BrokenPipeError:
            raise  # click ends quietly, as `neurotap events FILE | head` needs
        except (NeurotapError, OSError) as error:
            message = str(error)
            if isinstance(error, OSError) and error.filename:
                message = f"{error.filename}: {error.strerror}"
            say(f"Error: {message}")
            mistakes = (InputError, FileNotFoundError, IsADirectoryError, NotADirectoryError)
            sys.exit(2 if isinstance(error, mistakes) else 1)


@click.group(cls=_Main, package=__name__, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="neurotap")
def main() -> None:
    """Record from a neurotap node, and work with its recordings. Start with `neurotap demo`."""
