"""`neurotap measure`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from host_tools.cli.common import force_option, json_option, print_result, progress
from host_tools.cli.reading import open_recordings, rate_option, say_remarks
from host_tools.errors import InputError

if TYPE_CHECKING:
    from host_tools.measure import Measurement
    from host_tools.measure.traces import Trace


class Number(click.ParamType):
    """Unlike `click.FloatRange`, it refuses nan, and keeps its limits out of the help."""

    name = "number"

    def __init__(self, lowest: float, highest: float) -> None:
        self._lowest, self._highest = lowest, highest

    def convert(self, value: Any, parameter: click.Parameter | None, context: click.Context | None) -> float:
        number = click.FLOAT.convert(value, parameter, context)
        if not self._lowest <= number <= self._highest:
            self.fail(
                f"{value} is not a number from {self._lowest:g} to {self._highest:g}.", parameter, context
            )
        return number


POSITIVE, FROM_ZERO, GAIN = Number(1e-6, 1e12), Number(0, 1e12), Number(-200, 200)
FILE = click.Path(path_type=Path)
files_argument = click.argument("files", nargs=-1, required=True, type=FILE, metavar="FILE...")
band_option = click.option("--band", type=FROM_ZERO, nargs=2, metavar="LOW HIGH", help="Count only these Hz.")


def supply_options(required: bool) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        for name, text in (
            ("--bandwidth-hz", "The -3 dB bandwidth."),
            ("--current-ua", "The amplifier's current."),
        ):
            function = click.option(name, type=POSITIVE, required=required, help=text)(function)
        function = click.option("--supply-v", type=POSITIVE, help="Its supply, for PEF.")(function)
        return click.option("--kelvin", type=POSITIVE, default=300.0, help="For NEF. Default: 300.")(function)

    return decorate


@dataclass
class Bench:
    """Reads the part of each file that the options choose, and keeps the results for `report`."""

    labels: tuple[str, ...]
    start_s: float
    duration_s: float | None
    rate_hz: float | None

    def traces(self, path: Path, every_channel: bool = False) -> list["Trace"]:
        """The channels that were named, or else every channel or just the strongest."""
        from host_tools.measure.traces import read_traces, strongest

        reader = open_recordings([path], self.rate_hz)
        with progress(f"Reading {path.name}", reader.duration_s) as done:
            traces = _about(
                path,
                lambda: read_traces(
                    reader.info, reader.items(), self.labels, self.start_s, self.duration_s, done
                ),
            )
        say_remarks(f"{path}: {remark}" for remark in reader.remarks)
        return traces if self.labels or every_channel else [strongest(traces)]

    def each(
        self, paths: Sequence[Path], measure: Callable[["Trace"], "Measurement"], every_channel: bool = False
    ) -> dict[str, "Measurement"]:
        """One measurement for each channel of each file."""
        results: dict[str, Measurement] = {}
        for path in paths:
            for trace in self.traces(path, every_channel):
                name = f"{path}: {trace.label}" if len(paths) > 1 else trace.label
                # Labels can repeat, and no result may hide another.
                name += f" ({len(results) + 1})" if name in results else ""
                results[name] = _about(name, functools.partial(measure, trace))
                results[name].figures = {"file": str(path), "channel": trace.label} | results[name].figures
        return results

    def together(self, paths: Sequence[Path]) -> dict[str, list["Trace"]]:
        """Each channel's traces from all these files. Unless some were named, the first file chooses one."""
        first = self.traces(paths[0])
        self.labels = tuple(trace.label for trace in first)
        traces = first + [trace for path in paths[1:] for trace in self.traces(path)]
        return {label: [trace for trace in traces if trace.label == label] for label in self.labels}


def _about(subject: object, work: Callable[[], Any]) -> Any:
    try:
        return work()
    except InputError as error:
        raise InputError(f"{repr(str(subject))[1:-1]}: {error}") from error


