"""Installs the firmware, its settings and its key, and confirms that the node answers."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from host_tools import design
from host_tools.design import Settings
from host_tools.errors import InputError, LinkError, NeurotapError
from host_tools.flash import build, ports
from host_tools.flash.frozen import source_digest, with_advice
from host_tools.flash.remote import BoardFacts, RemoteBoard, remote_board
from host_tools.home import state_folder
from host_tools.link import keys
from host_tools.link.connection import Connection
from host_tools.settings import installed_files
from host_tools.simulator import node_module
from host_tools.transports import transport_for

OTHER_FROZEN_FIRMWARE = (
    "the firmware that is frozen into the board's MicroPython is not this neurotap's, so the board must run"
    " from files, with less memory. Build MicroPython again from this neurotap's sources"
)

_SAFE_PINS_FILE = "safe_pins.txt"
_MODULE_ENDINGS = (".py", ".mpy", ".new")
_STATUS_WAIT_S = 1.0
_RESTART_S = 0.5
_REAPPEAR_TIMEOUT_S = 15.0


@dataclass
class Installation:
    port: str
    board: BoardFacts
    key_fingerprint: str
    # Without secrets.
    settings: Settings
    # Names of settings that were installed before, and are not now.
    dropped_settings: list[str]
    # The node runs the firmware that is frozen into its MicroPython.
    frozen: bool
    # Other firmware is frozen there, and the files take its place.
    hides_frozen: bool
    written: list[str] = field(default_factory=list)
    removed: list[str] = field(default_factory=list)
    # Where copies of the Python sources that were replaced or removed are.
    backup: Path | None = None


def install(
    port: str,
    settings: Settings,
    *,
    keep_installed: bool,
    new_key: bool = False,
    force: bool = False,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Installation:
    """With `keep_installed`, `settings` go on top of the board's own. A refusal changes nothing."""
    _check_idle(port, force)
    rules = node_module("firmware.settings")
    serial_number = ports.serial_number_at(port)
    with remote_board(port) as board:
        facts = board.identify()
        present = board.digests(
            (*build.PACKAGES, *build.STARTUP_FILES, rules.FILE, keys.NODE_FILE, _SAFE_PINS_FILE)
        )
        digest = board.frozen_digest()
        frozen = digest == source_digest(facts.port)
        hides_frozen = digest is not None and not frozen
        if frozen:
            _check_nothing_hides(board, present)
        before = _stored_settings(board.read(rules.FILE)) if rules.FILE in present else {}
        if before is None and keep_installed:
            raise InputError(
                f"the board's {rules.FILE} cannot be read; give all settings with --config, or use --fresh"
            )
        wanted = design.overlay(before or {}, settings) if keep_installed else settings
        try:
            files = installed_files(wanted, facts.name, frozen)
        except InputError as error:
            if hides_frozen:
                raise InputError(f"{error}\nNote: {OTHER_FROZEN_FIRMWARE}") from None
            raise
        after = json.loads(files[rules.FILE])["settings"]
        files |= build.startup_files()
        if not frozen:
            files |= build.firmware_files(facts.port, facts.architecture)
        key = keys.key_for(rules.resolve(after)["node"]["name"], facts.unique_id, new_key)
        files[keys.NODE_FILE] = key.node_file()
        dropped = [
            f"{section}.{name}"
            for section, values in (before or {}).items()
            for name in values
            if name not in after.get(section, {})
        ]
        done = Installation(port, facts, key.fingerprint, rules.public(after), dropped, frozen, hides_frozen)
        _synchronise(board, present, files, done, on_progress)
        if frozen:
            board.remove_empty_folders(build.PACKAGES)
        board.restart()
    done.port = _confirm(port, serial_number, frozen)
    return done


