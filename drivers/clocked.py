"""What the research ASICs share: the node clocks them, and they send frames without being asked.

PIO and DMA put the raw bits into the ring. `read` finds the frames in them, checks each, and turns
the good ones into samples. A chip that loses its framing may have lost power, and with it its
gain, so unless a small slip explains it the chip is programmed and captured afresh, again and
again until it answers. The chip's clock and `ticks_us` come from one crystal, so the ticks tell
how many frames went by meanwhile.
"""

from array import array

from micropython import const

from drivers import fields
from drivers.board import load
from drivers.front_end import FrontEnd
from drivers.ring import COUNT_MASK, Block, SampleRing
from drivers.rp2.ring_shape import ring_shape
from drivers.ticks import sleep_ms, ticks_add, ticks_diff, ticks_us

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.board import Board

# A frame is believed only once the next has begun in its place, and a search needs two such.
_SEARCH_FRAMES = const(4)
# Raw frames that stay in the window from one block to the next.
_KEPT_FRAMES = const(6)
_MAX_READ_US = const(10_000)
_RETRY_US = const(100_000)
# A fault that repeats this soon is a gap with its cause, but not another event.
_QUIET_US = const(100_000)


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
    """A driver describes its frames with the attributes below, and has `_configure` and `_power_down`."""

    # The ring holds packed bits, which a watcher in the interrupt could not read.
    ring_layout = None
    # Captured bits per frame, a multiple of 32.
    frame_bits: int
    # Where in a frame's worth of bits the first frame may begin.
    phases: "Any" = (0,)
    # By how many bits the frames may move without the chip being programmed again.
    slips: "Any" = ()
    # Frames to pass over after `_configure`.
    settle_frames = 0
    # Turns a field into a sample; see `fields.gather`.
    _table: "Any"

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
        self._gather = load("drivers.fields_thumb").gather if board.runs_thumb else fields.gather
        self._bus: Any = None
        self._faults: dict[str, int] = {}
        self._reported: dict[str, int] = {}
        # The next frame to deliver, and how many from there on are known to be missing.
        self._index = self._missing = 0
        self._cause = ""
        self._heard = "its first frames were overwritten"
        # Bit positions in the window: where the next frame begins, and where the captured bits end.
        self._cursor = self._window_bits = 0
        # A recent frame's index and its ticks, in one object so that an interrupt sees both or neither.
        self._anchor = (0, 0)
        # Between `start` and `stop`; the bus runs; the cursor is on a frame; no frame of this capture
        # has been found yet; the strobes have ceased.
        self._active = self._capturing = self._locked = self._fresh = self._silent = False

    def _describe(self, channels: "Any", step_uv: "Any", lowest: int, highest: int) -> "dict[str, Any]":
        return {
            "rate": [1_000_000, self._frame_us],
            "labels": ["ch%d" % channel for channel in channels],
            "unit": "uV",
            "step": step_uv,
            "range": [lowest, highest],
        }

    def _lay_out(self, marks: "list[int]", offsets: "list[int]") -> None:
        """`marks` and `offsets` are the fields for `frames_in_sync` and `gather`."""
        self._marks = array("i", [0, self.frame_bits // 8, 0, len(marks) // 3] + marks)
        self._offsets = array("i", [0, self.frame_bits // 8, 0, len(offsets)] + offsets)

    def _configure(self) -> None:
        """Power the chip and program it. Capture begins straight afterwards."""
        raise NotImplementedError

    def _power_down(self) -> None:
        raise NotImplementedError

    def _unpack(self, samples: memoryview, frames: int) -> int:
        """Turn frames from the cursor on into samples, and return how many in a row were valid."""
        plan = self._offsets
        plan[fields.POSITION], plan[fields.FRAMES] = self._cursor, frames
        return self._gather(self._window, samples, plan, self._table)

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        stride = self.frame_bits // 16
        read_frames = min(chunk_frames, len(memory) // stride // 4, _MAX_READ_US // self._frame_us)
        capacity_frames, chunk_frames = ring_shape(len(memory) // stride, read_frames)
        self.ring = SampleRing(memory[: capacity_frames * stride], stride, chunk_frames)
        self._patience_us = (read_frames + chunk_frames) * self._frame_us + 2000
        # Raw frames are read in behind those that were kept, so that a chip's frame is never cut in two.
        self._raw = Block(stride, _KEPT_FRAMES + read_frames)
        self._window = self._raw.samples
        self._raw.samples, self._raw.max_frames = self._window[_KEPT_FRAMES * stride :], read_frames
        self._active = True
        self._connect()
        while self._capturing and not self._locked:
            if not self._advance(False):
                sleep_ms(1)
        if not self._locked:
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
        index, ticks = self._anchor
        # Written as a subtraction, because the sum could outgrow a small integer.
        return (index - (COUNT_MASK - ticks_diff(ticks_us(), ticks) // self._frame_us) - 1) & COUNT_MASK

    def status(self, status: "dict[str, Any]") -> None:
        status["front_end_faults"] = self._faults

    def read(self, block: Block, drain: bool) -> bool:
        while not self._missing:
            frames = (self._window_bits - self._cursor) // self.frame_bits - 1 if self._locked else 0
            if frames <= 0:
                if not self._advance(drain):
                    return False
            elif self._decode(block, min(frames, block.max_frames)):
                break
        else:
            block.frames = min(self._missing, self._frames_left())
            block.gap_cause = self._cause
            self._missing -= block.frames
        self._index += block.frames
        if (self._index - self._anchor[0]) & COUNT_MASK > 0xFFFF:
            self._anchor = (self._index & COUNT_MASK, self._ticks_of(self._index))
        return True

    def _frames_left(self) -> int:
        """The most frames that the next block may hold."""
        return COUNT_MASK

    def _decode(self, block: Block, frames: int) -> bool:
        in_sync = self._frames_in_sync(self._cursor, min(frames, self._frames_left()))
        block.frames = self._unpack(block.samples, in_sync)
        block.gap_cause = None
        self._cursor += block.frames * self.frame_bits
        if block.frames:
            return True
        if in_sync:
            self._drop(1, "parity-error")
        else:
            # The frame after this one began in the wrong place, so it is not trusted either.
            self._drop(2, "sync-lost")
            self._locked = False
        return False

    def _frames_in_sync(self, position: int, frames: int) -> int:
        plan = self._marks
        plan[fields.POSITION], plan[fields.FRAMES] = position, frames
        return fields.frames_in_sync(self._window, plan)

    def _drop(self, frames: int, cause: str, **details: "Any") -> None:
        """Mark the frames at the cursor as lost to a fault."""
        self._cursor += frames * self.frame_bits
        self._missing, self._cause = frames, cause
        self._faults[cause] = self._faults.get(cause, 0) + 1
        if self._index >= self._reported.get(cause, 0):
            self._reported[cause] = self._index + _QUIET_US // self._frame_us
            self.report(cause, self._index, **details)

    def _advance(self, drain: bool) -> bool:
        """Take one step towards more frames. False if there is nothing to do but wait."""
        if not self._capturing:
            return self._active and self._wait_for_chip()
        if not self._locked and self._window_bits - self._cursor >= _SEARCH_FRAMES * self.frame_bits:
            self._search()
            return True
        self._make_room()
        # Taken before the ring is asked, so that a pause of the CPU cannot pass for one of the chip.
        silent_us = ticks_diff(ticks_us(), self._heard_ticks)
        if self.ring.read(self._raw, drain or self._silent):
            self._take_in()
        elif self._silent:
            self._heard = "it sends no strobes, or they come late"
            self._disconnect()
        elif self._active and silent_us > self._patience_us:
            # This puts the last good frames into the ring.
            self._bus.stop()
            self._silent = True
        else:
            return False
        return True

    def _make_room(self) -> None:
        """Move the last raw frames to the front of the window."""
        stride = self.ring.stride
        spent = self._window_bits // self.frame_bits - _KEPT_FRAMES
        if spent:
            window = self._window
            window[: _KEPT_FRAMES * stride] = window[spent * stride : (spent + _KEPT_FRAMES) * stride]
            self._cursor -= spent * self.frame_bits
            self._window_bits = _KEPT_FRAMES * self.frame_bits

    def _take_in(self) -> None:
        raw = self._raw
        self._heard_ticks = ticks_us()
        if not raw.gap_cause:
            self._window_bits += raw.frames * self.frame_bits
        elif self._locked:
            whole, phase = divmod(self._cursor - self._window_bits, self.frame_bits)
            self._missing, self._cause = raw.frames - whole, raw.gap_cause
            self._cursor = self._window_bits + phase
        else:
            self._disconnect()

    def _search(self) -> None:
        for shift in self.phases if self._fresh else self.slips:
            if self._frames_in_sync(self._cursor + shift, 2) == 2:
                self._cursor += shift
                self._locked = True
                if self._fresh:
                    self._found(shift)
                return
        first = self._cursor >> 4
        self._heard = "there is no frame in " + " ".join(
            "%04x" % (word & 0xFFFF) for word in self._window[first : first + 6]
        )
        self._disconnect()

    def _found(self, phase_bits: int) -> None:
        """The first frame of a new capture is at the cursor: place it on the recording's clock."""
        self._fresh = False
        elapsed_us = (self.settle_frames * self.frame_bits + phase_bits) * self._frame_us // self.frame_bits
        ticks = ticks_add(self._bus.started_ticks_us, elapsed_us)
        if not self._cause:
            self.started_ticks_us = ticks
            self._anchor = (0, ticks)
            return
        self._missing = max(0, self._frames_until(ticks_add(ticks, self._frame_us // 2)))
        if self._cause == "chip-lost":
            self.report("chip-found", self._index + self._missing)

    def _connect(self) -> None:
        self._configure()
        ring = self.ring
        self.ring = SampleRing(ring.samples, ring.stride, ring.chunk_frames)
        self.ring.overruns = ring.overruns
        self._window_bits = _KEPT_FRAMES * self.frame_bits
        self._cursor = self._window_bits + self.settle_frames * self.frame_bits
        self._capturing = self._fresh = True
        self._silent = False
        self._bus.start(self.ring, 1e6 / self._frame_us)
        self._heard_ticks = ticks_us()

    def _disconnect(self) -> None:
        """Give up on this capture. The first new attempt is made at once."""
        self._bus.stop()
        self._retry_ticks = ticks_add(ticks_us(), _RETRY_US if self._fresh else 0)
        if self._locked:
            self._drop(0, "sync-lost")
        elif self._fresh and self._cause == "sync-lost":
            self._drop(0, "chip-lost", heard=self._heard)
        self._capturing = self._locked = False

    def _wait_for_chip(self) -> bool:
        now = ticks_us()
        if ticks_diff(now, self._retry_ticks) >= 0:
            self._connect()
            return True
        overdue = self._frames_until(now)
        if overdue >= self.ring.chunk_frames:
            self._missing = overdue
        return self._missing > 0

    def _ticks_of(self, index: int) -> int:
        return (self.started_ticks_us + index * self._frame_us) & COUNT_MASK

    def _frames_until(self, ticks: int) -> int:
        return ticks_diff(ticks, self._ticks_of(self._index)) // self._frame_us