def measurement(function: Callable[..., dict[str, "Measurement"]]) -> Callable[..., None]:
    """Adds the options for reading and reporting. The function gets a `Bench`, and returns results."""

    @click.option(
        "--channel", "labels", multiple=True, metavar="LABEL", help="Measure this channel. Repeatable."
    )
    @click.option("--start", "start_s", type=FROM_ZERO, default=0.0, metavar="S", help="Skip this long.")
    @click.option("--duration", "duration_s", type=POSITIVE, metavar="S", help="Use this long.")
    @rate_option
    @click.option("--plot", type=FILE, metavar="FILE", help="Draw it into a .png, .svg or .pdf.")
    @force_option
    @json_option
    @functools.wraps(function)
    def report(plot: Path | None, force: bool, as_json: bool, **options: Any) -> None:
        from host_tools.measure.plots import check_plot, save_plot

        if plot is not None:
            check_plot(plot, force)
        bench = Bench(*(options.pop(name) for name in ("labels", "start_s", "duration_s", "rate_hz")))
        results = function(bench, **options)
        say_remarks(f"{name}: {remark}" for name, result in results.items() for remark in result.remarks)
        rows = [result.figures | {"remarks": result.remarks} for result in results.values()]
        print_result({"results": rows}, as_json, _table(rows))
        if plot is not None:
            save_plot(plot, results)

    return report


def _table(rows: list[dict[str, Any]]) -> str:
    """One result down the page, or several across it."""

    def shown(value: Any) -> str:
        if isinstance(value, list):
            return "-".join(map(shown, value))
        return (
            "-" if value is None else f"{value:.5g}" if isinstance(value, float) else repr(str(value))[1:-1]
        )

    hidden = {"points", "remarks"} | ({"file"} if len({row.get("file") for row in rows}) == 1 else set())
    names = [name for name in rows[0] if name not in hidden]
    cells = [names, *([shown(row[name]) for name in names] for row in rows)]
    lines: Sequence[Sequence[str]] = list(zip(*cells, strict=True)) if len(rows) == 1 else cells
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


@click.group()
def command() -> None:
    """Measure a front end's noise, gain, distortion or linearity from recordings."""


@command.command()
@files_argument
@band_option
@click.option("--density-at", "spot_hz", type=POSITIVE, metavar="HZ", help="Where to read the density.")
@click.option("--gain-db", type=GAIN, default=0.0, help="Gain that the recording's scale leaves in.")
@supply_options(required=False)
@measurement
def noise(
    bench: Bench, files: tuple[Path, ...], band: Any, spot_hz: float | None, gain_db: float, **supply: Any
) -> dict[str, "Measurement"]:
    """Input-referred noise, its density, NEF and PEF, from shorted inputs."""
    from host_tools.measure.noise import efficiency, measure_noise

    if not supply["current_ua"] and (supply["supply_v"] or supply["bandwidth_hz"]):
        raise InputError("NEF and PEF need --current-ua too")

    def measure(trace: "Trace") -> "Measurement":
        result = measure_noise(trace, band, spot_hz, gain_db)
        if supply["current_ua"]:
            bandwidth_hz = supply["bandwidth_hz"] or trace.bandwidth_hz
            if not bandwidth_hz or bandwidth_hz < 0:
                raise InputError("NEF needs --bandwidth-hz, because the recording declares no band")
            result.figures["bandwidth_hz"] = bandwidth_hz
            result.figures |= efficiency(
                result.figures["noise_uv_rms"], **supply | {"bandwidth_hz": bandwidth_hz}
            )
        return result

    return bench.each(files, measure, every_channel=True)


@command.command()
@click.option("--noise-uv", type=POSITIVE, required=True, help="Input-referred noise, RMS.")
@supply_options(required=True)
@json_option
def nef(as_json: bool, **figures: Any) -> None:
    """NEF and PEF from figures that you have already."""
    from host_tools.measure.noise import efficiency

    print_result(efficiency(**figures), as_json)


