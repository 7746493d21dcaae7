"""The report's sections: what a study found, in words, tables and pictures."""

from collections import Counter
from itertools import islice
from typing import Any

import numpy as np

from host_tools.files.event_table import GAP_KIND
from host_tools.files.impedances import impedances_of
from host_tools.report import averages, channels, figures, sorting, spike_search
from host_tools.report.channels import TIME_BINS, ChannelSurvey
from host_tools.report.page import Section, Table, shown
from host_tools.report.study import RippleRate, Study

_MAX_LOG_ROWS = 1000
_MAX_EVENT_KINDS = 24
_MAX_DRAWN_TRAINS = 2000
_MAX_DRAWN_CHANNELS = 32
_FOLDED_FROM_ROWS = 20
_ODD_IMPEDANCE_RATIO = 5


def about(study: Study) -> list[Section]:
    makers = (_overview, _spectra, _bad_channels, _impedances, _losses, _compression)
    later = (_averages, _stimulation, _no_ripples, _spikes)
    return [section for make in (*makers, *later) if (section := make(study))]


def _table(header: list[str], rows: list[Any], name: str, total: int = 0) -> Table:
    """Long tables are folded away. `total` is the number of rows before they were cut short."""
    if total > len(rows):
        return Table(header, rows, f"The first {len(rows):,} of {total:,} {name}; neurotap events lists all")
    return Table(header, rows, f"All {len(rows):,} {name}" if len(rows) >= _FOLDED_FROM_ROWS else "")


def _bad(survey: ChannelSurvey) -> list[bool]:
    return [bool(verdict.problems) for verdict in survey.verdicts()]


def _overview(study: Study) -> Section:
    info, end = study.info, study.tally.end
    start = info.start_time and info.start_time.isoformat(" ", "seconds")
    facts = {"Start": start, "Length": f"{study.duration_s:,.2f} s"}
    facts |= {key.capitalize(): info.node.get(key) for key in ("name", "board", "firmware")}
    facts["Front end"] = info.node.get("settings", {}).get("front_end", {}).get("chip")
    facts["Detector"] = study.detect_settings.get("kind")
    if end and end.reason != "file-ended":
        facts["Ended by"] = f"{end.reason}: {end.error}" if end.error else end.reason
    section = Section("Overview", [Table([], [pair for pair in facts.items() if pair[1]])])
    section.contents.extend(f"Note: {remark}." for remark in study.part.whole.remarks)
    if info.streams:
        header = ["Stream", "Channels", "Rate (Hz)", "High-pass (Hz)", "Low-pass (Hz)", "Notch (Hz)"]
        rows = [
            [s.name, s.channels, f"{s.rate_hz:.7g}", s.highpass_hz, s.lowpass_hz, s.notch_hz]
            for s in info.streams
        ]
        section.contents.append(Table(header, rows))
    section.contents.extend(figures.traces(survey, _bad(survey)) for survey in study.surveys if survey.frames)
    kinds = {kind: n for n, (kind, _) in enumerate(study.table.counts.most_common(_MAX_EVENT_KINDS))}
    if kinds:
        counts = np.zeros((len(kinds), TIME_BINS), int)
        for row in study.table.rows(list(kinds)):
            times_s = (row.onset_s, row.onset_s + row.duration_s)
            first, last = (min(max(0, int(s / study.duration_s * TIME_BINS)), TIME_BINS - 1) for s in times_s)
            counts[kinds[row.kind], first : last + 1] += 1
        labels = [f"{kind[:18]} ({study.table.counts[kind]:,})" for kind in kinds]
        section.contents.append(figures.raster(labels, counts, study.duration_s))
    return section


def _spectra(study: Study) -> Section:
    section = Section("Spectra")
    for survey in study.surveys:
        density = survey.density
        if density is not None and density[survey.is_voltage, 1:-1].any():
            section.contents.append(figures.spectra(survey, density, _bad(survey)))
    words = "A line for each channel, the median in black, and bad channels in red."
    section.contents.append(words if section.contents else "There is too little signal for a spectrum.")
    return section


