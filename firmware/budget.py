"""Predicts CPU load and link rate, and refuses what would not fit. docs/performance.md has the method."""

from protocols import codecs
from protocols.packets import OVERHEAD_BYTES

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline, Tap

MAX_CPU_LOAD = 0.97
# A codec is only chosen by default if it leaves more room than that.
_COMFORTABLE_CPU_LOAD = 0.8

QUICK_CRC_BYTES_PER_SECOND = 100_000

# Estimates for the RP2040.
_CYCLES_PER_BYTE_SENT = 100
_CYCLES_PER_BLOCK = 25_000
_CYCLES_PER_PACKET = 30_000
_IDLE_CYCLES_PER_SECOND = 2_000_000


def _stream_costs(
    pipeline: "Pipeline", tap: "Tap", codec: str, max_error: int
) -> "tuple[float, float, float]":
    """Encoder cycles, sending cycles and bytes, each per second."""
    samples_per_second = tap.share * tap.channels * tap.rate_hz
    packets_per_second = tap.share * tap.rate_hz / pipeline.frames_per_block(tap)
    size = samples_per_second * codecs.expected_bits_per_sample(codec, max_error) / 8
    size += packets_per_second * OVERHEAD_BYTES
    encoding = samples_per_second * codecs.cycles_per_sample(codec, max_error, pipeline.board.has_thumb)
    return encoding, size * _CYCLES_PER_BYTE_SENT + packets_per_second * _CYCLES_PER_PACKET, size


def add_costs(pipeline: "Pipeline", choices: "tuple[str, ...]", max_error: int) -> str:
    """Add what the main loop and the streams cost, and return the first of the codecs that is affordable."""
    board = pipeline.board
    blocks_per_second = pipeline.raw.rate_hz / pipeline.block_frames
    pipeline.costs["main loop"] = _IDLE_CYCLES_PER_SECOND + blocks_per_second * _CYCLES_PER_BLOCK
    for codec in choices:
        streams = [_stream_costs(pipeline, tap, codec, max_error) for tap in pipeline.outputs]
        pipeline.costs["codec"] = sum(stream[0] for stream in streams)
        pipeline.costs["link"] = sum(stream[1] for stream in streams)
        if cpu_load(pipeline) <= _COMFORTABLE_CPU_LOAD or not board.enforces_budget:
            break
    pipeline.bytes_per_second += sum(stream[2] for stream in streams)
    if board.enforces_budget and cpu_load(pipeline) > MAX_CPU_LOAD:
        raise ValueError(
            "these settings need %d %% of the %s's CPU, and the limit is %d %%; %s"
            % (
                100 * cpu_load(pipeline),
                board.name,
                100 * MAX_CPU_LOAD,
                _what_fits(pipeline, MAX_CPU_LOAD / cpu_load(pipeline)),
            )
        )
    return codec


def cpu_load(pipeline: "Pipeline") -> float:
    return sum(pipeline.costs.values()) / pipeline.board.cpu_hz


def predict(pipeline: "Pipeline", heap_free: "int | None") -> "dict[str, Any]":
    return {
        "cpu_load": cpu_load(pipeline),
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
    advice = "front_end.rate_hz = %d" % (raw.rate_hz * share)
    if raw.channels * share >= 1:
        advice += " or front_end.channels = %d" % (raw.channels * share)
    return advice + " would fit"
