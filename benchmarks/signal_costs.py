"""Cycles per sample of every filter and detector on the emulated RP2040, beside what `check` predicts.

Run from the checkout: python -m benchmarks.signal_costs [part of a name]
"""

import sys

import numpy as np

from tests.support.emulated_stages import EmulatedStages

ARRAY32_BAND = {"highpass_hz": 350, "lowpass_hz": 11_700}
SPIKE = {"kind": "spike", "send": "times"}
# Name, channels, rate, seconds of signal, settings.
CASES = [
    ("high-pass, order 2", 16, 2000, 0.3, {"filter": {"highpass_hz": 0.5}}),
    ("low-pass, order 4", 16, 2000, 0.3, {"filter": {"lowpass_hz": 100}}),
    ("band-pass", 16, 2000, 0.3, {"filter": {"highpass_hz": 1, "lowpass_hz": 100}}),
    ("notch", 16, 2000, 0.3, {"filter": {"notch_hz": 50}}),
    ("linear-phase low-pass, 67 taps", 16, 2000, 0.3, {"filter": {"lowpass_hz": 100, "linear_phase": True}}),
    ("bipolar", 16, 2000, 0.3, {"filter": {"bipolar": "adjacent"}}),
    ("common average", 16, 2000, 0.3, {"filter": {"reference": "average"}}),
    ("decimate by 2 (FIR)", 16, 2000, 0.3, {"filter": {"decimate": 2}}),
    ("decimate by 8 (FIR)", 16, 8000, 0.1, {"filter": {"decimate": 8}}),
    ("decimate by 20 (CIC, FIR)", 16, 20_000, 0.05, {"filter": {"decimate": 20}}),
    ("decimate by 64 (CIC, FIR)", 16, 16_000, 0.05, {"filter": {"decimate": 64}}),
    ("split at 300 Hz", 8, 20_000, 0.1, {"filter": {"split_hz": 300}}),
    ("threshold", 16, 5000, 0.7, {"detect": {"kind": "threshold"}}),
    ("threshold, fixed level", 16, 5000, 0.2, {"detect": {"kind": "threshold", "level_uv": 2000}}),
    ("spike, times", 16, 20_000, 0.2, {"detect": SPIKE}),
    ("spike, snippets", 16, 20_000, 0.2, {"detect": SPIKE | {"send": "snippets"}}),
    ("spike, behind array32's band", 32, 31_250, 0.12, {"detect": SPIKE}),
    ("fast-ripple", 16, 2000, 1.2, {"detect": {"kind": "fast-ripple"}}),
    ("fast-ripple, triggered", 16, 2000, 1.2, {"detect": {"kind": "fast-ripple", "send": "triggered"}}),
    ("fast-ripple at 8 kHz", 16, 8000, 0.6, {"detect": {"kind": "fast-ripple"}}),
    ("seizure", 16, 250, 8, {"detect": {"kind": "seizure", "learn_s": 2}}),
    ("seizure at 2 kHz", 16, 2000, 5, {"detect": {"kind": "seizure", "learn_s": 2}}),
    ("beta", 8, 1000, 5, {"detect": {"kind": "beta"}}),
    ("beta, with its stream", 8, 1000, 5, {"detect": {"kind": "beta", "send": "envelope"}}),
    ("beta at 8 kHz", 8, 8000, 1, {"detect": {"kind": "beta", "learn_s": 0.4}}),
]


def signal_for(channels: int, rate_hz: int, duration_s: float, with_spikes: bool) -> np.ndarray:
    """Noise, with 30 spikes a second on every channel if asked."""
    random = np.random.default_rng(0)
    samples = random.normal(0, 50, (round(rate_hz * duration_s), channels))
    if with_spikes:
        width = rate_hz // 2000
        for column in samples.T:
            for start in random.integers(0, len(column) - width, round(30 * duration_s)):
                column[start : start + width] -= 500 * np.hanning(width)
    return samples


def main(chosen: str = "") -> None:
    stages = EmulatedStages()
    print("| Work | Channels × rate | Assembly | Predicted | Viper | Predicted |\n|---|---|---|---|---|---|")
    for name, channels, rate_hz, duration_s, settings in CASES:
        if chosen not in name:
            continue
        samples = signal_for(channels, rate_hz, duration_s, name.startswith("spike"))
        cells = [name, f"{channels} × {rate_hz / 1000:g} kHz"]
        for thumb in (True, False):
            stages.build(
                settings, channels, rate_hz, thumb, keep=False, **ARRAY32_BAND if "array32" in name else {}
            )
            spent = stages.feed(samples)
            # The later half, in which the detectors have learnt their background.
            cycles, frames = np.sum(spent[len(spent) // 2 :], axis=0)
            predicted = stages.predicted_cycles_per_second() / (channels * rate_hz)
            cells += [f"{cycles / frames / channels:.0f}", f"{predicted:.0f}"]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
