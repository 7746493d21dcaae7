"""What the research ASICs share: the node clocks them, and they send frames without being asked.

PIO and DMA put the raw bits into the ring. `read` finds the frames in them, checks each, and turns
the good ones into samples. A chip that loses its framing may have lost power, and with it its
gain, so unless a small slip explains it the chip is programmed and captured afresh, again and
again until it answers. The chip's clock and `ticks_us` come from one crystal, so the ticks tell
how many frames went by meanwhile.
"""

from array import array

import micropython
from micropython import const

from drivers.board import load
from drivers.frame_ring import FrameRing
from drivers.front_end import FrontEnd
from drivers.ratio import lowest_terms
from drivers.ring import COUNT_MASK
from drivers.ticks import sleep_ms, ticks_add, ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board
    from drivers.ring import Block

_MAX_BLOCK_US = const(20_000)
_RETRY_US = const(100_000)
# A fault that repeats this soon is a gap with its cause, but not another event.
_QUIET_US = const(100_000)


@micropython.viper
def frames_between(position: int, elapsed_ticks: int, frame_us: int) -> int:
    """Frames from the one at `position` to a moment given in ticks since sample 0. Both wrap at 2**30."""
    return ((elapsed_ticks - position * frame_us) << 2 >> 2) // frame_us


def pin_key(default: int) -> tuple:
    """The rule for a setting that names a GPIO."""
    return (default, int, 0, 28)


def pins_of(settings: "dict[str, Any]", inputs: range) -> "tuple[int, ...]":
    """Every GPIO that the settings name, with `inputs` for `data_pin`. They must exist, and all differ."""
    taken: dict[int, str] = {}
    for key in sorted(settings):
        if not key.endswith("_pin") and not key.endswith("_pins"):
            continue
        for pin in inputs if key == "data_pin" else settings[key] if key[-1] == "s" else (settings[key],):
            if type(pin) is not int or not (0 <= pin <= 22 or 26 <= pin <= 28):
                raise ValueError(
                    "front_end.%s needs GP%s, but a Pico has GP0 to GP22 and GP26 to GP28" % (key, pin)
                )
            if pin in taken:
                raise ValueError("front_end.%s and front_end.%s both need GP%d" % (taken[pin], key, pin))
            taken[pin] = key
    return tuple(taken)


def shift_out(data: "Any", clock: "Any", value: int, bits: int) -> None:
    """Send the low `bits` of `value`, the highest first, each on a rising edge."""
    for bit in range(bits - 1, -1, -1):
        data(value >> bit & 1)
        clock(1)
        clock(0)


