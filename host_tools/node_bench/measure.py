"""One benchmark run."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from host_tools.errors import InputError, NeurotapError
from host_tools.link.connection import Connection
from host_tools.model import Block, End, Event, Gap, Item, RecordingInfo, StreamInfo
from host_tools.recording.receiver import Receiver

# The first part of a run is not timed: `fitted` has no weights yet, and the heap is still fresh.
_WARM_UP_SHARE = 1 / 3
_RATE_TOLERANCE = 0.02
MEANT_GAPS = ("untriggered", "blanked")


@dataclass(frozen=True)
class Moment:
    time_s: float
    # Only the emulator can count these.
    busy_s: float | None


@dataclass
class Run:
    info: RecordingInfo
    front_end: StreamInfo
    items: list[Item] = field(default_factory=list)
    # When blocks arrived in the timed part, and its two ends.
    arrivals: list[Moment] = field(default_factory=list)
    ends: list[Moment] = field(default_factory=list)
    # The node's status at those ends, and after the recording.
    statuses: list[dict[str, Any]] = field(default_factory=list)
    data_bytes: int = 0
    data_samples: int = 0
    elapsed_s: float = 0.0
    heap_free: int | None = None


def stream_for(
    connection: Connection,
    duration_for: Callable[[StreamInfo], float],
    on_progress: Callable[[float], None],
    busy_s: Callable[[], float | None] = lambda: None,
    on_timing: Callable[[bool], None] = lambda timing: None,
) -> Run:
    """Record as `neurotap record` would, clock probes and codec tables included."""
    now_s = connection.transport.now_s
    given = connection.command("describe")["settings"].get("front_end", {})
    front_end = StreamInfo.from_wire(connection.command("preview", front_end=given))
    duration_s = duration_for(front_end)
    receiver = Receiver(connection)
    receiver.start()
    run, started_s = Run(receiver.info, front_end), now_s()

    def receive_until(share: float, timed: bool) -> None:
        while not receiver.finished and (left_s := started_s + share * duration_s - now_s()) > 0:
            packets = receiver.fetch(min(left_s + 1e-6, 0.01))
            items = receiver.decode(packets)
            run.items += items
            samples = sum(item.samples.size for item in items if isinstance(item, Block))
            if timed and samples:
                run.arrivals.append(Moment(now_s(), busy_s()))
                run.data_bytes += sum(len(packet.wire) for packet in packets)
                run.data_samples += samples
            on_progress((now_s() - started_s) / duration_s)

    try:
        receive_until(_WARM_UP_SHARE, False)
        run.statuses.append(connection.command("status"))
        run.ends.append(Moment(now_s(), busy_s()))
        on_timing(True)
        receive_until(1, True)
        on_timing(False)
        run.ends.append(Moment(now_s(), busy_s()))
        run.statuses.append(connection.command("status"))
        # Counting the heap holds the node up as no recording does, so nothing after it is judged.
        run.heap_free = connection.command("status", heap=True)["heap_free"]
        run.elapsed_s = now_s() - started_s
    finally:
        receiver.stop_or_abandon()
    while not receiver.finished:
        run.items += receiver.poll()
    end = run.items[-1]
    if isinstance(end, End) and end.reason != "stopped":
        raise NeurotapError(f"the recording ended early: {end.error or end.reason}")
    run.statuses.append(connection.command("status"))
    return run


def figures(run: Run) -> dict[str, Any]:
    first, last, _ = run.statuses
    if last["sample_index"] == first["sample_index"]:
        raise InputError("the run was too short to time a single block; give a longer --duration")
    node = run.info.node
    channels, rate_hz = run.front_end.channels, run.front_end.rate_hz
    lost_share = max((_lost_share(run, stream) for stream in range(len(run.info.streams))), default=0)
    encoded = last["encoded_samples"] - first["encoded_samples"]
    return {
        "board": node["board"],
        "codec": run.info.streams[0].codec if run.info.streams else None,
        "channels": channels,
        "rate_hz": rate_hz,
        "duration_s": last["sample_index"] / rate_hz,
        "samples_per_second": channels * _kept_rate_hz(run, rate_hz) * (1 - lost_share),
        "cpu_load": _cpu_load(run),
        "codec_cycles_per_sample": (last["encode_cycles"] - first["encode_cycles"]) / encoded
        if encoded
        else 0.0,
        "bits_per_sample": 8 * run.data_bytes / run.data_samples if run.data_samples else None,
        "overruns": last["overruns"],
        "lost_frames": last["lost_frames"],
        "events": sum(isinstance(item, Event) for item in run.items),
        "heap_free": run.heap_free,
        "predicted": node["predicted"],
    }


def _kept_rate_hz(run: Run, rate_hz: float) -> float:
    """The node's own rate, unless the host's clock shows that it sampled more slowly than it says."""
    measured_hz = run.statuses[-1]["sample_index"] / run.elapsed_s
    return rate_hz if measured_hz > rate_hz * (1 - _RATE_TOLERANCE) else measured_hz


def _lost_share(run: Run, stream: int) -> float:
    end = run.statuses[1]["sample_index"] * run.info.streams[stream].rate_hz / run.front_end.rate_hz
    spans = [
        item
        for item in run.items
        if isinstance(item, Block | Gap) and item.stream == stream and item.first_index < end
    ]
    lost = sum(span.frames for span in spans if isinstance(span, Gap) and span.cause not in MEANT_GAPS)
    return lost / max(1, sum(span.frames for span in spans))


def _cpu_load(run: Run) -> float:
    """From one block's arrival to another's where it can be, so that no block is counted in part."""
    first, last = run.ends
    if (
        len(run.arrivals) > 1
        and 2 * (run.arrivals[-1].time_s - run.arrivals[0].time_s) > last.time_s - first.time_s
    ):
        first, last = run.arrivals[0], run.arrivals[-1]
    if first.busy_s is None or last.busy_s is None:
        return run.statuses[1]["cpu_load"]
    return (last.busy_s - first.busy_s) / (last.time_s - first.time_s)
