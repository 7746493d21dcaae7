"""The report's pictures."""

import base64
import functools
import io
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from numpy.typing import NDArray

from host_tools.files.event_table import visible
from host_tools.report.averages import Average
from host_tools.report.channels import ChannelSurvey
from host_tools.report.page import Picture
from host_tools.report.sorting import SortedChannel

_WIDTH_INCHES = 10
_BLUE, _RED, _GREY = "#1f5fa8", "#c8372d", "#9aa3b2"
_MAX_LABELLED_ROWS = 128
_DRAWN_WAVEFORMS = 150
_STYLE: Any = {
    "font.size": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # a label may hold a dollar sign
    "figure.constrained_layout.use": True,
}
_Arguments = ParamSpec("_Arguments")


def _picture(draw: Callable[_Arguments, Figure]) -> Callable[_Arguments, Picture]:
    """Draws in the report's style. The function's docstring becomes the picture's description."""

    @functools.wraps(draw)
    def drawn(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Picture:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(), io.BytesIO() as png:
            warnings.filterwarnings("ignore", "Glyph .* missing")
            draw(*arguments, **options).savefig(png, format="png", dpi=100, metadata={"Software": None})
            return Picture(draw.__doc__ or "", base64.b64encode(png.getvalue()).decode())

    return drawn


def _short(label: str) -> str:
    return visible(label if len(label) <= 28 else f"{label[:27]}…")


def _figure_with_rows(rows: int, inches_per_row: float) -> Figure:
    return Figure((_WIDTH_INCHES, 0.8 + max(inches_per_row * min(rows, _MAX_LABELLED_ROWS), 0.3)))


def _label_rows(axes: Axes, labels: Sequence[str]) -> None:
    stride = math.ceil(len(labels) / _MAX_LABELLED_ROWS)
    axes.set_yticks(range(0, len(labels), stride), [_short(label) for label in labels[::stride]])
    axes.set_ylim(len(labels) - 0.4, -0.6)


def _log_axis(axis: Any) -> None:
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


def _spacing(spans: NDArray[Any], survey: ChannelSurvey) -> tuple[NDArray[np.float64], str]:
    """Each channel's value per row: one round figure for all voltages. Also its caption."""
    usual = float(np.median(spans[survey.is_voltage])) if survey.is_voltage.any() else 0
    decade = 10 ** math.floor(math.log10(usual or 1))
    common = next(step * decade for step in (1, 2, 5, 10) if step * decade >= usual)
    caption = f"{common:g} µV between rows" if survey.is_voltage.any() else "each row to its own scale"
    return np.where(survey.is_voltage, common, np.maximum(1.2 * spans, 1e-12)), caption


@_picture
def traces(survey: ChannelSurvey, bad: Sequence[bool]) -> Figure:
    """Every channel over the whole recording, and an excerpt from its middle."""
    stream, excerpt = survey.stream, survey.excerpt
    figure = _figure_with_rows(
        stream.channels, max(0.14, 1.6 / stream.channels, 0.3 * (stream.channels <= 16))
    )
    whole, detail = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    colours = [_RED if is_bad else _BLUE for is_bad in bad]
    middles = np.nanmedian(survey.lows + survey.highs, axis=0) / 2
    spans = np.nanpercentile(survey.highs, 95, axis=0) - np.nanpercentile(survey.lows, 5, axis=0)
    per_row, caption = _spacing(spans * np.abs(survey.steps), survey)
    rows = np.arange(stream.channels)
    times_s = np.arange(len(survey.lows)) * survey.bin_frames / stream.rate_hz - stream.delay_s
    extremes = np.stack([survey.lows, survey.highs], axis=1).reshape(-1, stream.channels)
    _draw_rows(
        whole, times_s.repeat(2), rows - ((extremes - middles) * survey.steps / per_row).clip(-2, 2), colours
    )
    is_missing = np.isnan(survey.lows[:, 0])
    whole.fill_between(
        times_s, -1, stream.channels, where=is_missing, color=_GREY, alpha=0.3, step="mid", lw=0
    )
    whole.set(title=f"Whole recording, {caption}", xlabel="Time (s)")
    if excerpt is not None:
        values = excerpt.samples[:2000] * survey.steps
        per_row, caption = _spacing(np.ptp(values, axis=0), survey)
        times_s = (excerpt.first_index + np.arange(len(values))) / stream.rate_hz - stream.delay_s
        _draw_rows(detail, times_s, rows - ((values - values.mean(axis=0)) / per_row).clip(-2, 2), colours)
        detail.set(title=f"Excerpt, {caption}", xlabel="Time (s)")
        detail.ticklabel_format(axis="x", useOffset=False)
        detail.locator_params(axis="x", nbins=5)
    _label_rows(whole, stream.labels)
    return figure


def _draw_rows(axes: Axes, times: NDArray[Any], heights: NDArray[Any], colours: Any, **style: Any) -> None:
    lines = [np.column_stack([times, column]) for column in heights.T]
    axes.add_collection(LineCollection(lines, colors=colours, **{"linewidths": 0.5} | style))
    axes.margins(x=0)
    axes.autoscale_view()


@_picture
def raster(labels: Sequence[str], counts: NDArray[Any], duration_s: float) -> Figure:
    """When the events of each row happened. A darker mark stands for more of them."""
    figure = _figure_with_rows(len(labels), 0.16)
    axes = figure.subplots()
    rows, bins = np.nonzero(counts)
    colours: Any = np.zeros((len(rows), 4))
    colours[:, 3] = 0.3 + 0.7 * counts[rows, bins] / counts.max(axis=1)[rows]
    axes.vlines(
        (bins + 0.5) / counts.shape[1] * duration_s,
        rows - 0.38,
        rows + 0.38,
        colours,
        linewidths=0.9,
    )
    axes.set(xlim=(0, duration_s), xlabel="Time (s)")
    _label_rows(axes, labels)
    return figure


@_picture
def spectra(survey: ChannelSurvey, density: NDArray[np.float64], bad: Sequence[bool]) -> Figure:
    """The amplitude spectrum of every channel, with the median in black and bad channels in red."""
    figure = Figure((_WIDTH_INCHES, 3.4))
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
    shown = survey.is_voltage & (density.max(axis=1) > 0)
    frequencies_hz, amplitudes = survey.frequencies_hz[1:-1], np.sqrt(density[shown, 1:-1].T)
    # High frequencies are thinned to what the picture can show, keeping their peaks.
    starts = np.unique(np.geomspace(1, len(frequencies_hz), 1500).astype(int) - 1)
    frequencies_hz, amplitudes = frequencies_hz[starts], np.maximum.reduceat(amplitudes, starts)
    colours = [_RED if is_bad else _BLUE for is_bad in np.array(bad)[shown]]
    _draw_rows(axes, frequencies_hz, amplitudes, colours, alpha=0.45)
    median = np.median(amplitudes, axis=1)
    axes.plot(frequencies_hz, median, color="black", linewidth=1.2)
    axes.set_ylim(max(median.min() / 5, amplitudes.max() / 1e7), 2 * amplitudes.max())
    axes.set(xlabel="Frequency (Hz)", ylabel="µV/√Hz", title=_short(survey.stream.name))
    axes.grid(alpha=0.3)
    _log_axis(axes.xaxis)
    _log_axis(axes.yaxis)
    return figure


@_picture
def bars(labels: Sequence[str], values: Sequence[float], bad: Sequence[bool], unit: str, log: bool) -> Figure:
    """A bar for each channel, with doubtful ones in red."""
    figure = Figure((_WIDTH_INCHES, 3))
    axes = figure.subplots()
    axes.bar(range(len(labels)), values, color=[_RED if is_bad else _BLUE for is_bad in bad], log=log)
    stride = math.ceil(len(labels) / 64)
    axes.set_xticks(range(0, len(labels), stride), [_short(label) for label in labels[::stride]], rotation=90)
    axes.set(ylabel=unit, xlim=(-0.7, max(len(labels), 12) - 0.3))
    if log:
        axes.set_ylim(bottom=10 ** math.floor(math.log10(min(values) / 2)))
        _log_axis(axes.yaxis)
    return figure


@_picture
def event_averages(averages: Sequence[Average]) -> Figure:
    """The average of every channel around each kind of event."""
    columns = min(2, len(averages))
    rows = math.ceil(len(averages) / columns)
    figure = Figure((_WIDTH_INCHES, 2.6 * rows))
    for number, average in enumerate(averages):
        axes = figure.add_subplot(rows, columns, number + 1)
        values, times_ms = average.microvolts, 1000 * average.times_s
        largest = int(np.abs(values).max(axis=0).argmax())
        _draw_rows(axes, times_ms, values, _GREY, alpha=0.6)
        axes.plot(times_ms, values[:, largest], color=_BLUE, linewidth=1.2)
        axes.axvline(0, color="black", linewidth=0.6)
        title = f"{_short(average.name)}: {average.epochs} events, largest on"
        axes.set(title=f"{title} {_short(average.stream.labels[largest])}", xlabel="Time (ms)", ylabel="µV")
    return figure


@_picture
def units(channels: Sequence[tuple[str, SortedChannel]], rate_hz: float | None) -> Figure:
    """For each channel, its waveforms with the units' templates, and their first two principal components."""
    rows = math.ceil(len(channels) / 2)
    figure = Figure((_WIDTH_INCHES, 1.9 * rows))
    for number, (label, channel) in enumerate(channels):
        shapes, cloud = (figure.add_subplot(rows, 4, 2 * number + side) for side in (1, 2))
        colours = [f"C{unit}" if unit >= 0 else _GREY for unit in channel.assignments]
        drawn = np.array(channel.waveforms[:_DRAWN_WAVEFORMS]).T
        times = np.arange(len(drawn)) * (1000 / rate_hz if rate_hz else 1)
        _draw_rows(shapes, times, drawn, colours[:_DRAWN_WAVEFORMS], alpha=0.15)
        for index, unit in enumerate(channel.units):
            shapes.plot(times, unit.template, color=f"C{index}", linewidth=1.6, label=str(index + 1))
        shapes.legend(frameon=False, handlelength=0.8, labelspacing=0.1, loc="lower right")
        shapes.set(title=_short(label), xlabel="ms" if rate_hz else "Sample", ylabel="µV")
        cloud.scatter(channel.scores[:, 0], channel.scores[:, 1], s=3, c=colours, linewidths=0)
        cloud.set(xlabel="PC 1", ylabel="PC 2", xticks=[], yticks=[])
    return figure


@_picture
def stimulation(trains: NDArray[np.float64], duration_s: float) -> Figure:
    """The amplitude of each train over time. Sham trains are grey."""
    figure = Figure((_WIDTH_INCHES, 2))
    axes = figure.subplots()
    onsets_s, lengths_s, amplitudes_ua, is_sham = trains.T
    colours = [_GREY if sham else _RED for sham in is_sham]
    axes.bar(onsets_s, amplitudes_ua, np.maximum(lengths_s, duration_s / 700), align="edge", color=colours)
    axes.set(xlim=(0, duration_s), xlabel="Time (s)", ylabel="µA")
    return figure
