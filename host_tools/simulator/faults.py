"""Seeded faults on a link: for `simulate`, and around any transport on that transport's own clock."""

import errno
import math
import random
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Any, Self

from host_tools.errors import InputError
from host_tools.transport import Transport
from protocols.links import Link
from protocols.packets import Parser

_CHANCES = ("drop", "corrupt", "duplicate", "stall", "disconnect")
# What the air holds before the node's sends come up short.
_MAX_IN_FLIGHT_BYTES = 16384


@dataclass(frozen=True)
class Faults:
    # The chance of each fault for every packet, in either direction.
    drop: float = 0.0
    corrupt: float = 0.0
    duplicate: float = 0.0
    stall: float = 0.0
    disconnect: float = 0.0
    # How long a stall holds packets back, and how long the node cannot be reached after a disconnection.
    stall_s: float = 0.5
    outage_s: float = 0.1
    # Each packet takes `latency_ms`, and up to `jitter_ms` more. Their order is kept.
    latency_ms: float = 0.0
    jitter_ms: float = 0.0
    # How fast the node's clock runs. Whoever makes the node applies it.
    drift_ppm: float = 0.0
    seed: int = 0

    @classmethod
    def parse(cls, assignments: Iterable[str], seed: int = 0) -> Self:
        """From texts such as `drop=0.05` or `drop=5%,jitter_ms=20`."""
        names = [each.name for each in fields(cls) if each.name != "seed"]
        values = {}
        for assignment in (part for text in assignments for part in text.split(",")):
            name, _, text = (part.strip() for part in assignment.partition("="))
            if name not in names:
                raise InputError(f"there is no fault called {name!r}; there are {', '.join(names)}")
            low, high = (
                (0, 1) if name in _CHANCES else (-10_000, 10_000) if name == "drift_ppm" else (0, 3600)
            )
            try:
                values[name] = float(text[:-1]) / 100 if text.endswith("%") else float(text)
            except ValueError:
                values[name] = math.nan
            if not low <= values[name] <= high:
                raise InputError(f"the fault {name} is {text!r}, but must be a number from {low} to {high}")
        return cls(**values, seed=seed)


class Weather:
    """What the faults do to one node's connections, one after another. `counts` tallies them by name."""

    def __init__(self, faults: Faults, now_s: Callable[[], float]) -> None:
        self.faults = faults
        self.now_s = now_s
        self.counts: Counter[str] = Counter()
        self._down_until_s = -math.inf
        # One generator for each direction, so that the timing of one does not change the other's faults.
        self.to_host = _Direction(self, "to host")
        self.to_node = _Direction(self, "to node")

    def is_down(self) -> bool:
        return self.now_s() < self._down_until_s

    def cut(self, outage_s: float) -> None:
        """End every connection now, and allow none for a while."""
        self.counts["disconnect"] += 1
        self._down_until_s = self.now_s() + outage_s


