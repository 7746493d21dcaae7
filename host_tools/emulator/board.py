"""An emulated board at MicroPython's prompt: runs code, moves buffers, and counts cycles."""

import ast
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from host_tools.emulator.chip import MARK_ADDRESS, Chip
from host_tools.emulator.cpu import EmulatorError
from host_tools.emulator.images import has_firmware
from host_tools.flash.build import compile_source, firmware_files

_RAW_PROMPT = b"raw REPL; CTRL-B to exit\r\n>"
_BOOT_TIMEOUT_S = 5.0


class EmulatedBoard(Chip):
    """Has the compiled firmware's packages and `files`, and no main.py unless `files` brings one.

    `modules` are further sources by module name. They are compiled here, which is much quicker
    than on the board. `image` is a UF2 to boot instead of the stock one. If this firmware is frozen
    into it, the packages are not copied.
    """

    def __init__(
        self,
        board: str = "pico",
        *,
        files: Mapping[str, bytes] | None = None,
        modules: Mapping[str, str] | None = None,
        firmware: bool = True,
        image: Path | None = None,
    ) -> None:
        installed = firmware_files("rp2", "armv6m") if firmware and not has_firmware(image) else {}
        for name, source in (modules or {}).items():
            installed[f"{name}.mpy"] = compile_source(
                textwrap.dedent(source).encode(), f"{name}.py", "armv6m"
            )
        super().__init__(board, installed | dict(files or {}), image)
        self._at_raw_prompt = False

    def run(self, code: str, timeout_s: float = 30.0) -> str:
        """Execute code and return what it printed. Globals stay for the next call."""
        self.begin(code)
        output = self._read_through(b"\x04", timeout_s).decode(errors="replace").replace("\r\n", "\n")
        traceback = self._read_through(b"\x04>", 1.0).decode(errors="replace")
        self._at_raw_prompt = True
        if traceback:
            raise EmulatorError(output + traceback.replace("\r\n", "\n"))
        return output

    def begin(self, code: str) -> None:
        """Start code and leave it running."""
        if not self._at_raw_prompt:
            self.interrupt()
        self.console.write(textwrap.dedent(code).encode() + b"\n\x04")
        self._read_through(b"OK", _BOOT_TIMEOUT_S)
        self._at_raw_prompt = False

    def evaluate(self, expression: str) -> Any:
        """The value of an expression whose repr is a Python literal."""
        return ast.literal_eval(self.run(f"print(repr({expression}))"))

    def put(self, name: str, data: Any) -> None:
        """Make a global bytearray with the bytes of `data`, without sending them through the console."""
        content = bytes(data)
        self.run(f"{name} = bytearray({len(content)})")
        self._buffer(name)[:] = content

    def get(self, expression: str) -> bytes:
        """The bytes of any buffer on the board."""
        return bytes(self._buffer(expression))

    def cycles(self, statement: str, repeat: int = 1) -> float:
        """Busy CPU cycles for one execution of a statement, as compiled in a function."""
        body = textwrap.indent(textwrap.dedent(statement).strip("\n"), "  ")
        loop = f" mark[{MARK_ADDRESS}] = 0\n for _ in range({repeat}):\n"
        first = len(self.marks)
        self.run(
            f"def _timed(mark):\n{loop}  pass\n{loop}{body}\n mark[{MARK_ADDRESS}] = 0\n"
            "_timed(__import__('machine').mem32)"
        )
        start, middle, end = (cycles for value, cycles, _ in self.marks[first:] if value == 0)
        return ((end - middle) - (middle - start)) / repeat

    def interrupt(self) -> bytes:
        """Press Ctrl-C, and return what the board printed on its way to the prompt."""
        self.wait_for_usb()
        self.console.write(b"\r\x03")
        # A program that is still tidying up could swallow the request for the raw prompt.
        self.run_until(lambda: self.console.received.endswith(b">>> "), 0.5)
        self.console.write(b"\r\x01")
        output = self._read_through(_RAW_PROMPT, _BOOT_TIMEOUT_S)
        self._at_raw_prompt = True
        return output

    def soft_reset(self, run_main: bool = False) -> None:
        """Restart MicroPython as mpremote does, or as Ctrl-D does if `run_main`."""
        self.interrupt()
        self.console.write(b"\x02\x04" if run_main else b"\x04")
        self._read_through(b"soft reboot\r\n" if run_main else _RAW_PROMPT, _BOOT_TIMEOUT_S)
        self._at_raw_prompt = not run_main

    def reset(self) -> None:
        super().reset()
        self._at_raw_prompt = False

    def wait_for_usb(self) -> None:
        if not self.run_until(lambda: self.console.connected, _BOOT_TIMEOUT_S):
            raise EmulatorError("the emulated board did not appear on USB")

    def _buffer(self, expression: str) -> memoryview:
        address, size = self.evaluate(
            "(lambda data: (__import__('uctypes').addressof(data), len(data) * len(bytes(data[:1]))))"
            f"({expression})"
        )
        return self.ram(address, size)

    def _read_through(self, ending: bytes, timeout_s: float) -> bytes:
        """What arrives before `ending`, which is consumed too."""
        received = self.console.received
        if not self.run_until(lambda: ending in received, timeout_s):
            raise EmulatorError(
                f"the emulated board did not finish in {timeout_s:g} s; it printed {bytes(received[-500:])!r}"
            )
        return self.console.take(received.index(ending) + len(ending))[: -len(ending)]
