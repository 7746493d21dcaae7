"""The detectors' accuracy with default settings: for the tests, and for benchmarks/detector_accuracy.py."""

import csv

import numpy as np
from scipy import signal

from host_tools.calibration import levels
from host_tools.calibration.trial import Trial
from tests.support.recordings import read
from tests.support.replays import ArrayReader, indices, replay, shared_recording

BONN_SEGMENT_FRAMES = 4097
ZURICH = "hfo-zurich/sub-01_task-interictalsleep_run-01_"
ZURICH_RATE = 2000
# The step of an Intan chip, to which the floating-point recording is rounded.
STEP_UV = 0.195
GENERATOR_NOISE_UV = 5


def matched(wanted, found, tolerance):
    """How many of `wanted` have one of `found` of their own within the tolerance."""
    wanted, found, count, at = np.sort(wanted), np.sort(found), 0, 0
    for index in wanted:
        while at < len(found) and found[at] < index - tolerance:
            at += 1
        if at < len(found) and found[at] <= index + tolerance:
            count, at = count + 1, at + 1
    return count


def bonn_seizures(shared, **settings):
    recording = read(shared / "seizures-bonn.edf")
    samples, rate = recording.samples[0], recording.info.streams[0].rate
    marked = {round(event.onset_s * rate / BONN_SEGMENT_FRAMES) for event in recording.events}
    onsets = indices(replay(samples, rate, detect={"kind": "seizure"} | settings), "seizure")
    segments, frames = np.divmod(onsets, BONN_SEGMENT_FRAMES)
    return {
        "seizures": len(marked),
        "found_within_5_s": len(marked & set(segments[frames <= 5 * rate])),
        "quiet_segments": len(samples) // BONN_SEGMENT_FRAMES - len(marked),
        "quiet_segments_with_an_onset": len(set(segments) - marked),
    }


def scalp_seizure(shared):
    recording = read(shared / "seizure-scalp.edf")
    result = replay(recording.samples[0], recording.info.streams[0].rate, detect={"kind": "seizure"})
    return {
        "label_s": float(recording.events[0].onset_s),
        "onsets_s": [float(event.onset_s) for event in result.events if event.kind == "seizure"],
    }


def beta_correlations(shared):
    samples, rate = shared_recording(shared / "parkinson-lfp.edf")
    pairs = [[0, 1], [1, 2], [0, 2]]
    result = replay(samples, rate, filter={"bipolar": pairs}, detect={"kind": "beta", "send": "envelope"})
    stream, envelopes = result.info.streams[0], result.samples()
    times_s = np.arange(len(envelopes)) / stream.rate_hz - stream.delay_s
    band = signal.butter(4, (13, 30), "bandpass", fs=float(rate), output="sos")
    correlations = []
    for (plus, minus), envelope in zip(pairs, envelopes.T, strict=True):
        wanted = np.abs(signal.hilbert(signal.sosfiltfilt(band, samples[:, plus] - samples[:, minus] * 1.0)))
        wanted = np.interp(times_s, np.arange(len(wanted)) / float(rate), wanted)
        correlations.append(float(np.corrcoef(wanted[times_s > 0], envelope[times_s > 0])[0, 1]))
    return correlations


def _zurich(shared):
    with open(shared / (ZURICH + "channels.tsv"), encoding="utf-8-sig") as table:
        labels = [row["name"] for row in csv.DictReader(table, delimiter="\t")]
    microvolts = np.fromfile(shared / (ZURICH + "ieeg.eeg"), "<f4").reshape(-1, len(labels)) * 0.1
    return microvolts.astype(float), labels


def _neighbours(labels):
    """Adjacent contacts of one electrode, by the name that the data set's marks give them."""
    return {
        f"{label}-{int(label[-1]) + 1}": (column, labels.index(following))
        for column, label in enumerate(labels)
        if (following := f"{label[:-1]}{int(label[-1]) + 1}") in labels
    }


def burst(random, band_rms, rate=ZURICH_RATE, low_hz=250, high_hz=500):
    """6 to 10 cycles, anywhere in the band, whose amplitude (not RMS) is 4 times the band's RMS."""
    frequency_hz, cycles = random.uniform(low_hz, high_hz), random.integers(6, 11)
    times_s = np.arange(round(cycles / frequency_hz * rate)) / rate
    return 4 * band_rms * np.sin(2 * np.pi * frequency_hz * times_s + random.uniform(0, 2 * np.pi))


def transient(random, band_rms, rate=ZURICH_RATE):
    """One of six sharp shapes, which rings the band to between 4 and 40 times its RMS."""
    times_ms = np.arange(-round(0.05 * rate), round(0.1 * rate)) * 1000 / rate
    narrow_ms, wide_ms = random.uniform(0.3, 1.5), random.uniform(1, 8)
    shape = [
        times_ms == 0,
        np.exp(-0.5 * (times_ms / narrow_ms) ** 2),
        times_ms * np.exp(-0.5 * (times_ms / narrow_ms) ** 2),
        (times_ms >= 0) * np.exp(-np.abs(times_ms) / wide_ms),
        np.maximum(0, 1 - np.abs(times_ms) / wide_ms),
        np.abs(times_ms) < wide_ms / 2,
    ][random.integers(6)] * random.choice([-1.0, 1.0])
    ringing = signal.sosfiltfilt(signal.butter(4, (250, 500), "bandpass", fs=rate, output="sos"), shape)
    return shape / np.abs(ringing).max() * band_rms * 4 * 10 ** random.uniform(0, 1)


