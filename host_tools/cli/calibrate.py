"""`neurotap calibrate`."""

import json
from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import force_option, json_option, print_result, progress, say, settings_options
from host_tools.cli.reading import open_recordings, rate_option, say_remarks
from host_tools.errors import InputError

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("file", type=_PATH)
@click.option("-o", "--output", type=_PATH, required=True, metavar="FILE", help="The settings file to write.")
@click.option("--label", default="seiz", show_default=True, help="What the seizures' annotations contain.")
@click.option("--decode", multiple=True, metavar="LABEL", help="A channel for the linear decoder to predict.")
@click.option("--targets", type=_PATH, metavar="FILE", help="Holds those channels, from the same moment on.")
@click.option("--history", type=click.IntRange(1, 64), metavar="BINS", help="How far back the decoder looks.")
@rate_option
@settings_options
@force_option
@json_option
def command(
    file: Path,
    output: Path,
    label: str,
    decode: tuple[str, ...],
    targets: Path | None,
    history: int | None,
    rate_hz: float | None,
    settings: dict[str, Any],
    force: bool,
    as_json: bool,
) -> None:
    """Fit a detector to a recording, and write the settings.

    With detect.kind=spike it sets each channel's level, and with --decode or --targets it also trains
    the linear decoder. With detect.kind=seizure it fits the detector to the annotated seizures.
    """
    from host_tools.calibration import decoder, levels, seizure
    from host_tools.calibration.trial import Trial
    from host_tools.design import checked, overlay
    from host_tools.files import check_destination

    check_destination(output, force)
    if any(path and path.exists() and output.exists() and path.samefile(output) for path in (file, targets)):
        raise InputError(f"{output} cannot be both a recording and the output")
    reader, decodes = open_recordings([file], rate_hz), bool(decode or targets)
    if not reader.info.streams:
        raise InputError(f"{file} holds no signal")
    recorded_with = reader.info.node.get("settings", {}).get("detect", {"kind": "spike"} if decodes else {})
    trial = Trial(reader, checked(overlay({"detect": recorded_with}, settings)))
    kind = trial.settings.get("detect", {}).get("kind")
    if kind not in (("spike",) if decodes else ("spike", "seizure")):
        raise InputError(
            "a decoder needs detect.kind=spike"
            if decodes
            else "give --set detect.kind=spike or --set detect.kind=seizure; the others adapt by themselves"
        )
    behaviour = open_recordings([targets]) if targets else reader
    with progress("Calibrating", None):
        if decodes:
            fitted, report = decoder.fit(trial, behaviour, decode, history)
            fitted["send"] = settings.get("detect", {}).get("send", "decoder")
        else:
            fitted, report = levels.fit(trial) if kind == "spike" else seizure.fit(trial, label)
    calibrated = trial.with_detect(fitted).settings
    # Like the file that it came from, this may hold the WiFi password.
    output.touch(0o600 if "wifi" in calibrated else 0o666)
    output.write_text(_as_toml(calibrated), encoding="utf-8")
    say_remarks([*reader.remarks, *report.pop("remarks")])
    shown = {key: value for key, value in fitted.items() if as_json or key != "decoder_weights"}
    print_result({"detect": shown} | report, as_json)
    say(f"Wrote {output}; use it with --config")


def _as_toml(settings: dict[str, Any]) -> str:
    from host_tools.settings import FILE_VERSION

    lines = [f"version = {FILE_VERSION}"]
    for section, values in settings.items():
        # Numbers, text, truth values and lists are spelled in TOML as in JSON.
        lines += [
            "",
            f"[{section}]",
            *(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in values.items()),
        ]
    return "\n".join(lines) + "\n"
