"""Runs a simulated node against the wall clock, and lets hosts reach it by TCP."""

import threading
import time
from collections.abc import Callable

from host_tools.errors import InputError
from host_tools.link import keys
from host_tools.simulator.air import air_of
from host_tools.simulator.faults import Faults, FaultyListener
from host_tools.simulator.node import SimulatedNode
from host_tools.transports import join_address

# No setting can name this port of the board, so it never meets the one in `wifi.port`.
_BOARD_PORT = 0
_WAIT_STEP_S = 0.002
# With more than this in the resend buffer, the blocks that are under way might not fit.
_CROWDED_SHARE = 0.25
# How far node time may run past the receiver's last word: less than a link's or an arming's timeout.
_MAX_LEAD_MS = 5000
_MAX_LEAD_WITH_STIMULATOR_MS = 1200


def install_key(node: SimulatedNode) -> keys.NodeKey:
    """Do for a simulated node what `flash` does for a board. A name keeps its key from run to run."""
    name = node.sandbox.load("firmware.radios").installed_name(node.firmware)
    key = keys.key_for(name, f"simulator:{name}")
    node.hardware.files[keys.NODE_FILE] = key.node_file()
    return key


def serve(
    node: SimulatedNode,
    host: str,
    port: int,
    speed: float | None,
    faults: Faults | None = None,
    on_ready: Callable[[str], object] | None = None,
    stop: threading.Event | None = None,
) -> None:
    """Serve until `stop` is set. `on_ready` gets the node's address.

    A recording runs at `speed` times real time, or with None as fast as its receiver takes it.
    """
    install_key(node)
    addresses = air_of(node.hardware).addresses
    addresses["tcp", _BOARD_PORT] = host, port
    _listen(node, faults)
    if on_ready is not None:
        on_ready("tcp://" + join_address(*addresses["tcp", _BOARD_PORT]))
    node.pace = _Pacer(node, speed).grant
    firmware = node.firmware
    while stop is None or not stop.is_set():
        node.step()
        if node.firmware is not firmware:  # it rebooted
            firmware = node.firmware
            _listen(node, faults)


def _listen(node: SimulatedNode, faults: Faults | None) -> None:
    try:
        listener = node.sandbox.load("protocols.links.tcp").TcpListener("0.0.0.0", _BOARD_PORT)
    except OSError as error:
        wanted = join_address(*air_of(node.hardware).addresses["tcp", _BOARD_PORT])
        raise InputError(f"cannot listen on {wanted}: {error.strerror}") from error
    door = node.sandbox.load("firmware.radios.door").door_of(node.firmware)
    door.listeners.append(FaultyListener(listener, faults) if faults else listener)


class _Pacer:
    """Decides how much node time may pass whenever the node idles."""

    def __init__(self, node: SimulatedNode, speed: float | None) -> None:
        self._node = node
        self._speed = speed
        self._air = air_of(node.hardware)
        self._set_rate(1.0)

    def grant(self, wanted_ns: int) -> int:
        firmware = self._node.firmware
        is_recording = firmware.recording is not None
        is_crowded = firmware.outbox.used_bytes > _CROWDED_SHARE * len(firmware.outbox.buffer)
        if is_recording and self._speed is None and (is_crowded or self._receiver_keeps_up()):
            if is_crowded:
                self._air.wait_for_traffic(_WAIT_STEP_S)
            self._set_rate(1.0)
            return 0 if is_crowded else wanted_ns
        rate = (self._speed or 1.0) if is_recording else 1.0
        if rate != self._rate:
            self._set_rate(rate)
        due_ns = self._due_ns()
        if due_ns >= wanted_ns and is_crowded:
            # This computer fell behind. Catching up at once would overflow a buffer that a board would not.
            time.sleep(wanted_ns / self._ns_per_s)
        elif due_ns < wanted_ns:
            self._air.wait_for_traffic(min(0.1, (wanted_ns - due_ns) / self._ns_per_s))
        return max(0, min(wanted_ns, self._due_ns()))

    def _receiver_keeps_up(self) -> bool:
        """The node's timeouts would expire on a host that had no time to speak."""
        receiver, ticks = self._node.firmware.server.receiver, self._node.sandbox.load("time")
        if receiver is None:
            return False
        limit_ms = _MAX_LEAD_WITH_STIMULATOR_MS if "stim" in self._node.firmware.parts else _MAX_LEAD_MS
        return ticks.ticks_diff(ticks.ticks_ms(), receiver.heard_ms) < limit_ms

    def _set_rate(self, rate: float) -> None:
        clock = self._node.hardware.clock
        self._rate = rate
        self._ns_per_s = rate * 1e9 * (1 + clock.error_ppm / 1e6)
        self._anchor = time.monotonic(), clock.now_ns

    def _due_ns(self) -> int:
        wall_s, node_ns = self._anchor
        return node_ns + int((time.monotonic() - wall_s) * self._ns_per_s) - self._node.hardware.clock.now_ns
