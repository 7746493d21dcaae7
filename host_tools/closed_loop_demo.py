"""The same seizure in the simulated tissue, once under sham and once under responsive stimulation."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from host_tools.design import Settings, overlay
from host_tools.errors import NeurotapError
from host_tools.files import check_output, open_reader
from host_tools.model import Block, Event
from host_tools.recording.replaying import run_into_files
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.tissue import Tissue

DURATION_S = 45
_ONSET_S = 18.0
_BARS = " .:-=+*#"
_SETTINGS: Settings = {
    "node": {"name": "demo"},
    "front_end": {"chip": "rhs2116", "channels": 4, "rate_hz": 1000},
    "detect": {"kind": "seizure"},
    "stim": {
        "device": "rhs2116",
        "controller": "responsive",
        "amplitude_ua": 80,
        "phase_us": 200,
        "rate_hz": 125,
        "train_s": 1,
        "electrode_area_mm2": 0.1,
    },
}


def run(
    out_folder: Path,
    force: bool = False,
    settings: Settings | None = None,
    on_progress: Callable[[float], object] = lambda done_s: None,
) -> dict[str, Any]:
    """Records both runs into files. `on_progress` counts to twice DURATION_S, and `text` is for people."""
    paths = {
        name: [out_folder / f"{name}{suffix}" for suffix in (".ntap", ".edf")]
        for name in ("closed-loop", "sham")
    }
    files = [path for both in paths.values() for path in both]
    out_folder.mkdir(parents=True, exist_ok=True)
    for path in files:
        check_output(path, force, False)
    given = overlay(_SETTINGS, settings or {})
    sham, sham_rows = _trial(given, True, paths["sham"], on_progress)
    real, real_rows = _trial(given, False, paths["closed-loop"], lambda s: on_progress(DURATION_S + s))
    lines = [f"A seizure begins at {_ONSET_S:g} s in a model of tissue. Each column is a second.", ""]
    for title, result, rows in (("Sham", sham, sham_rows), ("Stimulation", real, real_rows)):
        lines.append(
            f"{title}: detected after {result['detected_after_s']} s, over after {result['seizure_s']} s; "
            f"{result['trains']} train(s), {result['charge_uc']:g} µC"
        )
        lines += [*rows, ""]
    return {
        "stimulation": real,
        "sham": sham,
        "files": [str(path) for path in files],
        "text": "\n".join(lines),
    }


def _trial(
    settings: Settings, sham: bool, paths: list[Path], on_progress: Callable[[float], object]
) -> tuple[dict[str, Any], list[str]]:
    tissue = Tissue(first_seizure_s=_ONSET_S)
    with SimulatedNode(overlay(settings, {"stim": {"sham": sham}}), source=tissue, board="pico") as node:
        run_into_files(node, paths, DURATION_S, True, on_progress, arm=True)
        charge_nc = node.models["stim"].monitor.cathodic_nc
    reader = open_reader(paths[0])
    items = list(reader.items())
    events = [item for item in items if isinstance(item, Event)]
    detections, trains = (
        [each for each in events if each.kind == kind] for kind in ("seizure", "stim-train")
    )
    if not detections:
        raise NeurotapError("with these settings the node did not detect the seizure")
    start_s, end_s = tissue.seizures_s[0]
    result = {
        "detected_after_s": round(float(detections[0].onset_s) - start_s, 1),
        "seizure_s": round(end_s - start_s, 1),
        "trains": len(trains),
        "charge_uc": round(charge_nc / 1000, 3),
    }
    signal = np.concatenate(
        [item.samples[:, 0] for item in items if isinstance(item, Block) and not item.stream]
    )
    # The median leaves out the artifacts.
    sizes = np.array(
        [np.median(np.abs(part - np.median(part))) for part in np.array_split(signal, DURATION_S)]
    )
    levels = np.rint((len(_BARS) - 1) * sizes / sizes.max()).astype(int)
    seconds = {int(train.onset_s + train.duration_s / 2) for train in trains}
    rows = [
        "  signal |" + "".join(_BARS[level] for level in levels) + "|",
        "  trains |" + "".join("^" if second in seconds else " " for second in range(DURATION_S)) + "|",
    ]
    return result, rows
