"""Records from one or more nodes in the background.

Each node has a thread that only talks to it and logs its packets, so that nothing else can delay
an acknowledgement. One more thread decodes them, writes the other files and feeds the listeners.
"""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from host_tools.design import Settings
from host_tools.errors import NeurotapError
from host_tools.link.connection import Connection
from host_tools.model import Item
from host_tools.recording.outputs import Outputs
from host_tools.recording.receiver import Receiver, check_marker
from host_tools.recording.tally import Tally
from protocols.packets import Packet

_QUEUED_BATCHES = 2048
_SYNC_EVERY_S = 1.0
_POLL_S = 0.02
# Well within the 50 requests a second that a node takes.
_JOIN_EVERY_S = 0.04


class Listener:
    """Sees a recording as it is decoded. If it raises, it is dropped, and the recording goes on."""

    def begin(self, node: int, receiver: Receiver) -> None:
        """A node has started; `receiver.info` describes its recording."""

    def write(self, node: int, item: Item) -> None:
        """Must not wait."""

    def close(self) -> None:
        """Every node has ended."""


class _Link(threading.Thread):
    def __init__(self, receiver: Receiver, deliver: Callable[[list[Packet] | None], None]) -> None:
        super().__init__(daemon=True)
        self.receiver = receiver
        self._deliver = deliver
        self._jobs: list[tuple[Callable[[], Any], Future[Any]]] = []
        # A signal's handler may submit while its own thread is doing so.
        self._lock = threading.RLock()
        self._takes_jobs = True

    def submit(self, job: Callable[[], Any]) -> Future[Any] | None:
        """Run `job` between two polls. None if the recording is over."""
        future: Future[Any] = Future()
        with self._lock:
            if not self._takes_jobs:
                return None
            self._jobs.append((job, future))
        return future

    def run(self) -> None:
        receiver = self.receiver
        while not receiver.finished:
            self._run_jobs()
            try:
                fetched = receiver.fetch(_POLL_S)
            except Exception as error:
                receiver.abandon("host-error", f"{type(error).__name__}: {error}")
                fetched = receiver.hand_over()
            if fetched:
                self._deliver(fetched)
        with self._lock:
            self._takes_jobs = False
        self._run_jobs()
        self._deliver(None)

    def _run_jobs(self) -> None:
        with self._lock:
            jobs, self._jobs = self._jobs, []
        for job, future in jobs:
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)