def fast_ripples(shared, bipolar, seed=0):
    background, labels = _zurich(shared)
    if bipolar:
        plus, minus = np.array(list(_neighbours(labels).values())).T
        background = background[:, plus] - background[:, minus]
    band = signal.butter(4, (250, 500), "bandpass", fs=ZURICH_RATE, output="sos")
    band_rms = signal.sosfiltfilt(band, background, axis=0).std(axis=0)
    random = np.random.default_rng(seed)

    def detections(microvolts):
        result = replay(microvolts / STEP_UV, ZURICH_RATE, detect={"kind": "fast-ripple"})
        return [indices(result, "fast-ripple", label) for label in result.info.streams[0].labels]

    def share_reported(make):
        samples, starts = background.copy(), []
        for channel, rms in enumerate(band_rms):
            starts.append(np.arange(1000, 9300, 700) + random.integers(0, 300, 12))
            for start in starts[-1]:
                added = make(random, rms)
                samples[start : start + len(added), channel] += added
        pairs = zip(starts, detections(samples), strict=True)
        return sum(matched(wanted + 100, found, 100) for wanted, found in pairs) / np.size(starts)

    return {
        "recall": share_reported(burst),
        "transients_reported": share_reported(transient),
        "events_per_channel_minute_without": 12 * np.mean([len(found) for found in detections(background)]),
    }


def zurich_marks(shared, kind, **band):
    """Agreement with the data set's marks of this kind, "fr" or "ripple"."""
    microvolts, labels = _zurich(shared)
    pairs = _neighbours(labels)
    result = replay(
        microvolts / STEP_UV,
        ZURICH_RATE,
        filter={"bipolar": [list(pair) for pair in pairs.values()]},
        detect={"kind": "fast-ripple"} | band,
    )
    found = {
        name: indices(result, "fast-ripple", label) / ZURICH_RATE
        for name, label in zip(pairs, result.info.streams[0].labels, strict=True)
    }
    marks = agreed = 0
    with open(shared / (ZURICH + "events.tsv"), encoding="utf-8-sig") as table:
        for row in csv.DictReader(table, delimiter="\t"):
            marked_kind, _, name = row["trial_type"].partition("_")
            if marked_kind in (kind, "frandr"):
                after_s = found[name] - float(row["onset"])
                marks += 1
                agreed += bool(((after_s >= 0) & (after_s <= float(row["duration"]) + 0.06)).any())
    return {"marks": marks, "marks_found": agreed, "events": sum(map(len, found.values()))}


def generated_spikes(seed, units=10, rate=25_000, duration_s=10):
    """Recall counts units of 8 deviations or more, on their best channels. Precision counts every event."""
    from spikeinterface.core import generate_ground_truth_recording

    recording, sorting = generate_ground_truth_recording([duration_s], rate, num_units=units, seed=seed)
    result = replay(recording.get_traces() / STEP_UV, rate, detect={"kind": "spike"})
    found = [indices(result, "spike", label) for label in result.info.streams[0].labels]
    tolerance, every_spike = 0.0004 * rate, sorting.to_spike_vector()["sample_index"]
    hits = wanted = 0
    for unit, template in zip(sorting.unit_ids, recording.templates, strict=True):
        if -template.min() >= 8 * GENERATOR_NOISE_UV:
            train = sorting.get_unit_spike_train(unit)
            hits += matched(train, found[template.min(axis=0).argmin()], tolerance)
            wanted += len(train)
    true_events = sum(matched(each, every_spike, tolerance) for each in found)
    return {"precision": true_events / sum(map(len, found)), "recall": hits / wanted}


def spike_agreement(path, calibrated):
    """Against `detect_peaks` behind `bandpass_filter`, both at 300-6000 Hz, 5 deviations and 0.5 ms."""
    from spikeinterface.core import NumpyRecording
    from spikeinterface.preprocessing import bandpass_filter
    from spikeinterface.sortingcomponents.peak_detection import detect_peaks

    samples, rate = shared_recording(path)
    recording = NumpyRecording(samples.astype(np.float32), float(rate))
    recording.set_dummy_probe_from_locations(np.arange(2 * samples.shape[1]).reshape(-1, 2) * 100.0)
    filtered = bandpass_filter(recording)
    noise = np.median(np.abs(filtered.get_traces()), axis=0) / 0.6745
    peaks = detect_peaks(
        filtered,
        "by_channel",
        {"noise_levels": noise, "exclude_sweep_ms": 0.5},
        job_kwargs={"progress_bar": False, "n_jobs": 1},
    )
    detect = {"kind": "spike"}
    if calibrated:
        detect |= levels.fit(Trial(ArrayReader(samples, rate), {"detect": detect}))[0]
    result = replay(samples, rate, detect=detect)
    hits = sum(
        matched(
            peaks["sample_index"][peaks["channel_index"] == column],
            indices(result, "spike", label),
            4e-4 * rate,
        )
        for column, label in enumerate(result.info.streams[0].labels)
    )
    return {"theirs": len(peaks), "of_theirs": hits / len(peaks), "of_ours": hits / len(result.events)}
