"""The accuracy table of docs/detectors.md.

Run from the checkout: python -m benchmarks.detector_accuracy FOLDER_OF_PUBLIC_RECORDINGS
"""

import sys
from pathlib import Path

from tests.support import accuracy


def main(folder: str) -> None:
    data = Path(folder)
    print("seizure, Bonn:", accuracy.bonn_seizures(data))
    print("seizure, scalp:", accuracy.scalp_seizure(data))
    for seed in range(3):
        print(f"spike, generated with seed {seed}:", accuracy.generated_spikes(seed))
    for name in ("spikes-16ch.edf", "spikes-tetrode.edf"):
        for calibrated in (True, False):
            levels = "calibrated" if calibrated else "automatic"
            print(f"spike, {name}, {levels}:", accuracy.spike_agreement(data / name, calibrated))
    for bipolar in (False, True):
        print(
            f"fast-ripple, {'bipolar' if bipolar else 'as recorded'}:", accuracy.fast_ripples(data, bipolar)
        )
    print("fast-ripple, the data set's fast ripples:", accuracy.zurich_marks(data, "fr"))
    print("fast-ripple, its ripples:", accuracy.zurich_marks(data, "ripple", low_hz=80, high_hz=250))
    print("beta:", accuracy.beta_correlations(data))


if __name__ == "__main__":
    main(*sys.argv[1:])
