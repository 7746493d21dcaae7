"""`neurotap check`."""

from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import BOARDS, json_option, print_result, say, settings_options


@click.command()
@click.option("--board", type=click.Choice(BOARDS), help="By default a Pico, or a Pico W if a radio is set.")
@click.option("--frozen", is_flag=True, help="The firmware is frozen into the board's MicroPython.")
@click.option(
    "--source", type=click.Path(path_type=Path), metavar="FILE", help="The file that `replay` plays."
)
@settings_options
@json_option
def command(
    board: str | None, frozen: bool, source: Path | None, settings: dict[str, Any], as_json: bool
) -> None:
    """Validate settings, and print what follows from them."""
    from host_tools import battery
    from host_tools.describing import describe_node
    from host_tools.simulator.node import SimulatedNode

    board = board or ("pico-w" if "wifi" in settings or "ble" in settings else "pico")
    with SimulatedNode(settings, source=source, board=board, frozen=frozen) as node:
        description = node.firmware.describe()
        battery_life = battery.estimate(description, node.firmware.settings["front_end"]["chip"])
        needed = description["predicted"]["bytes_per_second"]
        for radio in ("wifi", "ble", "uart"):
            part = node.firmware.parts.get(radio)
            if part and needed > part.bytes_per_second:
                say(
                    f"Note: these settings send about {needed} bytes a second, and {radio} carries"
                    f" {part.bytes_per_second}, so a recording over it would be refused"
                )
    result = describe_node(description) | {"battery": battery_life}
    for key in ("boot_id", "micropython", "protocol"):
        del result[key]
    print_result(result, as_json)
