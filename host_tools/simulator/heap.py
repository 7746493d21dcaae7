"""Estimates the free heap of a simulated Pico, so that `check` and `flash` refuse what the board would.

Code is priced by the size of its .mpy, and data by MicroPython's layout of each kind of object.
The constants were fitted on the emulator, and a test keeps them honest. No other board's heap has
been measured, so those refuse for themselves.
"""

import ast
import sys
from array import array
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from types import FrameType, MethodType
from typing import Any

from host_tools.flash.build import PACKAGES, ROOT, compile_source
from host_tools.simulator.sandbox import Sandbox

# Free at the prompt of MicroPython 1.25.
_HEAP_BYTES = {"pico": 241_400, "pico-w": 201_500}
_BYTES_PER_MODULE = 410
_BYTES_PER_MPY_BYTE = 1.05
# The names in a module stay interned after it is dropped.
_LEFT_PER_MPY_BYTE = 0.15
# With this much code, the names outgrow their table, and MicroPython adds one that stays mostly empty.
_MANY_NAMES_MPY_BYTES, _MANY_NAMES_BYTES = 100_000, 8000
_BLOCK_BYTES = 16
# Frozen code stays in flash, but its globals, classes and function objects do not.
_FROZEN_PER_MPY_BYTE = 0.33


def install(sandbox: Sandbox, board: Any, frozen: bool = False) -> None:
    """Give the sandbox a `gc.mem_free` that answers, and a `sys.modules` that follows its imports."""
    if board.name not in _HEAP_BYTES:
        return
    present: dict[str, None] = sandbox.load("sys").modules
    present.update(dict.fromkeys(name for name in sandbox.modules if _source_of(name)))
    ever = set(present)
    load, peripheral = sandbox.load, board.peripheral

    def note(name: str) -> None:
        if _source_of(name):
            present[name] = None
            ever.add(name)

    def noting_load(name: str) -> Any:
        note(name)
        return load(name)

    def noting_peripheral(name: str) -> Any:
        note(f"drivers.rp2.{name}")
        return peripheral(name)

    def mem_free() -> int:
        loaded = _with_imports([*map(_as_on_a_pico, present), *(f"{name}_thumb" for name in present)])
        if frozen:
            code = _FROZEN_PER_MPY_BYTE * sum(map(_mpy_bytes, loaded))
        else:
            code = sum(_BYTES_PER_MODULE + _BYTES_PER_MPY_BYTE * _mpy_bytes(name) for name in loaded)
            dropped = set(map(_as_on_a_pico, ever)) - loaded
            code += _LEFT_PER_MPY_BYTE * sum(map(_mpy_bytes, dropped))
            code += _MANY_NAMES_BYTES * (sum(map(_mpy_bytes, loaded | dropped)) > _MANY_NAMES_MPY_BYTES)
        return int(_HEAP_BYTES[board.name] - code - _data_bytes(_firmware_locals(sys._getframe(1))))

    sandbox.load, board.peripheral = noting_load, noting_peripheral  # type: ignore[method-assign]
    load("gc").mem_free = mem_free


def _as_on_a_pico(name: str) -> str:
    """The simulator runs the viper twin of an assembly kernel."""
    twin = name.replace("_viper", "_thumb")
    return twin if _source_of(twin) else name


@cache
def _source_of(name: str) -> Path | None:
    if name.partition(".")[0] not in PACKAGES:
        return None
    base = ROOT.joinpath(*name.split("."))
    return next((path for path in (base / "__init__.py", base.with_suffix(".py")) if path.exists()), None)


@cache
def _mpy_bytes(name: str) -> int:
    path: Any = _source_of(name)
    return len(compile_source(path.read_bytes(), path.relative_to(ROOT).as_posix(), "armv6m"))


@cache
def _imports_of(name: str) -> list[str]:
    path: Any = _source_of(name)
    names = [name.rpartition(".")[0]]
    for statement in ast.parse(path.read_bytes()).body:
        if isinstance(statement, ast.ImportFrom) and statement.module:
            names += [statement.module, *(f"{statement.module}.{each.name}" for each in statement.names)]
    return names


def _with_imports(names: list[str]) -> set[str]:
    found = set()
    while names:
        name = names.pop()
        if name not in found and _source_of(name):
            found.add(name)
            names += _imports_of(name)
    return found


def _firmware_locals(frame: FrameType | None) -> Iterator[Any]:
    while frame is not None:
        if frame.f_globals["__name__"].partition(".")[0] in PACKAGES:
            yield from frame.f_locals.values()
        frame = frame.f_back


def _data_bytes(roots: Iterable[Any]) -> int:
    """All that can be reached from `roots` without passing through the simulator's own objects."""
    waiting, seen, total = list(roots), set(), 0
    while waiting:
        value = waiting.pop()
        if id(value) not in seen:
            seen.add(id(value))
            size, members = _layout(value)
            total += -(-size // _BLOCK_BYTES) * _BLOCK_BYTES
            waiting += members
    return total


def _layout(value: Any) -> tuple[int, Iterable[Any]]:
    """An object's own bytes on a 32-bit board, and the objects that it refers to."""
    if isinstance(value, str):
        # Most short words are names in the code as well, and so are stored once.
        return (0 if value.isidentifier() else _BLOCK_BYTES + len(value) + 1), ()
    if isinstance(value, bytes | bytearray | array):
        return _BLOCK_BYTES + memoryview(value).nbytes, ()
    if isinstance(value, memoryview):
        return _BLOCK_BYTES, (value.obj,)
    if isinstance(value, list | tuple):
        return _BLOCK_BYTES + 4 * len(value), value
    if isinstance(value, float | MethodType):
        return _BLOCK_BYTES, (value.__self__,) if isinstance(value, MethodType) else ()
    if type(value).__module__.partition(".")[0] in PACKAGES:
        value = vars(value)
    return (_BLOCK_BYTES + 10 * len(value), value.values()) if isinstance(value, dict) else (0, ())
