"""`neurotap flash`."""

from typing import Any

import click

from host_tools.cli.common import json_option, print_result, progress, say, settings_options


@click.command()
@click.argument("port", required=False)
@settings_options
@click.option("--fresh", is_flag=True, help="Forget the settings that the board has.")
@click.option("--new-key", is_flag=True, help="Replace the node's key. Exported copies stop working.")
@click.option("--force", is_flag=True, help="Flash even if the node is recording.")
@json_option
def command(
    port: str | None, settings: dict[str, Any], fresh: bool, new_key: bool, force: bool, as_json: bool
) -> None:
    """Install the firmware, its settings and its key on a board.

    The board needs MicroPython 1.24 or later. PORT can be left out if only one is plugged in.
    The board keeps its settings, with any --set on top; --config replaces them.
    """
    from firmware import VERSION
    from host_tools.flash.install import OTHER_FROZEN_FIRMWARE, install
    from host_tools.flash.ports import find_port

    port = port or find_port()
    keep_installed = not fresh and click.get_current_context().params["config"] is None
    with progress(f"Flashing {port}", 1.0) as on_progress:
        done = install(
            port,
            settings,
            keep_installed=keep_installed,
            new_key=new_key,
            force=force,
            on_progress=on_progress,
        )
    if done.hides_frozen:
        say(f"Note: {OTHER_FROZEN_FIRMWARE}")
    if done.dropped_settings:
        say(f"No longer set: {', '.join(done.dropped_settings)}")
    if done.backup:
        say(f"The Python files that were in the way are saved in {done.backup}")
    result = {
        "port": done.port,
        "board": done.board.name,
        "micropython": done.board.micropython,
        "architecture": done.board.architecture,
        "firmware": VERSION,
        "frozen": done.frozen,
        "key": done.key_fingerprint,
        "files_written": len(done.written),
        "files_removed": len(done.removed),
        "settings": done.settings,
    }
    print_result(result, as_json)
    say(f"The node answers. To record: neurotap record {done.port} -o first.edf")
