"""CPU time and peak memory of `export` and `report` on a long recording of 64 channels at 1 kHz.

Run from the checkout, on Linux or macOS: python -m benchmarks.files --minutes 6
"""

import os
import subprocess
import sys
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from tempfile import TemporaryDirectory

import click

CHANNELS = 64
RATE_HZ = 1000
COMMANDS = (
    "export a.ntap a.edf",
    "export a.ntap a.bdf",
    "export a.ntap a.nwb",
    "export a.ntap a.rhd",
    "export a.ntap set --bids",
    "export a.ntap a.npz",
    "export a.ntap a.csv",
    "export a.edf b.npz",
    "export a.bdf b.npz",
    "export a.rhd b.npz",
    "export a.csv b.npz",
    "events a.ntap",
    "report a.ntap -o a.html",
)


def write_recording(path: Path, seconds: int) -> None:
    """Noise with five markers a second, and a gap of a second in every minute."""
    import numpy as np

    from host_tools.files import open_writer
    from host_tools.files.fitting import described
    from host_tools.model import Block, End, Event, Gap, RecordingInfo

    stream = described(Fraction(RATE_HZ), [f"ch{n}" for n in range(CHANNELS)], ["uV"] * CHANNELS, 0.195)
    writer = open_writer(path, RecordingInfo((stream,), datetime.now(UTC)))
    random = np.random.default_rng(0)
    for second in range(seconds):
        for fifth in range(5):
            writer.write(Event("marker", second + Fraction(fifth, 5), fields={"text": f"stimulus {fifth}"}))
        if second % 60 == 30:
            writer.write(Gap(0, second * RATE_HZ, RATE_HZ, "link"))
        else:
            writer.write(Block(0, second * RATE_HZ, random.integers(-99, 99, (RATE_HZ, CHANNELS), np.int16)))
    writer.write(End("stopped"))
    writer.close()


def measure(arguments: list[str], folder: str) -> tuple[float, float]:
    """CPU seconds and peak resident megabytes of a Python process."""
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[1])}
    process = subprocess.Popen(
        [sys.executable, *arguments], cwd=folder, env=environment, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise click.ClickException(f"{' '.join(arguments)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


@click.command()
@click.option("--minutes", default=6, show_default=True)
@click.option("--only", default="", help="Run the commands that contain this text.")
def main(minutes: int, only: str) -> None:
    with TemporaryDirectory() as folder:
        # In a process of its own, because a child inherits its parent's peak memory.
        script = f"import benchmarks.files as b; b.write_recording(b.Path('a.ntap'), {60 * minutes})"
        measure(["-c", script], folder)
        for command in (command for command in COMMANDS if only in command):
            cpu_s, peak_mb = measure(["-m", "host_tools", *command.split()], folder)
            click.echo(f"{command:28} {cpu_s:6.1f} s {peak_mb:5.0f} MB")
            Path(folder, "b.npz").unlink(missing_ok=True)


if __name__ == "__main__":
    main()
