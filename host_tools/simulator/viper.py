"""The `viper` decorator. Kernels that need no objects are compiled by numba; others run as Python."""

import hashlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from types import MethodType
from typing import Any

import numpy as np

from host_tools.home import cache_folder
from host_tools.simulator.viper_source import Translation, ViperFunction

_DTYPES: dict[str, np.dtype[Any]] = {
    "ptr8": np.dtype(np.uint8),
    "ptr16": np.dtype(np.uint16),
    "ptr32": np.dtype(np.uint32),
}

_DECORATOR = "@njit(cache=True, boundscheck=True, nogil=True)\n"
_PRELUDE = """\
import numpy as np
from numba import int64 as _viper_word, njit

@njit(inline="always")
def _viper_shift(count):
    if count < 0 or count > 31:
        raise ValueError("a shift outside 0 to 31 differs from CPU to CPU")
    return count
""" + "".join(
    f"""
@njit
def _viper_{kind}(pointer):
    return pointer.view(np.uint8)[: pointer.nbytes & -{dtype.itemsize}].view(np.{dtype.name})
"""
    for kind, dtype in _DTYPES.items()
)

# Every simulated board has its own kernels, but they share their machine code.
_compiled: dict[Any, Callable[..., Any]] = {}
_compiling = threading.Lock()


def _shift(count: int) -> int:
    if not 0 <= count <= 31:
        raise ValueError("a shift outside 0 to 31 differs from CPU to CPU")
    return count


def _pointer(dtype: np.dtype[Any], buffer: Any) -> Any:
    pointer = np.frombuffer(buffer, dtype, memoryview(buffer).nbytes // dtype.itemsize)
    if not pointer.flags.aligned:
        raise ValueError(f"a pointer to {dtype} is misaligned, which faults on a board")
    return pointer


_HELPERS: dict[str, Any] = {"_viper_word": int, "_viper_shift": _shift} | {
    f"_viper_{kind}": partial(_pointer, dtype) for kind, dtype in _DTYPES.items()
}
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "int": lambda value: (value.__index__() + 0x80000000 & 0xFFFFFFFF) - 0x80000000,
    "uint": lambda value: value.__index__() & 0xFFFFFFFF,
    "bool": bool,
    "object": lambda value: value,
} | {kind: partial(_pointer, dtype) for kind, dtype in _DTYPES.items()}


class Kernel(ViperFunction):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._converters = [_CONVERTERS[kind] for kind in self.argument_kinds.values()]
        self._run: Callable[..., Any] | None = None

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        return self if instance is None else MethodType(self, instance)

    def __call__(self, *arguments: Any) -> Any:
        if self._run is None:
            self._run = self._prepare()
        if len(arguments) != len(self._converters):
            raise TypeError(f"{self.function.__name__} takes {len(self._converters)} arguments")
        return self._run(
            *[convert(value) for convert, value in zip(self._converters, arguments, strict=True)]
        )

    def _prepare(self) -> Callable[..., Any]:
        name, code = self.function.__name__, self.function.__code__
        with _compiling:
            if code in _compiled:
                return _compiled[code]
            family = _family(self, {})
            if all(member.self_contained for member in family.values()):
                _compiled[code] = getattr(_compile(family), name)
                return _compiled[code]
        self.function.__globals__.update(_HELPERS)
        defined: dict[str, Any] = {}
        exec(compile(family[name].source, f"<viper {name}>", "exec"), self.function.__globals__, defined)
        return defined[name]


def _family(viper: ViperFunction, found: dict[str, Translation]) -> dict[str, Translation]:
    """A kernel and all that it calls, by name."""
    if viper.function.__name__ not in found:
        translation = found[viper.function.__name__] = Translation(viper)
        for callee in translation.callees.values():
            _family(callee, found)
    return found


def _compile(family: dict[str, Translation]) -> Any:
    """Import the family from a file named after its content, since numba caches only such code."""
    source = _PRELUDE + "".join(f"\n{_DECORATOR}{member.source}\n" for member in family.values())
    name = "neurotap_kernel_" + hashlib.sha256(source.encode()).hexdigest()[:20]
    path = cache_folder() / "kernels" / f"{name}.py"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(source, encoding="utf-8")
        draft.replace(path)
    specification: Any = importlib.util.spec_from_file_location(name, path)
    module = sys.modules[name] = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module