def _bad_channels(study: Study) -> Section:
    if not any(verdict.unit == "µV" for verdict in study.verdicts):
        return Section("Bad channels", ["The recording holds no samples of a voltage."])
    header = ["Channel", "Problems", "Unit", "Mean", "RMS", "Mains RMS", "Flat (%)", "Clipped (%)"]
    rows = [
        [v.label, v.problems, v.unit, v.mean, v.rms, v.mains_rms, 100 * v.flat_share, 100 * v.clipped_share]
        for v in study.verdicts
    ]
    bad = [row for row in rows if row[1]]
    problems = Counter(problem for verdict in study.verdicts for problem in verdict.problems)
    kinds = ": " + ", ".join(f"{count} {problem}" for problem, count in problems.items()) if bad else ""
    section = Section("Bad channels", [f"{len(bad) or 'None'} of {len(rows)} channels look bad{kinds}."])
    section.contents.extend([_table(header, bad, "bad channels")] if bad else [])
    section.contents.append(
        f"A channel is flat if it stands still for {channels.FLAT_SHARE:.0%} of the time, or has"
        f" 1/{channels.QUIET_RATIO} of the median RMS; it is noisy at {channels.NOISY_RATIO} times that."
        f" It is clipped if {channels.CLIPPED_SHARE:.1%} of its samples sit at a limit. Mains counts if it"
        f" makes a peak with {channels.MAINS_SHARE:.0%} of the power or {channels.MAINS_UV} µV RMS."
    )
    section.contents.append(Table(header, rows, "The figures of every channel"))
    return section


def _impedances(study: Study) -> Section:
    measured = {label: value for label, value in impedances_of(study.info).items() if value.ohms > 0}
    if not measured:
        return Section("Impedances", ["None are stored. `neurotap impedance NODE` measures them beforehand."])
    kilohms = np.array([value.ohms / 1000 for value in measured.values()])
    is_odd = (np.abs(np.log(kilohms / np.median(kilohms))) > np.log(_ODD_IMPEDANCE_RATIO)).tolist()
    rows = [[label, value.ohms / 1000, value.phase_degrees] for label, value in measured.items()]
    return Section(
        "Impedances",
        [
            f"The median is {shown(float(np.median(kilohms)))} kΩ. Electrodes in red are more than"
            f" {_ODD_IMPEDANCE_RATIO} times above or below it, and may be open or shorted.",
            figures.bars(list(measured), kilohms.tolist(), is_odd, "kΩ", log=True),
            _table(["Electrode", "Magnitude (kΩ)", "Phase (°)"], rows, "electrodes"),
        ],
    )


def _losses(study: Study) -> Section:
    tally, table = study.tally, study.table
    share = tally.lost_frames / (sum(tally.frames) or 1)
    words = f"{tally.lost_frames:,} frames were lost, {share:.3%} of all." if share else "No sample was lost."
    section = Section("Losses", [words])
    if lost_events := sum(row.fields.get("count", 0) for row in table.rows(["events-lost"])):
        section.contents.append(f"{lost_events:,} events were lost.")
    counts: Counter[str] = Counter()
    seconds: dict[str, float] = {}
    for row in table.rows([GAP_KIND]):
        cause = str(row.fields.get("cause"))
        counts[cause] += 1
        seconds[cause] = seconds.get(cause, 0) + row.duration_s
    if counts:
        totals = [[cause, count, tally.gap_frames[cause], seconds[cause]] for cause, count in counts.items()]
        gaps = [
            [f"{row.onset_s:.3f}", row.duration_s, *map(row.fields.get, ("samples", "cause", "stream"))]
            for row in islice(table.rows([GAP_KIND]), _MAX_LOG_ROWS)
        ]
        section.contents.append(Table(["Cause", "Gaps", "Frames", "Seconds"], totals))
        header = ["Onset (s)", "Seconds", "Frames", "Cause", "Stream"]
        section.contents.append(_table(header, gaps, "gaps", counts.total()))
    return section


