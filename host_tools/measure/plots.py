"""Draws measurements into a picture file."""

from collections.abc import Mapping
from pathlib import Path

from host_tools.errors import InputError, NeurotapError
from host_tools.extras import require
from host_tools.files import check_destination
from host_tools.measure import Measurement

_SUFFIXES = (".png", ".svg", ".pdf")
_MOST_IN_A_LEGEND = 10
_FEW_POINTS = 40


def check_plot(path: Path, force: bool) -> None:
    """Refuse now what would fail after the work is done."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in {', '.join(_SUFFIXES)}")
    check_destination(path, force)
    require("matplotlib", "report")


def save_plot(path: Path, measurements: Mapping[str, Measurement]) -> None:
    """Each measurement is a line, called by its key, in every panel."""
    panels = dict.fromkeys(
        (curve.x_label, curve.y_label) for one in measurements.values() for curve in one.curves
    )
    figure = require("matplotlib.figure", "report").Figure(
        figsize=(8, 1 + 3 * len(panels)), layout="constrained"
    )
    all_axes = dict(zip(panels, figure.subplots(len(panels), squeeze=False)[:, 0], strict=True))
    for measurement in measurements.values():
        for curve in measurement.curves:
            axes = all_axes[curve.x_label, curve.y_label]
            axes.plot(curve.x, curve.y, linewidth=1, marker="." if len(curve.x) <= _FEW_POINTS else "")
            axes.set(xlabel=curve.x_label, xscale="log" if curve.log_x else "linear")
            axes.set(ylabel=curve.y_label, yscale="log" if curve.log_y else "linear")
            axes.grid(True, which="both", alpha=0.3)
    if len(measurements) <= _MOST_IN_A_LEGEND:
        first = figure.axes[0]
        # Names come from files, and are not formulas.
        for text in first.legend(first.lines, list(measurements), fontsize="small").get_texts():
            text.set_parse_math(False)
    try:
        figure.savefig(path, dpi=130)
    except OSError as error:
        raise NeurotapError(f"cannot write {path}: {error.strerror}") from error
