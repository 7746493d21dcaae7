"""`neurotap key`: list node keys, move them to another computer, and forget them."""

from pathlib import Path

import click

from host_tools.cli.common import force_option, json_option, print_result
from host_tools.errors import InputError
from host_tools.link import keys
from host_tools.text import read_text

_MAX_FILE_BYTES = 65536


@click.group()
def command() -> None:
    """List node keys, and move them between computers."""


@command.command("list")
@json_option
def list_keys(as_json: bool) -> None:
    """The nodes whose keys this computer has."""
    known = sorted(keys.registered(), key=lambda key: (key.name, key.device))
    lines = [f"{key.fingerprint}  {key.name}  ({key.device})" for key in known]
    text = "\n".join(lines) or "No keys yet. `neurotap flash` and `neurotap simulate` make them."
    print_result({"keys": [_shown(key) for key in known]}, as_json, text)


@command.command("export")
@click.argument("node")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@force_option
@json_option
def export_key(node: str, file: Path, force: bool, as_json: bool) -> None:
    """Write the key of NODE, a name or a fingerprint, to FILE."""
    key = _chosen(node)
    if file.exists() and not (force and file.is_file()):
        raise InputError(f"{file} exists; --force replaces a file")
    try:
        keys.write_private(file, key.to_text())
    except OSError as error:
        raise InputError(f"cannot write {file}: {error.strerror}") from error
    text = f"Wrote the key of {key.name} ({key.fingerprint}) to {file}. Keep that file secret."
    print_result(_shown(key) | {"file": str(file)}, as_json, text)


@command.command("import")
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@json_option
def import_key(file: Path, as_json: bool) -> None:
    """Add the key in FILE to this computer's."""
    key = keys.from_text(read_text(file) if file.stat().st_size <= _MAX_FILE_BYTES else "", str(file))
    keys.register(key)
    print_result(_shown(key), as_json, f"Imported the key of {key.name} ({key.fingerprint}).")


@command.command("forget")
@click.argument("node")
@json_option
def forget_key(node: str, as_json: bool) -> None:
    """Delete this computer's copy of the key of NODE, a name or a fingerprint."""
    key = _chosen(node)
    keys.forget(key)
    print_result(_shown(key), as_json, f"Forgot the key of {key.name} ({key.fingerprint}).")


def _shown(key: keys.NodeKey) -> dict[str, str]:
    return {"name": key.name, "device": key.device, "fingerprint": key.fingerprint}


def _chosen(node: str) -> keys.NodeKey:
    matching = [key for key in keys.registered() if node in (key.name, key.fingerprint)]
    if not matching:
        raise InputError(f"there is no key for a node called {node}; `neurotap key list` shows them")
    if len(matching) > 1:
        choices = ", ".join(f"{key.fingerprint} ({key.device})" for key in matching)
        raise InputError(
            f"{len(matching)} nodes are called {node}; give one of their fingerprints: {choices}"
        )
    return matching[0]
