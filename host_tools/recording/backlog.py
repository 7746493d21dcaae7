"""Holds a recording's items for a reader that may be slow, without ever making the recording wait."""

import threading
from collections import deque

from host_tools.model import Block, End, Gap, Item
from host_tools.recording.recorder import Listener

# About what an item costs besides its samples.
_ITEM_BYTES = 512


class Backlog(Listener):
    """When it is full, items give way to gaps with the cause `unread`."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._items: deque[tuple[int, Item]] = deque()
        self._size_bytes = 0
        self._skipped: dict[tuple[int, int], Gap] = {}
        self._is_closed = False
        self._changed = threading.Condition()

    @property
    def is_over(self) -> bool:
        return self._is_closed and not self._items

    def write(self, node: int, item: Item) -> None:
        with self._changed:
            if self._size_bytes < self._max_bytes or isinstance(item, End):
                for kept in [*((key[0], gap) for key, gap in self._skipped.items()), (node, item)]:
                    self._items.append(kept)
                    self._size_bytes += _size_of(kept[1])
                self._skipped.clear()
                self._changed.notify()
            elif isinstance(item, Block | Gap):
                first = self._skipped.get((node, item.stream), item).first_index
                frames = item.first_index + item.frames - first
                self._skipped[node, item.stream] = Gap(item.stream, first, frames, "unread")

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()

    def take(self, timeout_s: float, most: int) -> list[tuple[int, Item]]:
        """The oldest items, each with its node's number."""
        with self._changed:
            self._changed.wait_for(lambda: self._items or self._is_closed, timeout_s)
            taken = [self._items.popleft() for _ in range(min(most, len(self._items)))]
            self._size_bytes -= sum(_size_of(item) for _, item in taken)
            return taken


def _size_of(item: Item) -> int:
    return _ITEM_BYTES + (item.samples.nbytes if isinstance(item, Block) else 0)