def _compression(study: Study) -> Section:
    part = study.part
    section = Section("Compression")
    if part.path.suffix.lower() != ".ntap":
        section.contents.append("This format is not compressed; only .ntap keeps the node's packets.")
    else:
        size_bytes, samples = part.path.stat().st_size, study.tally.samples
        words = f"The file takes {shown(size_bytes / 1e6)} MB"
        if part.reader is not part.whole:
            words += " for all its nodes"
            samples = round(
                part.whole.duration_s * sum(s.rate_hz * s.channels for s in part.whole.info.streams)
            )
        elif study.watched_labels and not any(survey.is_voltage.any() for survey in study.surveys):
            words += " for the spikes of a signal that stayed on the node"
            samples = round(study.duration_s * (study.waveform_rate_hz or 0) * len(study.watched_labels))
        if samples:
            bits = 8 * size_bytes / samples
            words += (
                f": {bits:.2f} bits per sample with all overhead, against 16 (a ratio of {16 / bits:.2f})"
            )
        section.contents.append(f"{words}.")
    rows = [
        [survey.stream.name, survey.stream.codec, error, error * float(np.abs(survey.steps).max())]
        for survey in study.surveys
        if (error := survey.stream.max_error) or part.path.suffix.lower() == ".ntap"
    ]
    if rows:
        section.contents.append(
            Table(["Stream", "Codec", "Largest error (counts)", "Largest error (µV)"], rows)
        )
    return section


def _averages(study: Study) -> Section:
    if not study.averages:
        return Section(
            "Event-locked averages", ["No kind of event has two whole stretches of signal around it."]
        )
    words = (
        f"The commonest events, up to {averages.MAX_KINDS} kinds and {averages.MAX_EPOCHS:,} of each, without"
        " those near a gap. The mean before the event is subtracted."
    )
    return Section("Event-locked averages", [figures.event_averages(study.averages), words])


def _stimulation(study: Study) -> Section:
    table = study.table
    kinds = [kind for kind in table.counts if kind.startswith("stim-")]
    if not kinds:
        return Section("Stimulation log", ["The recording holds no stimulation events."])
    totals: dict[bool, list[Any]] = {}
    drawn = []
    stride = 1 + table.counts["stim-train"] // _MAX_DRAWN_TRAINS
    for number, row in enumerate(table.rows(["stim-train"])):
        is_sham = bool(row.fields.get("sham"))
        total = totals.setdefault(is_sham, ["sham" if is_sham else "delivered", 0, 0, 0.0])
        total[1] += 1
        total[2] += row.fields.get("pulses", 0)
        total[3] += 0 if is_sham else row.fields.get("charge_nc", 0) / 1000
        if number % stride == 0 and (amplitude_ua := np.max(row.fields.get("amplitude_ua") or 0)):
            drawn.append((row.onset_s, row.duration_s, amplitude_ua, is_sham))
    section = Section("Stimulation log")
    header = ["", "Trains", "Pulses", "Charge (µC)"]
    section.contents.append(Table(header, list(totals.values())) if totals else "No train was delivered.")
    if drawn:
        section.contents.append(figures.stimulation(np.array(drawn, float), study.duration_s))
    log = [
        [
            f"{row.onset_s:.3f}",
            row.kind,
            row.duration_s or None,
            "; ".join(f"{k}: {shown(v)}" for k, v in row.fields.items() if not k.endswith("_index")),
        ]
        for row in islice(table.rows(kinds), _MAX_LOG_ROWS)
    ]
    count = sum(table.counts[kind] for kind in kinds)
    section.contents.append(_table(["Onset (s)", "Event", "Seconds", "Details"], log, "entries", count))
    return section


