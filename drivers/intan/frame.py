"""Lays the commands of one sampling period out on the bus.

A chip answers two words late. So each chip's first two commands go to the end of the frame before,
and every reply then arrives in the frame that it belongs to, samples first and in order:

    sent      C2  C3  ..  Cn  service  check | C0       C1
    received  s0  s1  ..  ..  ..       sn    | service  check

The `service` slot runs slow errands. The `check` reads a register that a chip holds only while it
has been there, with power, ever since it was set up.
"""

from drivers.word_bus import DISCARD, KEEP

TYPE_CHECKING = False
if TYPE_CHECKING:
    from drivers.intan.front_end import Intan
    from drivers.word_bus import Slots


class Frame:
    """`converts` has a list of commands for each chip. `ticks` adds as many evenly spaced free slots."""

    def __init__(self, front_end: "Intan", converts: "list[list[int]]", service: int, check: int) -> None:
        idle, in_bursts, ticks = front_end.idle_command, front_end.bus.in_bursts, front_end.ticks
        self.lead_in: Slots = []
        self.slots: Slots = []
        tails: Slots = []
        labels: list[tuple[int, int]] = []
        lead_labels = []
        for chip, commands in enumerate(converts):
            # Each word is (command, its place among the chip's kept replies, or -1 if idle, or -2 if free).
            words = [(command, place) for place, command in enumerate(commands + [service, check])]
            if ticks:
                words = _with_free_slots(words, ticks, idle)
            for index, (_, place) in enumerate(words):
                command, label = words[(index + 2) % len(words)]
                keep = DISCARD if place < 0 else front_end.sample_keep if place < len(commands) else KEEP
                if index < len(words) - 2:
                    self.slots.append((chip, command, keep))
                    labels.append((chip, label))
                else:
                    # In a burst the next frame is far off, so idle words fetch the last two replies.
                    tails.append((chip, idle if in_bursts else command, keep))
                    self.lead_in.append((chip, command, DISCARD))
                    lead_labels.append((chip, label))
        self.slots += tails
        if in_bursts:
            self.slots, self.lead_in, labels = self.lead_in + self.slots, [], lead_labels + labels
        else:
            labels += lead_labels
        self.service_slots = [labels.index((chip, len(each))) for chip, each in enumerate(converts)]
        self.free_slots = [slot for slot, (_, label) in enumerate(labels) if label == -2]


def _with_free_slots(words: "list[tuple[int, int]]", ticks: int, idle: int) -> "list[tuple[int, int]]":
    each = -(-len(words) // ticks)
    spaced = []
    for tick in range(ticks):
        group = words[tick * each : (tick + 1) * each]
        spaced += group + [(idle, -1)] * (each - len(group)) + [(idle, -2)]
    return spaced
