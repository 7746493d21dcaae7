"""A whole node: the real firmware on a simulated board, with models wired to it as its settings say."""

import json
import os
from collections.abc import Callable
from typing import Any, Self

from host_tools import design
from host_tools.boards import BOARD_FACTS
from host_tools.errors import InputError, refusing
from host_tools.flash.frozen import with_advice
from host_tools.plugins import optional_module
from host_tools.simulator import heap
from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.clock import Clock
from host_tools.simulator.console import ConsoleTransport
from host_tools.simulator.hardware import Hardware, Reset
from host_tools.simulator.replay_source import ReplaySource
from host_tools.simulator.sandbox import Sandbox
from host_tools.simulator.signals import Background, RecordedSignal, Signal

_SHORTEST_IDLE_NS = 2_000_000


class SimulatedNode:
    """`source` is a path, a reader or a `Signal`. With no `board`, no CPU or link budget applies.

    `settings` are installed as `flash` would install them, unless `files` brings a settings file.
    With `frozen`, the board's heap is that of a MicroPython with the firmware frozen into it.
    """

    firmware: Any

    def __init__(
        self,
        settings: dict[str, Any] | None = None,
        *,
        source: Any = None,
        board: str | None = None,
        frozen: bool = False,
        seed: int = 0,
        clock_ppm: float = 0,
        start_us: int = 0,
        files: dict[str, bytes] | None = None,
    ) -> None:
        if board is not None and board not in BOARD_FACTS:
            raise InputError(f"there is no board called {board}; choose one of {', '.join(BOARD_FACTS)}")
        self.hardware = Hardware(board or "pico-w", seed, Clock(clock_ppm, start_us))
        self.hardware.files.update(files or {})
        self.models: dict[str, Any] = {}
        # Asked before the node idles: given the nanoseconds wanted, it returns how many may pass.
        self.pace: Callable[[int], int] = lambda wanted_ns: wanted_ns
        # An idle node wakes at its next interrupt, or after this long.
        self.longest_idle_ns = 10_000_000
        self._enforces_budget = board is not None
        self._frozen = frozen
        self._modelled_settings: Any = None
        self._replay_source = None
        if isinstance(source, str | os.PathLike):
            from host_tools.files import open_reader

            source = open_reader(os.fspath(source))
        self.reader = source if hasattr(source, "items") else None
        if self.reader is not None:
            self._replay_source, source = ReplaySource(self.reader), RecordedSignal(self.reader)
        signal: Signal = source or Background(seed)
        self.analog = AnalogInput(signal)
        self._power_on()
        installs = self.sandbox.load("firmware.settings").FILE not in self.hardware.files
        if installs:
            self._install(settings or {})
        self._boot()
        if installs and self.firmware.error:
            self.close()
            refusal = self.firmware.error.partition(" cannot be used: ")[2] or self.firmware.error
            raise InputError(refusal if frozen else with_advice(refusal))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def source_duration_s(self) -> float | None:
        return None if self.reader is None else self.reader.duration_s

    @property
    def source_remarks(self) -> list[str]:
        """What the user should know about the source file."""
        if self.reader is None:
            return []
        taken, *others = self.reader.info.streams
        remarks = list(self.reader.remarks)
        if others:
            left_out = "; ".join(f"{', '.join(stream.labels)} at {stream.rate_hz:g} Hz" for stream in others)
            remarks.append(f"taken: {', '.join(taken.labels)} at {taken.rate_hz:g} Hz. Left out: {left_out}")
        return remarks

    def step(self) -> None:
        """One turn of the firmware's main loop."""
        recording = self.firmware.recording
        if recording is not None and self.analog.duration_s is not None:
            recording.end_at(round(self.analog.duration_s * recording.pipeline.raw.rate_hz), "source-ended")
        elif recording is None:
            self.analog.duration_s = None
        try:
            self.firmware.step()
        except Reset:
            self.reboot(keeps_power=True)
        if self.hardware.uncaught:
            raise RuntimeError("an interrupt handler failed") from self.hardware.uncaught.pop(0)

    def run_for(self, duration_s: float) -> None:
        clock = self.hardware.clock
        end_ns = clock.now_ns + round(duration_s * 1e9)
        while clock.now_ns < end_ns:
            self.step()

    def transport(self) -> ConsoleTransport:
        """The node's USB cable. Reading from it runs the node."""
        return ConsoleTransport(self.hardware, self.step)

    def reboot(self, keeps_power: bool = False) -> None:
        """As after a loss of power, or the watchdog: the firmware has no chance to tidy up."""
        self.hardware.reset()
        if not keeps_power:
            self.hardware.retained.clear()
        self._power_on()
        self._boot()

    def close(self) -> None:
        self.firmware.close()
        self._detach_models()
        self.hardware.reset()

    def _power_on(self) -> None:
        self.sandbox = Sandbox(self.hardware)
        self._modelled_settings = None
        board = self._board = self.sandbox.load("drivers.board").Board()
        board.runs_thumb = False
        board.enforces_budget = self._enforces_budget
        board.replay_source = self._replay_source
        board.idle = self._idle
        if self.hardware.port == "rp2":
            board.peripheral = self._modelled_peripherals(board.peripheral)
        if self._enforces_budget:
            heap.install(self.sandbox, board, self._frozen)

    def _modelled_peripherals(self, real: Callable[[str], Any]) -> Callable[[str], Any]:
        built: dict[str, Any] = {}

        def peripheral(name: str) -> Any:
            if name not in built:
                model = optional_module(f"host_tools.simulator.peripherals.{name}")
                built[name] = model.build(self.hardware) if model else real(name)
            return built[name]

        return peripheral

    def _install(self, settings: dict[str, Any]) -> None:
        stored, wiring = self.sandbox.load("firmware.settings"), self.sandbox.load("firmware.wiring")
        if self._replay_source is not None:
            settings = settings | {"front_end": {"chip": "replay"} | settings.get("front_end", {})}
        given = design.checked(settings)
        with refusing(ValueError):
            described = wiring.front_end_for(self._board, stored.resolve(given)["front_end"]).info
        content = {
            "version": stored.FILE_VERSION,
            "settings": given,
            "tables": design.tables(given, described),
        }
        self.hardware.files[stored.FILE] = json.dumps(content, separators=(",", ":")).encode()
        if "stim" in given:
            from host_tools.design.stim import safe_pins

            pins = safe_pins(stored.resolve(given))
            self.hardware.files["safe_pins.txt"] = "".join(f"{pin}\n" for pin in pins).encode()

    def _boot(self) -> None:
        wiring = self.sandbox.load("firmware.wiring")
        update_parts = wiring.update_parts

        def rewire_then_update(firmware: Any, settings: dict[str, Any], tables: dict[str, Any]) -> None:
            self.firmware = firmware
            self._attach_models(settings)
            update_parts(firmware, settings, tables)

        wiring.update_parts = rewire_then_update
        self.sandbox.run_boot_file()
        self.firmware = self.sandbox.load("firmware.node").Node(self._board)

    def _attach_models(self, settings: dict[str, Any]) -> None:
        if settings == self._modelled_settings:
            return
        registry = self.sandbox.load("firmware.settings")
        names = {section: f"parts.{section}" for section, _ in registry.PARTS if section in settings}
        try:
            self.sandbox.load("firmware.wiring").front_end_for(self._board, settings["front_end"])
            driver = registry.CHIPS[settings["front_end"]["chip"]]
            names = {"front_end": "chips." + driver.rpartition(".")[2]} | names
        except ValueError:
            pass  # the firmware is about to refuse these settings itself
        self._detach_models()
        for section, name in names.items():
            model = optional_module(f"host_tools.simulator.{name}")
            if model is not None:
                self.models[section] = model.attach(self, settings)
        self._modelled_settings = settings

    def _detach_models(self) -> None:
        self._modelled_settings = None
        while self.models:
            _, model = self.models.popitem()
            if hasattr(model, "detach"):
                model.detach()

    def _idle(self) -> None:
        clock = self.hardware.clock
        alarm_ns = clock.next_alarm_ns()
        wanted_ns = (
            self.longest_idle_ns if alarm_ns is None else max(alarm_ns - clock.now_ns, _SHORTEST_IDLE_NS)
        )
        clock.advance(self.pace(min(wanted_ns, self.longest_idle_ns)))