def _no_ripples(study: Study) -> Section | None:
    if study.ripple_rates():
        return None
    words = (
        "This recording has no fast-ripple events to rank its channels by. At 2 kHz or more,"
        " `neurotap replay FILE --set detect.kind=fast-ripple -o ripples.ntap` finds them."
    )
    return Section("Fast ripples", [words])


def ripple_ranking(rates: list[RippleRate]) -> Section:
    """`rates` are those of all recordings, highest first."""
    several = len({rate.recording for rate in rates}) > 1
    top = rates[:64]
    labels = [f"{rate.channel} ({rate.recording})" if several else rate.channel for rate in top]
    total = sum(rate.per_minute for rate in rates)
    if not total:
        return Section("Fast-ripple ranking", [f"None of the {len(rates)} channels had a fast ripple."])
    rows = [
        [rank, r.channel, r.recording, r.per_minute, r.events, r.minutes, r.problems]
        for rank, r in enumerate(rates, 1)
    ]
    header = ["Rank", "Channel", "Recording", "Per minute", "Events", "Minutes", "Problems"]
    words = (
        f"{labels[0]} leads with {shown(top[0].per_minute)} a minute, {top[0].per_minute / total:.0%} of all."
        " A high rate can point at a seizure focus. Artifacts raise it too, so bad channels are red."
    )
    doubtful = [bool(rate.problems) for rate in top]
    picture = figures.bars(labels, [rate.per_minute for rate in top], doubtful, "Per minute", log=False)
    section = Section("Fast-ripple ranking", [words, picture, Table(header, rows[:10])])
    section.contents.extend([Table(header, rows, "All channels")] if len(rows) > 10 else [])
    return section


def _spikes(study: Study) -> Section | None:
    found = study.sorted_spikes
    if not found and not study.searched_for_spikes:
        return None
    section = Section("Spikes")
    source = "by the node"
    if study.searched_for_spikes:
        low_hz, high_hz = spike_search.BAND_HZ
        deviations = spike_search.THRESHOLD_DEVIATIONS
        source = f"by this report, beyond {deviations} noise deviations in {low_hz}-{high_hz} Hz"
    spikes = sum(channel.spikes for channel in found.values())
    section.contents.append(f"{spikes:,} spikes on {len(found)} channels were found {source}.")
    if not found:
        return section
    with_units = [(label, channel) for label, channel in found.items() if channel.units]
    if with_units:
        clearest = sorted(with_units, key=lambda pair: -np.ptp(pair[1].units[0].template))[
            :_MAX_DRAWN_CHANNELS
        ]
        section.contents.append(
            "Each channel's waveforms are clustered by their principal components (PCA), and every spike is"
            " matched to the nearest cluster's template; grey ones fit none. This is a first look: a neuron"
            " that several channels see counts on each. SNR is the template's height over twice the deviation"
            f" of its spikes from it. At most {_MAX_DRAWN_CHANNELS} channels are drawn, by size of unit."
        )
        section.contents.append(
            figures.units([p for p in with_units if p in clearest], study.waveform_rate_hz)
        )
    named = [
        (label, str(name), unit)
        for label, channel in found.items()
        for name, unit in [*enumerate(channel.units, 1), ("unsorted", channel.unsorted)]
        if unit.spikes
    ]
    labels = [f"{label[:18]} {name}" for label, name, _ in named]
    section.contents.append("Raster:")
    section.contents.append(figures.raster(labels, np.array([u.raster for *_, u in named]), study.duration_s))
    header = ["Channel", "Unit", "Spikes", "Rate (Hz)", "Height (µV)", "SNR"]
    header.append(f"Intervals under {1000 * sorting.REFRACTORY_S:g} ms (%)")
    rows = [
        [
            *(label, name, unit.spikes, unit.spikes / study.duration_s),
            float(np.ptp(unit.template)) if len(unit.template) else None,
            *(unit.snr, 100 * unit.too_close / unit.spikes),
        ]
        for label, name, unit in named
    ]
    section.contents.append(Table(header, rows))
    return section