class ClockedFrontEnd(FrontEnd):
    """A driver sets `_bus` and `_plan`, and has `_decoder`, `_configure` and `_power_down`."""

    ring: FrameRing
    # The ring holds packed bits, which a watcher in the interrupt could not read.
    ring_layout = None
    has_fixed_rate = True
    # Where in a frame's worth of bits the first frame may begin.
    phases: "Any" = (0,)
    # By how many bits the frames may move without the chip being programmed again.
    slips: "Any" = ()
    # Frames to pass over after `_configure`.
    settle_frames = 0
    # If set, `read` collects garbage this often, at a moment when the ring is all but empty.
    _collect_frames = _uncollected_frames = 0

    def __init__(self, board: "Board", settings: "dict[str, Any]", clock_ns: int, frame_clocks: int) -> None:
        self.settings = settings
        frame_us = clock_ns * frame_clocks // 1000
        chip, wanted_hz, rate_hz = settings["chip"], settings["rate_hz"], 1_000_000 / frame_us
        if board.port != "rp2":
            raise ValueError(
                "%s sends its bits in step with a clock, which takes PIO and DMA to follow, and the %s "
                "has neither for MicroPython; use a Pico" % (chip, board.name)
            )
        # PIO's divider has 8 fraction bits, and a clock period takes two instructions.
        if board.cpu_hz * clock_ns * 128 % 1_000_000_000:
            raise ValueError(
                "%s's clock cannot be divided exactly from a %d Hz CPU; run it at 125, 150 or 200 MHz"
                % (chip, board.cpu_hz)
            )
        if wanted_hz is not None and abs(wanted_hz / rate_hz - 1) > 0.01:
            raise ValueError(
                "front_end.rate_hz is %g, but %s samples at %g Hz; leave it out, or set filter.decimate"
                % (wanted_hz, chip, rate_hz)
            )
        self._board = board
        self._frame_us = frame_us
        self._bus: Any = None
        self._faults: dict[str, int] = {}
        self._reported: dict[str, int] = {}
        # How many of the next frames are known to be missing, and why.
        self._missing = 0
        self._cause = ""
        # When to ask again whether the chip has fallen silent, or has come back.
        self._next_look_ticks = 0
        # Between `start` and `stop`; the bus runs; this capture has shown no frame yet; strobes have ceased.
        self._active = self._capturing = self._fresh = self._silent = False

    def _describe(self, channels: "Any", step_uv: "Any", lowest: int, highest: int) -> "dict[str, Any]":
        return {
            "rate": lowest_terms(1_000_000, self._frame_us),
            "labels": ["ch%d" % channel for channel in channels],
            "unit": "uV",
            "step": step_uv,
            "range": [lowest, highest],
        }

    def _lay_out(self, frame_bits: int, channels: int, fields: "list[int]") -> None:
        """Make the plan; see `drivers.fields`."""
        self._plan = array("i", [0, frame_bits // 8, 0, channels] + fields)
        self.ring_frame_bytes = frame_bits // 8

    def _field_kernel(self) -> "Any":
        return load("drivers.fields_thumb" if self._board.runs_thumb else "drivers.fields").unpack

    def _unpacking_cycles(self, channels: int) -> int:
        """For each sample, with its share of the interrupts and of `read`. See benchmarks/asics.py."""
        # The ring's size sets that of a block, so longer frames mean more of both.
        per_frame = 7 * self._plan[1]
        return 26 + per_frame // channels if self._board.has_thumb else 160 + (per_frame + 300) // channels

    def _decoder(self) -> "tuple[Any, Any]":
        """The kernel that follows the plan, and its table."""
        raise NotImplementedError

    def _configure(self) -> None:
        """Power the chip and program it. Capture begins straight afterwards."""
        raise NotImplementedError

    def _power_down(self) -> None:
        raise NotImplementedError

    def ring_bytes(self, frames: int, chunk_frames: int) -> int:
        return self.ring_frame_bytes * frames

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        unpack, table = self._decoder()
        most_frames = _MAX_BLOCK_US // self._frame_us
        ring = self.ring = FrameRing(memory, chunk_frames, most_frames, unpack, self._plan, table)
        self._patience_frames = ring.read_frames + ring.chunk_frames + 2000 // self._frame_us
        self._active = True
        self._connect()
        while self._capturing and not ring.locked:
            if not self._attend():
                sleep_ms(1)
        if not ring.locked:
            raise OSError(
                "no %s answers: %s. Check its supply, its clock and front_end.data_pin"
                % (self.settings["chip"], self._heard)
            )

    def stop(self) -> None:
        if self._active:
            self._active = False
            self._bus.stop()
            self._power_down()

    def position(self) -> int:
        delivered = self.ring.delivered
        frames = frames_between(delivered, ticks_us() - self.started_ticks_us, self._frame_us)
        # Written as a subtraction, because the sum could outgrow a small integer.
        return (delivered - (COUNT_MASK - max(0, frames)) - 1) & COUNT_MASK

    def status(self, status: "dict[str, Any]") -> None:
        status["front_end_faults"] = self._faults

    def read(self, block: "Block", drain: bool) -> bool:
        ring = self.ring
        while not self._missing:
            if ring.locked and ring.read(block, drain or self._silent):
                if block.gap_cause and block.gap_cause != "overrun":
                    self._fault(block.gap_cause, ring.delivered - block.frames)
                if self._collect_frames:
                    self._uncollected_frames += block.frames
                    is_due = self._uncollected_frames > self._collect_frames
                    if is_due and ring.backlog() <= ring.chunk_frames:
                        self.collect_garbage()
                        self._uncollected_frames = 0
                return True
            if ring.locked and 0 < ticks_diff(self._next_look_ticks, ticks_us()) < _RETRY_US:
                return False
            if not self._attend():
                return False
        block.frames, block.gap_cause, self._missing = self._missing, self._cause, 0
        ring.delivered = (ring.delivered + block.frames) & COUNT_MASK
        return True

    def _attend(self) -> bool:
        """Do what may bring more frames. False if there is nothing to do but wait."""
        if not self._capturing:
            return self._active and self._wait_for_chip()
        if not self.ring.locked and self._search():
            return True
        if self._silent:
            self._disconnect("it sends no strobes, or they come late")
        elif self._active and self._is_overdue():
            # This puts the last good frames into the ring.
            self._bus.stop()
            self._silent = True
        else:
            return False
        return True

    def _is_overdue(self) -> bool:
        # The clock is read before the ring, so that a pause of the CPU cannot pass for one of the chip.
        now = ticks_us()
        due = (
            ticks_diff(now, self._bus.started_ticks_us) // self._frame_us
            if self._fresh
            else self._frames_until(now)
        )
        spare_frames = self._patience_frames - due + self.ring.backlog()
        self._next_look_ticks = ticks_add(now, min(spare_frames, self._patience_frames) * self._frame_us)
        return spare_frames < 0

    def _search(self) -> bool:
        ring = self.ring
        found = ring.search(self.phases, self.settle_frames) if self._fresh else ring.search(self.slips, 0)
        if found is False:
            self._disconnect("there is no frame in " + ring.glimpse())
        elif found and self._fresh:
            self._fresh = False
            self._place_first_frame()
        return found is not None

    def _place_first_frame(self) -> None:
        """A new capture's first frame is found: put it on the recording's clock."""
        ring, frame_us = self.ring, self._frame_us
        elapsed_us = self.settle_frames * frame_us + ring.phase * frame_us // (16 * ring.stride)
        ticks = ticks_add(self._bus.started_ticks_us, elapsed_us)
        if not self._cause:
            self.started_ticks_us = ticks
            return
        self._missing = max(0, self._frames_until(ticks_add(ticks, frame_us // 2)))
        if self._cause == "chip-lost":
            self.report("chip-found", ring.delivered + self._missing)

    def _connect(self) -> None:
        self._configure()
        self.ring.restart()
        self._capturing = self._fresh = True
        self._silent = False
        self._bus.start(self.ring, 1e6 / self._frame_us)

    def _disconnect(self, heard: str) -> None:
        """Give up on this capture. The first new attempt is made at once."""
        self._bus.stop()
        self._heard = heard
        self._next_look_ticks = ticks_add(ticks_us(), _RETRY_US if self._fresh else 0)
        if self.ring.locked:
            self._fault("sync-lost", self.ring.delivered)
        elif self._fresh and self._cause == "sync-lost":
            self._fault("chip-lost", self.ring.delivered, heard=heard)
        self._capturing = self.ring.locked = False

    def _wait_for_chip(self) -> bool:
        now = ticks_us()
        if ticks_diff(now, self._next_look_ticks) >= 0:
            self._connect()
            return True
        if self._frames_until(now) >= self.ring.read_frames:
            self._missing = self._frames_until(now)
        return self._missing > 0

    def _fault(self, cause: str, position: int, **details: "Any") -> None:
        self._cause = cause
        self._faults[cause] = self._faults.get(cause, 0) + 1
        reported = self._reported.get(cause)
        if reported is None or (position - reported) & COUNT_MASK >= _QUIET_US // self._frame_us or details:
            self._reported[cause] = position
            self.report(cause, position, **details)

    def _frames_until(self, ticks: int) -> int:
        return frames_between(self.ring.delivered, ticks - self.started_ticks_us, self._frame_us)