def _check_idle(port: str, force: bool) -> None:
    transport = transport_for(port)
    if not transport.is_console:
        raise InputError(f"{port} is no serial port; a node is flashed over its USB cable")
    with Connection(transport) as connection:
        deadline_s = time.monotonic() + _STATUS_WAIT_S
        while not connection.status and time.monotonic() < deadline_s:
            connection.poll(0.05)
    if connection.status.get("state") == "recording" and not force:
        raise InputError(f"the node on {port} is recording; stop it first, or end it with --force")


def _check_nothing_hides(board: RemoteBoard, present: dict[str, str]) -> None:
    """A folder or a module of a package's name hides it. Only modules in those folders are ours to remove."""
    hiding = [path for path in present if "/" in path and not path.endswith(_MODULE_ENDINGS)]
    hiding += board.digests(name + ending for name in build.PACKAGES for ending in (".py", ".mpy"))
    if hiding:
        raise InputError(
            f"the board's {', '.join(sorted(hiding))} would hide the firmware that is frozen into its"
            " MicroPython; take that off the board with `mpremote cp` and `mpremote rm`, and flash again"
        )


def _stored_settings(content: bytes) -> Settings | None:
    try:
        stored = json.loads(content)
        if stored["version"] == node_module("firmware.settings").FILE_VERSION:
            return {section: dict(values) for section, values in stored["settings"].items()}
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    return None


def _synchronise(
    board: RemoteBoard,
    present: dict[str, str],
    files: dict[str, bytes],
    done: Installation,
    on_progress: Callable[[float], None],
) -> None:
    digests = {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}
    changed = [path for path in files if present.get(path) != digests[path]]
    # A .py would hide the .mpy beside it. Data files in our folders are not ours to remove.
    done.removed = sorted(
        path
        for path in present
        if path not in files and (path == _SAFE_PINS_FILE or path.endswith(_MODULE_ENDINGS))
    )
    if not changed and not done.removed:
        return
    for path in changed + done.removed:
        if path in present and path.endswith(".py"):
            done.backup = done.backup or state_folder() / "backups" / time.strftime("%Y%m%d-%H%M%S")
            _save(done.backup, path, board.read(path))
    # main.py goes first and returns last, so that half of an installation never runs.
    # The pins are made safe before anything else is written.
    done.written = sorted(
        {*changed, "main.py"},
        key=lambda path: (path == "main.py", path not in ("boot.py", _SAFE_PINS_FILE), path),
    )
    for path in ["main.py"] * ("main.py" in present) + done.removed:
        board.remove(path)
    written_bytes, total_bytes = 0, sum(len(files[path]) for path in done.written)
    for path in done.written:
        board.write(path, files[path])
        written_bytes += len(files[path])
        on_progress(written_bytes / total_bytes)
    found = board.digests(done.written)
    for path in done.written:
        if found.get(path) != digests[path]:
            board.remove("main.py")
            raise NeurotapError(
                f"{path} was damaged on its way to the board; try another cable, and flash again"
            )


def _save(folder: Path, path: str, content: bytes) -> None:
    target = folder.joinpath(*(part for part in path.replace("\\", "/").split("/") if part.strip(".")))
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content)


def _confirm(port: str, serial_number: str | None, frozen: bool) -> str:
    """Returns the port on which the restarted node answered."""
    deadline_s = time.monotonic() + _REAPPEAR_TIMEOUT_S
    while True:
        time.sleep(_RESTART_S)
        port = ports.port_after_reset(port, serial_number)
        try:
            with Connection(transport_for(port)) as connection:
                status: dict[str, Any] = connection.command("status")
            break
        except LinkError as error:
            if time.monotonic() > deadline_s:
                raise LinkError(
                    f"the firmware is installed, but the node on {port} does not answer."
                    " `mpremote repl`, then Ctrl-D, shows why"
                ) from error
    if status["error"]:
        fault = status["error"] if frozen else with_advice(status["error"])
        raise NeurotapError(f"the firmware is installed, but the node reports: {fault}")
    return port