class _Direction:
    def __init__(self, weather: Weather, name: str) -> None:
        self._weather = weather
        self._random = random.Random(f"{weather.faults.seed} {name}")

    def carry(self, packet: bytes) -> tuple[float, bytes]:
        """When a packet that leaves now arrives, and what is left of it."""
        weather, faults = self._weather, self._weather.faults
        struck = [name for name in _CHANCES if self._random.random() < getattr(faults, name)]
        delay_s = (faults.latency_ms + self._random.random() * faults.jitter_ms) / 1000
        bit = int(self._random.random() * 8 * len(packet))
        for name in struck:
            if name == "disconnect":
                weather.cut(faults.outage_s)
                continue
            weather.counts[name] += 1
            if name == "drop":
                packet = b""
            elif name == "corrupt" and packet:
                damaged = bytearray(packet)
                damaged[bit // 8] ^= 1 << bit % 8
                packet = bytes(damaged)
            elif name == "duplicate":
                packet *= 2
            elif name == "stall":
                delay_s += faults.stall_s
        return weather.now_s() + delay_s, packet


class _Path:
    """The packets under way in one direction of one connection."""

    def __init__(self, direction: _Direction) -> None:
        self._direction = direction
        self._parser = Parser()
        self._under_way: deque[tuple[float, bytes]] = deque()

    def put(self, packet: bytes) -> None:
        self._under_way.append(self._direction.carry(packet))

    def put_stream(self, data: bytes) -> None:
        for packet in self._parser.feed(data):
            self.put(packet.wire)

    def bytes_under_way(self) -> int:
        return sum(len(packet) for _, packet in self._under_way)

    def next_arrival_s(self) -> float:
        return self._under_way[0][0] if self._under_way else math.inf

    def arrived(self, now_s: float) -> bytes:
        data = b""
        while self.next_arrival_s() <= now_s:
            data += self._under_way.popleft()[1]
        return data


class _Passage:
    """Both directions of one connection, which lasts until the next cut."""

    def __init__(self, weather: Weather) -> None:
        self.to_host = _Path(weather.to_host)
        self.to_node = _Path(weather.to_node)
        self._weather = weather
        self._cuts = weather.counts["disconnect"]

    def check(self) -> None:
        if self._weather.counts["disconnect"] != self._cuts:
            raise ConnectionResetError(errno.ECONNRESET, "the link was cut")


class FaultyTransport(Transport):
    """Another transport with faults on it. `weather.cut(seconds)` adds an outage of a chosen length."""

    def __init__(self, transport: Transport, faults: Faults) -> None:
        self.address = transport.address
        self.is_console = transport.is_console
        self.bytes_per_second = transport.bytes_per_second
        self.patience_s = transport.patience_s
        self.takes_calls = transport.takes_calls
        self.weather = Weather(faults, transport.now_s)
        self._transport = transport
        self._passage = _Passage(self.weather)

    def open(self) -> None:
        if self.weather.is_down():
            self._transport.close()
            raise ConnectionRefusedError(errno.EHOSTUNREACH, "the node is out of reach")
        self._transport.open()
        self._passage = _Passage(self.weather)

    def read(self, timeout_s: float) -> bytes:
        passage = self._passage
        deadline_s = self.now_s() + timeout_s
        while True:
            self._deliver()
            wake_s = min(deadline_s, passage.to_host.next_arrival_s(), passage.to_node.next_arrival_s())
            # Never no time at all: a virtual clock that is a rounding error short would stand still.
            passage.to_host.put_stream(self._transport.read(max(1e-6, wake_s - self.now_s())))
            passage.check()
            data = passage.to_host.arrived(self.now_s())
            if data or self.now_s() >= deadline_s:
                return data

    def write(self, data: bytes) -> None:
        self._passage.to_node.put(data)
        self._deliver()

    def close(self) -> None:
        self._transport.close()

    def now_s(self) -> float:
        return self._transport.now_s()

    def wait(self, duration_s: float) -> None:
        self._transport.wait(duration_s)

    def _deliver(self) -> None:
        self._passage.check()
        if data := self._passage.to_node.arrived(self.now_s()):
            self._transport.write(data)


class FaultyListener:
    """A node's listener with faults on its links. They follow the wall clock, as node time may wait."""

    def __init__(self, listener: Any, faults: Faults) -> None:
        self.weather = Weather(faults, time.monotonic)
        self._listener = listener

    def accept(self, now_ms: int) -> Link | None:
        link = self._listener.accept(now_ms)
        if link is not None and self.weather.is_down():
            link.close()
            return None
        return link and _FaultyLink(link, self.weather)

    def close(self) -> None:
        self._listener.close()


class _FaultyLink(Link):
    def __init__(self, link: Link, weather: Weather) -> None:
        self.name = link.name
        self.peer = link.peer
        self.bytes_per_second = link.bytes_per_second
        self._link = link
        self._passage = _Passage(weather)
        self._unsent = b""

    def receive(self) -> bytes:
        # The node calls this on every turn, which also moves the packets that were held back.
        self._passage.to_node.put_stream(self._link.receive())
        self._forward()
        return self._passage.to_node.arrived(time.monotonic())

    def send(self, data: memoryview) -> int:
        if self._passage.to_host.bytes_under_way() + len(self._unsent) > _MAX_IN_FLIGHT_BYTES:
            return 0
        self._passage.to_host.put_stream(bytes(data))
        self._forward()
        return len(data)

    def close(self) -> None:
        self._link.close()

    def _forward(self) -> None:
        self._passage.check()
        self._unsent += self._passage.to_host.arrived(time.monotonic())
        while self._unsent and (sent := self._link.send(memoryview(self._unsent))):
            self._unsent = self._unsent[sent:]