class Recorder:
    """The connections are open, and are the recorder's alone until it has finished."""

    def __init__(
        self,
        connections: Sequence[Connection],
        paths: Sequence[str | Path] = (),
        settings: Settings | None = None,
        duration_s: float | None = None,
        force: bool = False,
        listeners: Sequence[Listener] = (),
    ) -> None:
        several = len(connections) > 1
        names = [connection.command("describe")["name"] if several else "" for connection in connections]
        self.outputs = Outputs(paths, names, force, live=True)
        epoch_s = time.time() - connections[0].transport.now_s()
        self.receivers = [Receiver(each, settings, duration_s, epoch_s=epoch_s) for each in connections]
        # By node, from the moment it starts.
        self.tallies: dict[int, Tally] = {}
        # Failures that did not end the recording.
        self.warnings: list[str] = []
        for receiver in self.receivers:
            receiver.on_warning = self.warnings.append
        # By node: why its packets are no longer decoded.
        self._undecoded: dict[int, str] = {}
        self._listeners = list(listeners)
        self._links: dict[int, _Link] = {}
        self._fetched: queue.Queue[tuple[int, list[Packet] | None]] = queue.Queue(_QUEUED_BATCHES)
        self._consumer = threading.Thread(target=self._consume, daemon=True)
        self._all_launched = False
        self._is_stopping = False

    def start(self, wait_for_button: bool = False) -> None:
        for receiver in self.receivers:
            receiver.prepare(to_join=wait_for_button)
        self._consumer.start()
        try:
            while len(self._links) < len(self.receivers):
                for node, receiver in enumerate(self.receivers):
                    if node in self._links:
                        continue
                    if not wait_for_button:
                        receiver.start()
                    elif not receiver.join():
                        receiver.connection.transport.wait(_JOIN_EVERY_S / len(self.receivers))
                        continue
                    self._launch(node)
        except BaseException:
            self._all_launched = True
            self.stop()
            self.wait()
            raise
        self._all_launched = True

    def stop(self) -> None:
        """Ask every node to stop. `wait` returns once all that they sampled is stored."""
        if not self._is_stopping:
            self._is_stopping = True
            for link in tuple(self._links.values()):
                link.submit(link.receiver.stop_or_abandon)

    def wait(self, timeout_s: float | None = None) -> bool:
        """True once the recording is over and its files are closed."""
        self._consumer.join(timeout_s)
        return not self._consumer.is_alive()

    def mark(self, text: str, ago_s: float = 0.0) -> None:
        """Add a marker to every node's recording."""
        check_marker(text)
        host_s = self.receivers[0].now_s() - ago_s
        taken = [
            link.submit(lambda receiver=link.receiver: receiver.mark(text, host_s))  # type: ignore[misc]
            for link in self._links.values()
        ]
        if not any(taken):
            raise NeurotapError("the recording is over, so the marker was not stored")

    def command(self, node: int, name: str, /, **arguments: Any) -> dict[str, Any]:
        """Run a wire command, from any thread."""
        link = self._links[node]

        def run() -> dict[str, Any]:
            return link.receiver.connection.command(name, **arguments)

        future = link.submit(run)
        if future is None:
            link.join()
            return run()
        return future.result()

    @property
    def errors(self) -> list[str]:
        ends = (tally.end for tally in self.tallies.values())
        own = [*self._undecoded.values(), *self.outputs.failures.values()]
        return [end.error for end in ends if end and end.error] + own

    def summary(self) -> dict[str, Any]:
        nodes: list[dict[str, Any]] = [
            {
                "address": receiver.connection.transport.address,
                "reconnections": receiver.connection.reconnections,
            }
            | self.tallies[node].summary(receiver.received_bytes)
            for node, receiver in enumerate(self.receivers)
            if node in self.tallies
        ]
        return {
            "files": [str(path) for path in self.outputs.paths],
            "duration_s": max((node["duration_s"] for node in nodes), default=0.0),
            "lost_frames": sum(node["lost_frames"] for node in nodes),
            "nodes": nodes,
        }

    def _launch(self, node: int) -> None:
        receiver = self.receivers[node]
        # Only now, so that a start that is refused leaves the files as they were.
        self.outputs.open_logs()
        receiver.on_packet = self.outputs.append
        self._links[node] = _Link(receiver, lambda fetched: self._fetched.put((node, fetched)))
        self._fetched.put((node, receiver.hand_over()))
        if self._is_stopping:
            self._links[node].submit(receiver.stop_or_abandon)
        self._links[node].start()

    def _consume(self) -> None:
        ended = 0
        synced_s = time.monotonic()
        try:
            while not (self._all_launched and ended == len(self._links)):
                try:
                    node, fetched = self._fetched.get(timeout=0.05)
                except queue.Empty:
                    node, fetched = 0, []
                if fetched is None:
                    ended += 1
                elif fetched and node not in self._undecoded:
                    try:
                        self._use(node, fetched)
                    except Exception as error:
                        self._undecoded[node] = f"decoding failed, so only a .ntap holds the rest: {error!r}"
                if time.monotonic() - synced_s >= _SYNC_EVERY_S:
                    self.outputs.sync()
                    synced_s = time.monotonic()
                keeps_nothing = len(self._undecoded) == len(self.receivers) and not self.outputs.is_logging
                if (keeps_nothing or self.outputs.all_failed) and self._all_launched:
                    self.stop()
        finally:
            self.outputs.close()
            self._tell_listeners("close")

    def _use(self, node: int, fetched: list[Packet]) -> None:
        receiver = self.receivers[node]
        if node not in self.tallies:
            self.tallies[node] = Tally(receiver.info)
            self.outputs.open_writers(node, receiver.info)
            self._tell_listeners("begin", node, receiver)
        for item in receiver.decode(fetched):
            self.tallies[node].add(item)
            self.outputs.write(node, item)
            self._tell_listeners("write", node, item)

    def _tell_listeners(self, method: str, *arguments: Any) -> None:
        for listener in tuple(self._listeners):
            try:
                getattr(listener, method)(*arguments)
            except Exception as error:
                self._listeners.remove(listener)
                self.warnings.append(f"{type(listener).__name__} has stopped: {error}")
