"""Measures each chip model through the firmware, as one would the chip, and sets it beside its paper."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from host_tools.measure.noise import efficiency, measure_noise
from host_tools.measure.response import measure_response
from host_tools.measure.tone import measure_tone
from host_tools.measure.traces import Trace, read_traces
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine

_SETTLE_S = 0.1
_PICO_STEP_UV = 3.3e6 / 4096
_INTAN_STEP_UV = 2.45e6 / 65536


@dataclass(frozen=True)
class Published:
    """What the paper or the datasheet gives, and how to ask the model for the same."""

    settings: dict[str, Any]
    # One count at the ADC's input. The gain follows from this, whatever the driver declares.
    adc_step_uv: float
    gain_db: float
    highpass_hz: float
    lowpass_hz: float
    noise_uv: float
    # The amplitude for gain and corners, and the one for SNDR and THD.
    small_uv: float
    large_uv: float
    current_ua: float | None = None
    nef: float | None = None
    sndr_db: float | None = None
    thd_percent: float | None = None
    # Settings that lift the noise above the ADC's step, as a second amplifier would on a bench.
    for_noise: dict[str, Any] = field(default_factory=dict)


def _analog(profile: str, **settings: Any) -> dict[str, Any]:
    return {"chip": "analog", "profile": profile, "rate_hz": 100_000} | settings


def _intan(chip: str) -> Published:
    """Its corners are programmed, so these are the ones asked for."""
    settings = {"chip": chip, "channels": 1, "rate_hz": 30_000, "highpass_hz": 1, "lowpass_hz": 7500}
    return Published(settings, _INTAN_STEP_UV, 45.7, 1, 7500, 2.4, 1000, 5000)


_SIGMA_DELTA = {"chip": "sigma-delta"}, 0.8e6 / 65536
_FAST_RIPPLE = {"chip": "sigma-delta", "mode": "fast-ripple"}, 0.8e6 / 65536
_ARRAY = {"chip": "array32", "channels": 1, "gain_db": 66.4}

# fmt: off
CHIPS = {
    **{chip: _intan(chip) for chip in ("rhd2132", "rhd2216", "rhd2164", "rhs2116")},
    "sigma-delta, spike": Published(
        *_SIGMA_DELTA, 39.6, 0.8, 5200, 5.86, 500, 1500, current_ua=0.85, nef=2.93),
    "sigma-delta, fast-ripple": Published(
        *_FAST_RIPPLE, 38.5, 250, 486, 2.48, 300, 1700, current_ua=1.6, nef=7.6, thd_percent=1),
    "array32, spike, bias 15": Published(
        _ARRAY, 1e6 / 256, 66.4, 350, 11_700, 5.4, 200, 200),
    "array32, spike, bias 0": Published(
        _ARRAY | {"bias": 0}, 1e6 / 256, 66.4, 350, 11_700, 11.2, 180, 180),
    "array32, lfp": Published(
        _ARRAY | {"band": "lfp", "gain_db": 49.5}, 1e6 / 256, 49.5, 0.126, 293, 3.14, 1000, 1640,
        sndr_db=47.8, for_noise={"gain_db": 66.4}),
    "log-dbs, C = 3": Published(
        {"chip": "log-dbs", "channels": 1}, 1e6 / 32767, 40, 10.8, 5700, 5.29, 3000, 9800,
        sndr_db=35.6, for_noise={"range_v": 0.1}),
    "oreggioni, least gain, widest": Published(
        _analog("oreggioni"), _PICO_STEP_UV, 58.1, 20, 4900, 1.87, 50, 300,
        current_ua=10.8, nef=3.39, thd_percent=1),
    "oreggioni, least gain, narrowest": Published(
        _analog("oreggioni", lowpass_hz=100, rate_hz=5000), _PICO_STEP_UV, 57.3, 17, 116, 1.14, 100, 300,
        current_ua=10.8, nef=14.5, thd_percent=1),
    "shoaran-two-stage": Published(
        _analog("shoaran-two-stage"), _PICO_STEP_UV, 45.2, 18, 3300, 1.77, 1000, 4000,
        current_ua=3.22, nef=2.19, for_noise={"gain": 10_000}),
    "shoaran-tunable": Published(
        _analog("shoaran-tunable"), _PICO_STEP_UV, 39.9, 30, 2500, 1.30, 1000, 8000,
        current_ua=2.84, nef=1.94, for_noise={"gain": 10_000}),
}
# fmt: on
FIGURES = {
    "gain_db": "Gain, dB",
    "highpass_hz": "High-pass, Hz",
    "lowpass_hz": "Low-pass, Hz",
    "noise_uv": "Noise, µV",
    "nef": "NEF",
    "sndr_db": "SNDR, dB",
    "thd_percent": "THD, %",
}


def _record(node: SimulatedNode, amplitude_uv: float, frequency_hz: float, duration_s: float) -> Trace:
    node.analog.signal = Sine(amplitude_uv, frequency_hz)
    recorded = capture(node, duration_s=_SETTLE_S + duration_s)
    return read_traces(recorded.info, recorded.items, start_s=_SETTLE_S)[0]


def _around(corner_hz: float) -> Iterator[float]:
    """Slow tones take long, so there are just two of them."""
    for steps in (-1, 1) if corner_hz < 2 else range(-4, 5):
        yield corner_hz * 1.06**steps


def measure_model(paper: Published) -> dict[str, float | None]:
    """The model's value for each of `FIGURES`."""
    # Off any simple ratio to the rate, and clear of a high-pass that lies far below.
    middle_hz = 1.003 * max(np.sqrt(paper.highpass_hz * paper.lowpass_hz), paper.lowpass_hz / 20)
    with SimulatedNode({"front_end": paper.settings | paper.for_noise, "codec": {"name": "raw"}}) as node:
        shorted = _record(node, 0, middle_hz, max(2, 2000 / paper.lowpass_hz))
    with SimulatedNode({"front_end": paper.settings, "codec": {"name": "raw"}}) as node:
        large = _record(node, paper.large_uv, middle_hz, max(1, 100 / middle_hz))
        frequencies = [*_around(paper.highpass_hz), middle_hz, *_around(paper.lowpass_hz)]
        usable_hz = [hertz for hertz in frequencies if hertz < 0.43 * shorted.rate_hz]
        tones = [_record(node, paper.small_uv, hertz, max(0.1, 11 / hertz)) for hertz in usable_hz]
    declared_db = 20 * np.log10(paper.adc_step_uv / abs(large.step_uv))
    figures = measure_response(tones, paper.small_uv, declared_db).figures | measure_tone(large).figures
    figures["noise_uv"] = measure_noise(shorted).figures["noise_uv_rms"]
    if paper.current_ua and figures["bandwidth_hz"]:
        figures |= efficiency(figures["noise_uv"], paper.current_ua, figures["bandwidth_hz"], None)
    # Where the paper gives no distortion, the model has none to measure.
    figures["thd_percent"] = figures["thd_percent"] if paper.thd_percent else None
    return {name: figures.get(name) for name in FIGURES}


def markdown_table(results: dict[str, dict[str, float | None]]) -> str:
    """Each cell has the model's figure, and the published one in brackets."""

    def cell(chip: str, name: str) -> str:
        measured, published = results[chip][name], getattr(CHIPS[chip], name)
        text = (
            ""
            if measured is None
            else f"{measured:.2f}"
            if name == "thd_percent"
            else f"{float(f'{measured:.3g}'):g}"
        )
        return f"{text} ({published:g})" if published else text

    rows = [["Model", *FIGURES.values()], ["---"] * (len(FIGURES) + 1)]
    rows += [[chip, *(cell(chip, name) for name in FIGURES)] for chip in results]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
