"""What every front end offers to the pipeline.

A driver module has `KEYS`, the `front_end` settings that it adds (see `firmware.settings`), and
`create(board, settings)`, which returns a `FrontEnd`. Creating one checks the settings and plans
the sampling, but touches no hardware. A setting that cannot be met raises ValueError with the
limit; a chip that does not answer properly raises OSError with what was read.
"""

from drivers.ring import Block, SampleRing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any


def chosen_channels(choice: "int | list[int] | None", available: int, chip: str) -> "list[int]":
    """The channel numbers that `front_end.channels` names: a count, a list, or all by default."""
    if choice is None:
        choice = available
    if type(choice) is int and 1 <= choice <= available:
        return list(range(choice))
    if (
        isinstance(choice, list)
        and choice
        and all(type(channel) is int and 0 <= channel < available for channel in choice)
        and len(set(choice)) == len(choice)
    ):
        return choice
    raise ValueError(
        "front_end.channels is %s, but %s takes a count from 1 to %d or a list of different numbers "
        "from 0 to %d" % (choice, chip, available, available - 1)
    )


class FrontEnd:
    # The stream's description: `rate` as [numerator, denominator] in Hz, `labels`, `unit`, `step`,
    # and optionally `offset`, `range`, `highpass_hz`, `lowpass_hz`, `expand` (docs/wire-format.md).
    info: "dict[str, Any]"
    # Made by `start`.
    ring: SampleRing
    # `ticks_us()` at the moment of sample 0. Set by `start`.
    started_ticks_us = 0
    # What sampling and `read` cost the CPU.
    cycles_per_sample = 0
    # A ring that it cannot do without, even if the board's is usually smaller.
    least_ring_bytes = 0
    # The source has run out; only a stored recording does.
    finished = False
    # A front end that visits banks of channels in turn: the frames it stays on each, and their descriptions.
    bank_frames = 0
    banks: "list[dict[str, Any]]"
    # The GPIO numbers that it takes.
    pins: "tuple[int, ...]" = ()
    # Set by the pipeline: report(kind, position=None, **fields) adds an event, by default at this moment.
    report: "Callable[..., None]"
    # Set by the node, for a front end whose ring is so short that it must pick the moment.
    collect_garbage: "Callable[[], None]"

    def ring_bytes(self, frames: int, chunk_frames: int) -> int:
        """The memory that `start` needs for a ring of this shape, with DMA's table of the chunks."""
        return 2 * len(self.info["labels"]) * frames + 8 * (frames // chunk_frames)

    def start(self, memory: memoryview, chunk_frames: int) -> None:
        """Set the chip up, and sample into a ring in `memory`, interrupting every `chunk_frames`."""
        raise NotImplementedError

    def stop(self) -> None:
        """Stop sampling and power the chip down. Safe to repeat, and after a `start` that failed."""
        raise NotImplementedError

    def rest(self) -> None:
        """The settings have been accepted: power down a chip that does not come up that way."""

    def read(self, block: Block, drain: bool) -> bool:
        """Fill `block` with samples or a gap, if any are ready. See `SampleRing.read`."""
        return self.ring.read(block, drain)

    def position(self) -> int:
        """Interrupt-safe: the index of the frame being sampled now, modulo 2**30."""
        return self.ring.written

    def status(self, status: "dict[str, Any]") -> None:
        """Add the chip's own readings to the node's status."""
