"""Predicts CPU load and link rate, and refuses what would not fit. docs/performance.md has the method."""

from protocols import codecs
from protocols.packets import OVERHEAD_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline, Tap

MAX_CPU_LOAD = 0.96
# A codec is only chosen by default if it leaves more room than that.
_COMFORTABLE_CPU_LOAD = 0.8
_QUICK_CRC_BYTES_PER_SECOND = 100_000

# Measured on the emulated RP2040. A byte's price includes its CRC and its share of an acknowledgement.
_CYCLES_PER_BYTE = 120
_QUICK_CRC_SAVING = 16
_CYCLES_PER_BLOCK = 85_000
_CYCLES_PER_PACKET = 120_000
# Status, clock probes and garbage collection.
_CYCLES_PER_SECOND = 3_000_000
_CYCLES_PER_IDLE_TURN = 65_000
# Asking WiFi for news, on every turn.
_CYCLES_PER_RADIO_TURN = 130_000


def uses_quick_crc(pipeline: "Pipeline", bytes_per_second: float) -> bool:
    """It costs heap, and so is for streams that are fast enough to need it."""
    return pipeline.board.has_thumb and bytes_per_second > _QUICK_CRC_BYTES_PER_SECOND


def _stream_costs(
    pipeline: "Pipeline", tap: "Tap", codec: str, max_error: int
) -> "tuple[float, float, float]":
    """Encoder cycles, sending cycles and bytes, each per second."""
    samples_per_second = tap.share * tap.channels * tap.rate_hz
    packets_per_second = tap.share * tap.rate_hz / pipeline.frames_per_block(tap)
    size = samples_per_second * codecs.expected_bits_per_sample(codec, max_error) / 8
    size += packets_per_second * OVERHEAD_BYTES
    encoding = samples_per_second * codecs.cycles_per_sample(codec, max_error, pipeline.board.has_thumb)
    per_byte = _CYCLES_PER_BYTE - _QUICK_CRC_SAVING * uses_quick_crc(pipeline, size)
    return encoding, size * per_byte + packets_per_second * _CYCLES_PER_PACKET, size


def add_costs(pipeline: "Pipeline", choices: "tuple[str, ...]", max_error: int) -> str:
    """Add what the main loop and the streams cost, and return the first of the codecs that is affordable."""
    board = pipeline.board
    blocks_per_second = pipeline.raw.rate_hz / pipeline.block_frames
    block_cycles = _CYCLES_PER_BLOCK + _CYCLES_PER_RADIO_TURN * board.uses_wifi
    pipeline.costs["main loop"] = _CYCLES_PER_SECOND + blocks_per_second * block_cycles
    # Spike counts and envelopes are too few to repay the heap that the better codec takes.
    if all(tap.name in ("counts", "decoder", "beta") for tap in pipeline.outputs):
        choices = choices[-1:]
    for codec in choices:
        streams = [_stream_costs(pipeline, tap, codec, max_error) for tap in pipeline.outputs]
        pipeline.costs["codec"] = sum(stream[0] for stream in streams)
        pipeline.costs["link"] = sum(stream[1] for stream in streams)
        if cpu_load(pipeline) <= _COMFORTABLE_CPU_LOAD or not board.enforces_budget:
            break
    pipeline.bytes_per_second += sum(stream[2] for stream in streams)
    if board.enforces_budget and cpu_load(pipeline) > MAX_CPU_LOAD:
        # Blocks and their packets shrink with the signal, but do not become fewer.
        fixed = min(0.25, 2 * pipeline.costs["main loop"] / board.cpu_hz)
        raise ValueError(
            "these settings need %d %% of the %s's CPU, and the limit is %d %%; %s"
            % (
                100 * cpu_load(pipeline) + 0.99,
                board.name,
                round(100 * MAX_CPU_LOAD),
                _what_fits(pipeline, (MAX_CPU_LOAD - fixed) / (cpu_load(pipeline) - fixed)),
            )
        )
    return codec


def cpu_load(pipeline: "Pipeline") -> float:
    return sum(pipeline.costs.values()) / pipeline.board.cpu_hz


def predict(pipeline: "Pipeline", heap_free: "int | None") -> "dict[str, Any]":
    """The load here counts the turns in which the main loop finds nothing to do. They give way to work."""
    board, work = pipeline.board, cpu_load(pipeline)
    turn_cycles = _CYCLES_PER_IDLE_TURN + _CYCLES_PER_RADIO_TURN * board.uses_wifi
    polling = turn_cycles / (turn_cycles + board.idle_ms * board.cpu_hz / 1000)
    return {
        "cpu_load": work + polling * max(0, 1 - work),
        "bytes_per_second": int(pipeline.bytes_per_second),
        "heap_free": heap_free,
        "resend_bytes": len(pipeline.outbox.buffer),
    }


def check_link(pipeline: "Pipeline", link_name: str, bytes_per_second: int) -> None:
    if pipeline.board.enforces_budget and pipeline.bytes_per_second > bytes_per_second:
        raise ValueError(
            "these settings send about %d bytes a second, and %s carries %d; %s"
            % (
                pipeline.bytes_per_second,
                link_name,
                bytes_per_second,
                _what_fits(pipeline, bytes_per_second / pipeline.bytes_per_second),
            )
        )


def _what_fits(pipeline: "Pipeline", share: float) -> str:
    # A little less than the share, because some costs do not shrink with the signal.
    share *= 0.9
    raw = pipeline.raw
    advice = []
    if not getattr(pipeline.front_end, "has_fixed_rate", False):
        advice.append("front_end.rate_hz = %d" % (raw.rate_hz * share))
    if raw.channels * share >= 1:
        advice.append("front_end.channels = %d" % (raw.channels * share))
    return " or ".join(advice) + " would fit" if advice else "filter.decimate or a cheaper codec may fit"