@command.command()
@files_argument
@click.option("--input-uv", type=POSITIVE, required=True, help="The sine's amplitude: half its peak to peak.")
@click.option("--declared-gain-db", type=GAIN, default=0.0, help="Gain that the recording's scale takes out.")
@measurement
def response(
    bench: Bench, files: tuple[Path, ...], input_uv: float, declared_gain_db: float
) -> dict[str, "Measurement"]:
    """Gain and bandwidth, from a sweep or from single sines."""
    from host_tools.measure.response import measure_response

    results = {}
    for label, traces in bench.together(files).items():
        results[label] = _about(
            label, functools.partial(measure_response, traces, input_uv, declared_gain_db)
        )
        results[label].figures = {"channel": label} | results[label].figures
    return results


@command.command()
@click.option("--differential", type=FILE, multiple=True, required=True, help="Sines between the inputs.")
@click.option("--differential-uv", type=POSITIVE, required=True, help="Their amplitude.")
@click.option("--common", type=FILE, multiple=True, required=True, help="Sines on both inputs.")
@click.option("--common-uv", type=POSITIVE, required=True, help="Their amplitude.")
@measurement
def cmrr(
    bench: Bench,
    differential: tuple[Path, ...],
    differential_uv: float,
    common: tuple[Path, ...],
    common_uv: float,
) -> dict[str, "Measurement"]:
    """Common-mode rejection; or PSRR, if the common-mode sines were on the supply."""
    from host_tools.measure.response import measure_cmrr

    between, on_both = bench.together(differential), bench.together(common)
    results = {}
    for label, traces in between.items():
        results[label] = _about(
            label, functools.partial(measure_cmrr, traces, differential_uv, on_both[label], common_uv)
        )
        results[label].figures = {"channel": label} | results[label].figures
    return results


@command.command()
@files_argument
@band_option
@click.option("--full-scale-uv", type=POSITIVE, help="The amplitude of 0 dBFS. Default: half the range.")
@measurement
def tone(
    bench: Bench, files: tuple[Path, ...], band: Any, full_scale_uv: float | None
) -> dict[str, "Measurement"]:
    """SNR, SNDR, ENOB, SFDR and THD, from a sine in each file."""
    from host_tools.measure.tone import measure_tone

    return bench.each(files, lambda trace: measure_tone(trace, band, full_scale_uv))


@command.command()
@files_argument
@click.option(
    "--log-c", type=Number(0.01, 10), metavar="C", help="A logarithmic ADC, on an exponential ramp."
)
@measurement
def linearity(bench: Bench, files: tuple[Path, ...], log_c: float | None) -> dict[str, "Measurement"]:
    """INL and DNL, from ramps that go beyond both ends of the range."""
    from host_tools.measure.linearity import measure_linearity

    return bench.each(files, lambda trace: measure_linearity(trace, log_c))


@command.command()
@files_argument
@click.option("--load-ohm", type=POSITIVE, default=1000.0, help="The resistor. Default: 1000.")
@measurement
def charge(bench: Bench, files: tuple[Path, ...], load_ohm: float) -> dict[str, "Measurement"]:
    """Charge balance, from a stimulator's pulses across a resistor."""
    from host_tools.measure.charge import measure_charge

    return bench.each(files, lambda trace: measure_charge(trace, load_ohm))


@command.command()
@click.argument("name", default="")
@json_option
def models(name: str, as_json: bool) -> None:
    """Measure the simulator's chip models, or those whose name holds NAME, beside their papers."""
    from host_tools.measure.chip_models import CHIPS, markdown_table, measure_model

    chosen = [chip for chip in CHIPS if name.lower() in chip.lower()]
    if not chosen:
        raise InputError(f"no model is called {name!r}; there are: {'; '.join(CHIPS)}")
    results = {}
    with progress("Measuring", len(chosen)) as done:
        for chip in chosen:
            results[chip] = measure_model(CHIPS[chip])
            done(len(results))
    print_result(results, as_json, markdown_table(results))
