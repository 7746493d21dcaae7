"""Records a tone through a simulated front end, and fits it."""

import numpy as np

from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode


def record(front_end, source, duration_s, prepare=None, **options):
    """`prepare(model)` may plan faults. The capture gets the chip's model as `.model`."""
    sections = options.pop("sections", {})
    with SimulatedNode({"front_end": front_end} | sections, source=source, **options) as node:
        model = node.models["front_end"]
        if prepare:
            prepare(model)
        recorded = capture(node, duration_s=duration_s)
        recorded.model, recorded.powered_after = model, model.powered
        return recorded


def phasors(recorded, frequency_hz, first_s=0.0, end_s=None, stream=0):
    """Each channel's complex amplitude in µV, after the declared delay: real and positive for a sine."""
    info = recorded.info.streams[stream]
    microvolts = recorded.microvolts(stream)
    frames = np.arange(len(microvolts))[round(first_s * info.rate_hz) : end_s and round(end_s * info.rate_hz)]
    return fit(microvolts[frames], frequency_hz * (frames / info.rate_hz - info.delay_s))


def fit(values, cycles):
    basis = np.column_stack([np.sin(2 * np.pi * cycles), np.cos(2 * np.pi * cycles), np.ones(len(cycles))])
    sine, cosine, _ = np.linalg.lstsq(basis, values, rcond=None)[0]
    return sine + 1j * cosine


def present(recorded, stream=0):
    """Which frames are outside every gap."""
    mask = np.ones(len(recorded.samples(stream)), bool)
    for gap in recorded.gaps:
        if gap.stream == stream:
            mask[gap.first_index : gap.first_index + gap.frames] = False
    return mask


def kinds(recorded):
    return [event.kind for event in recorded.events]
