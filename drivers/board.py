"""What the node needs to know about the board it runs on."""

import select
import sys

import machine

from drivers.ticks import sleep_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# name: (port, native code architecture, most ring bytes, most resend buffer bytes)
BOARDS = {
    "pico": ("rp2", "armv6m", 57344, 65536),
    "pico-w": ("rp2", "armv6m", 24576, 40960),
    "pico2": ("rp2", "armv7emsp", 61440, 131072),
    "pico2-w": ("rp2", "armv7emsp", 61440, 131072),
    "esp32": ("esp32", "xtensawin", 8192, 20480),
    "esp32-s3": ("esp32", "xtensawin", 16384, 40960),
}
SHORT_IDLE_MS = 2


def board_name(machine_name: str) -> str:
    """The key into BOARDS for a `sys.implementation._machine` string."""
    if "ESP32" in machine_name:
        return "esp32-s3" if "S3" in machine_name else "esp32"
    if "RP2" not in machine_name:
        raise ValueError("neurotap runs on RP2040, RP2350 and ESP32 boards, not on " + machine_name)
    return ("pico2" if "RP2350" in machine_name else "pico") + ("-w" if " W " in machine_name else "")


def load(module: str) -> "Any":
    """Import a module by name. Code costs heap, so the node loads only what its settings use."""
    return __import__(module, None, None, ("",))


class Board:
    # A stored recording for the `replay` front end to play, where the board has one.
    replay_source: "Any" = None
    # Whether to refuse settings that this board's CPU or link could not carry.
    enforces_budget = True
    # Whether the settings switch it on.
    uses_wifi = False
    idle_ms = SHORT_IDLE_MS

    def __init__(self) -> None:
        machine_name = sys.implementation._machine
        self.name = board_name(machine_name)
        self.port, architecture, self.ring_bytes, self.resend_bytes = BOARDS[self.name]
        self.cpu_hz: int = machine.freq()
        # Costs are predicted by `has_thumb`, and kernels chosen by `runs_thumb`, which may be switched off.
        self.has_thumb = self.runs_thumb = architecture.startswith("arm") and "RISCV" not in machine_name
        self._console: Any = select.poll()
        self._console.register(sys.stdin.buffer, select.POLLIN)

    def peripheral(self, name: str) -> "Any":
        """This port's module for a hardware-paced job, such as `word_bus`."""
        try:
            return load("drivers.%s.%s" % (self.port, name))
        except ImportError:
            raise ValueError(
                "%s has no hardware to pace a %s; use a Pico" % (self.name, name.replace("_", " "))
            )

    def idle(self) -> None:
        """Rest the CPU for `idle_ms`, or until the USB console has input. Interrupts and callbacks go on."""
        if self.port == "rp2":
            self._console.ipoll(self.idle_ms)
        else:
            sleep_ms(SHORT_IDLE_MS)  # an ESP32's poll would wait for the next 10 ms tick
