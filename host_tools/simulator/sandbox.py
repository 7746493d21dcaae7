"""Gives one simulated board its own copy of the firmware, and MicroPython's modules in place of CPython's."""

import __future__

import builtins
import errno
import importlib
import io
from functools import cache
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from host_tools.plugins import optional_module
from host_tools.simulator.hardware import Hardware

_ROOT = Path(__file__).parents[2]
_NODE_PACKAGES = ("firmware", "drivers", "protocols")
# These behave alike on both sides. Any other module needs a stub, or is missing, as on a board.
_SHARED_MODULES = ("array", "binascii", "cmath", "collections", "errno", "hashlib", "json", "math", "struct")


@cache
def _code_of(path: Path) -> CodeType:
    # MicroPython never evaluates annotations.
    return compile(path.read_bytes(), path, "exec", __future__.annotations.compiler_flag, dont_inherit=True)


class Sandbox:
    def __init__(self, hardware: Hardware) -> None:
        self._hardware = hardware
        self.modules: dict[str, Any] = {}
        self._builtins = vars(builtins) | {"__import__": self._import, "open": self._open}

    def load(self, name: str) -> Any:
        if name not in self.modules:
            parent_name, _, child = name.rpartition(".")
            parent = self.load(parent_name) if parent_name else None
            if name.partition(".")[0] in _NODE_PACKAGES:
                if name not in self.modules:  # the parent may have imported it
                    self._run_module(name)
                if parent is not None:
                    setattr(parent, child, self.modules[name])
            else:
                self.modules[name] = getattr(parent, child) if parent else self._built_in(name)
        return self.modules[name]

    def run_boot_file(self) -> None:
        in_wheel = _ROOT / "host_tools" / "startup" / "boot.py"
        path = in_wheel if in_wheel.exists() else _ROOT / "boot.py"
        exec(_code_of(path), {"__name__": "__main__", "__builtins__": self._builtins})

    def _run_module(self, name: str) -> None:
        base = _ROOT.joinpath(*name.split("."))
        path = base / "__init__.py" if base.is_dir() else base.with_suffix(".py")
        if not path.exists():
            raise ModuleNotFoundError(f"no module named '{name}'", name=name)
        module = self.modules[name] = ModuleType(name)
        vars(module).update(__file__=str(path), __builtins__=self._builtins)
        try:
            exec(_code_of(path), vars(module))
        except BaseException:
            del self.modules[name]
            raise

    def _built_in(self, name: str) -> Any:
        stub = optional_module(f"host_tools.simulator.stubs.{name}")
        if stub is not None:
            return stub.build(self._hardware)
        if name in _SHARED_MODULES:
            return importlib.import_module(name)
        raise ModuleNotFoundError(f"no module named '{name}'", name=name)

    def _import(
        self, name: str, _globals: Any = None, _locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        if level:
            raise ImportError("node code imports by full name")
        # numpy's C code imports its own helpers through the builtins of whoever called it.
        if name.startswith("numpy."):
            return builtins.__import__(name, None, None, fromlist)
        module = self.load(name)
        if not fromlist:
            return self.load(name.partition(".")[0])
        if name.partition(".")[0] in _NODE_PACKAGES:
            for member in fromlist:
                if member and not hasattr(module, member):
                    setattr(module, member, self.load(f"{name}.{member}"))
        return module

    def _open(self, name: str, mode: str = "r") -> Any:
        files, name = self._hardware.files, name.lstrip("/")
        if "r" in mode and name not in files:
            raise OSError(errno.ENOENT, "ENOENT")

        class File(io.BytesIO):
            def close(self) -> None:
                if "r" not in mode and not self.closed:
                    files[name] = self.getvalue()
                super().close()

        file = File(files[name] if "r" in mode else b"")
        return file if "b" in mode else io.TextIOWrapper(file, encoding="utf-8")
