"""A board at MicroPython's raw prompt, reached through mpremote."""

import base64
import contextlib
import io
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from mpremote.transport import TransportError, TransportExecError
from mpremote.transport_serial import SerialTransport

from host_tools.errors import InputError, LinkError, NeurotapError, refusing
from host_tools.flash.build import ARCHITECTURES
from host_tools.flash.frozen import STAMP_MODULE
from host_tools.simulator import node_module

_OLDEST_MICROPYTHON = (1, 24)
# What mpy-cross writes, as (version, sub-version), and the codes in `sys.implementation._mpy`.
_MPY_FORMAT = (6, 3)
_ARCHITECTURE_CODES = dict(zip((4, 7, 10, 11), ARCHITECTURES, strict=True))
_CHUNK_BYTES = 3072
_TIMEOUT_S = 30

_HELPERS = """
import binascii, hashlib, machine, os, sys
def digests(path):
    try:
        if os.stat(path)[0] & 0x4000:
            for name in os.listdir(path):
                yield from digests(path + "/" + name)
            return
    except OSError:
        return
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while data := file.read(1024):
            digest.update(data)
    yield path, binascii.hexlify(digest.digest()).decode()
def create(path):
    folder = ""
    for name in path.split("/")[:-1]:
        folder += "/" + name
        try:
            os.mkdir(folder)
        except OSError:
            pass
    return open(path + ".new", "wb")
def prune(path):
    try:
        for entry in list(os.ilistdir(path)):
            if entry[1] & 0x4000:
                prune(path + "/" + entry[0])
        os.rmdir(path)
    except OSError:
        pass
def frozen_digest(stamp):
    usual = sys.path[:]
    sys.path[:] = [".frozen"]
    try:
        return __import__(stamp).DIGEST
    except ImportError:
        return None
    finally:
        sys.path[:] = usual
"""


@dataclass(frozen=True)
class BoardFacts:
    name: str
    port: str
    architecture: str
    micropython: str
    unique_id: str


class RemoteBoard:
    def __init__(self, transport: Any) -> None:
        self._transport = transport
        transport.exec(_HELPERS)

    def identify(self) -> BoardFacts:
        """Raises InputError for a board or a MicroPython that the firmware does not run on."""
        version, description, mpy = self._transport.eval(
            "(sys.implementation.version[:3], getattr(sys.implementation, '_machine', sys.platform),"
            " getattr(sys.implementation, '_mpy', 0))"
        )
        return board_facts(version, description, mpy, self._transport.eval("machine.unique_id()"))

    def frozen_digest(self) -> str | None:
        """The digest of the firmware that manifest.py froze into this MicroPython, if it did."""
        return self._transport.eval(f"frozen_digest({STAMP_MODULE!r})")

    def digests(self, paths: Iterable[str]) -> dict[str, str]:
        """The SHA-256 of each of these files that exists, and of every file in these folders."""
        found: dict[str, str] = {}
        for path in paths:
            found.update(self._transport.eval(f"list(digests({path!r}))"))
        return found

    def read(self, path: str) -> bytes:
        return bytes(self._transport.fs_readfile(path, chunk_size=1024))

    def write(self, path: str, content: bytes) -> None:
        """The old file stays whole until the new one is."""
        self._transport.exec(f"file = create({path!r})")
        for start in range(0, len(content), _CHUNK_BYTES):
            chunk = base64.b64encode(content[start : start + _CHUNK_BYTES])
            self._transport.exec(f"file.write(binascii.a2b_base64({chunk!r}))")
        self._transport.exec(f"file.close(); os.rename({path + '.new'!r}, {path!r})")

    def remove(self, path: str) -> None:
        """Also removes its folder if that is empty then, since a folder would hide a module of its name."""
        self._transport.fs_rmfile(path)
        if "/" in path:
            with contextlib.suppress(TransportExecError):
                self._transport.exec(f"os.rmdir({path.rpartition('/')[0]!r})")

    def remove_empty_folders(self, folders: Iterable[str]) -> None:
        """Removes these, and the folders within them, wherever they hold no file."""
        for folder in folders:
            self._transport.exec(f"prune({folder!r})")

    def restart(self) -> None:
        # The pause lets the port be closed first, so that the board comes back under the same name.
        self._transport.exec_raw_no_follow("import time; time.sleep_ms(200); machine.reset()")


def board_facts(version: tuple[int, ...], description: str, mpy: int, unique_id: bytes) -> BoardFacts:
    boards = node_module("drivers.board")
    with refusing(ValueError):
        name = boards.board_name(description)
    micropython = ".".join(map(str, version))
    if version < _OLDEST_MICROPYTHON:
        raise InputError(
            f"the board has MicroPython {micropython}, and neurotap needs 1.24 or later,"
            " from micropython.org/download"
        )
    architecture = _ARCHITECTURE_CODES.get(mpy >> 10 & 15)
    if (mpy & 255, mpy >> 8 & 3) != _MPY_FORMAT or architecture is None:
        raise InputError(
            f"this build of MicroPython {micropython} cannot load the native code that neurotap compiles"
            f" (sys.implementation._mpy is {mpy}); install a stock build from 1.24 to 1.29"
        )
    return BoardFacts(name, boards.BOARDS[name][0], architecture, micropython, unique_id.hex())


@contextlib.contextmanager
def remote_board(port: str) -> Iterator[RemoteBoard]:
    """Stops what the board is running. If anything fails, it is started again."""
    try:
        # mpremote prints what it did not expect to standard output, which belongs to --json.
        with contextlib.redirect_stdout(io.StringIO()):
            transport = SerialTransport(port)
            with contextlib.closing(transport.serial):
                transport.serial.timeout = _TIMEOUT_S
                _enter_prompt(transport, port)
                try:
                    yield RemoteBoard(transport)
                except BaseException:
                    with contextlib.suppress(OSError):
                        transport.serial.write(b"\r\x03\r\x02\x04")
                    raise
    except TransportExecError as error:
        fault = error.error_output.strip().splitlines()[-1]
        if fault.endswith(("28", "ENOSPC")):
            fault = "its flash is full; make room with `mpremote rm`, and flash again"
        raise NeurotapError(f"the board on {port} failed: {fault}") from None
    except (TransportError, struct.error) as error:
        raise LinkError(f"lost the board on {port} ({error}); flash it again") from None


def _enter_prompt(transport: Any, port: str) -> None:
    # A board that was still booting, as an ESP32 is when its port opens, misses the first Ctrl-C.
    for timeout_s in (3, 10):
        with contextlib.suppress(TransportError):
            transport.enter_raw_repl(timeout_overall=timeout_s)
            return
    raise LinkError(
        f"{port} shows no MicroPython prompt. Install MicroPython first: micropython.org/download"
    )
