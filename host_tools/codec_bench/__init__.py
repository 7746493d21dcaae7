"""Measures the codecs on recordings: size, error, the node's cycles and the host's speed."""

import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from host_tools import codecs
from host_tools.codec_bench import audio, cycles
from host_tools.errors import InputError, NeurotapError
from host_tools.model import StreamInfo
from host_tools.recording.decoder import Decoder
from host_tools.recording.replaying import run_into_files
from host_tools.simulator.node import SimulatedNode
from protocols import packets


@dataclass
class _Replay:
    stream: StreamInfo
    file_bytes: int
    payloads: list[bytes]
    blocks: list[NDArray[np.int16]]
    decoding_s: float


@dataclass
class _Measurement:
    samples: int
    size_bytes: int
    largest_error: int = 0
    decoding_s: float | None = None
    cycles_per_sample: float | None = None


def bench(
    files: Sequence[Path],
    choices: Sequence[tuple[str, int]],
    duration_s: float | None,
    with_cycles: bool,
    on_progress: Callable[[float], None],
) -> dict[str, Any]:
    """`choices` are (codec, max_error). The figures under `codecs` weigh each file by its samples."""
    counter = cycles.CycleCounter() if with_cycles and cycles.is_available() else None
    measured: dict[tuple[str, int], list[_Measurement]] = {}
    for number, file in enumerate(files):
        original = _replay(file, "raw", 0, duration_s)
        samples = np.concatenate(original.blocks)
        for step, (codec, max_error) in enumerate(choices):
            on_progress(number + step / (len(choices) + 1))
            replay = original if codec == "raw" else _replay(file, codec, max_error, duration_s)
            error = int(np.abs(np.concatenate(replay.blocks).astype(np.int32) - samples).max())
            if error > max_error:
                raise NeurotapError(f"{codec} changed a sample of {file} by {error}, and may by {max_error}")
            cost = counter.measure(replay.stream, original.blocks, replay.payloads) if counter else None
            measurement = _Measurement(samples.size, replay.file_bytes, error, replay.decoding_s, cost)
            measured.setdefault((codec, max_error), []).append(measurement)
        for name, size_bytes in audio.sizes(samples).items():
            measured.setdefault((name, 0), []).append(_Measurement(samples.size, size_bytes))
    return {
        "codecs": [_row(*choice, each) for choice, each in measured.items()],
        "files": [
            {
                "file": str(file),
                "codecs": [_row(*choice, [each[number]]) for choice, each in measured.items()],
            }
            for number, file in enumerate(files)
        ],
    }


def _replay(file: Path, codec: str, max_error: int, duration_s: float | None) -> _Replay:
    settings = {"codec": {"name": codec, "max_error": max_error}}
    with tempfile.TemporaryDirectory() as folder, SimulatedNode(settings, source=file) as node:
        path = Path(folder, "replay.ntap")
        run_into_files(node, [path], duration_s)
        content = path.read_bytes()
    logged = packets.Parser().feed(content)
    description = next(packet for packet in logged if packet.kind == packets.DESCRIPTION)
    stream = Decoder(description, {}).coded_streams[0]
    payloads = [packet.payload for packet in logged if packet.kind == packets.DATA]
    if not payloads:
        raise InputError(f"{file} has no samples")
    decoder = codecs.decoder_for(stream)
    started_s = time.perf_counter(), time.process_time()
    blocks = [decoder.decode(payload) for payload in payloads]
    # The CPU clock leaves out other programs, but on Windows it is too coarse for a short file.
    decoding_s = time.process_time() - started_s[1] or time.perf_counter() - started_s[0]
    return _Replay(stream, len(content), payloads, blocks, decoding_s)


def _row(codec: str, max_error: int, measurements: list[_Measurement]) -> dict[str, Any]:
    samples = sum(each.samples for each in measurements)
    decoding_s = sum(each.decoding_s or 0 for each in measurements)
    total_cycles = sum(each.samples * (each.cycles_per_sample or 0) for each in measurements)
    return {
        "codec": codec,
        "max_error": max_error,
        "samples": samples,
        "bits_per_sample": 8 * sum(each.size_bytes for each in measurements) / samples,
        "largest_error": max(each.largest_error for each in measurements),
        "encoder_cycles_per_sample": total_cycles / samples or None,
        "decoded_samples_per_second": samples / decoding_s if decoding_s else None,
    }
