"""Settings as users give them: a TOML file, and `section.key=value` assignments."""

import os
import re
import tomllib
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from host_tools.errors import InputError

Settings = dict[str, Any]

FILE_VERSION = 1
_MAX_FILE_BYTES = 1 << 20
_TYPOGRAPHIC = str.maketrans({"“": '"', "”": '"', "„": '"', "‘": "'", "’": "'", "−": "-", "\xa0": " "})


def load_settings(config_path: str | os.PathLike[str] | None, assignments: Iterable[str] = ()) -> Settings:
    """The file's settings with the assignments on top. Values are checked later, against a node."""
    settings = {} if config_path is None else _read_file(Path(config_path))
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        section, _, key = name.strip().lower().partition(".")
        value = _value_of(text.strip(), keeps_text=key in ("name", "ssid", "password"))
        if equals and section and key:
            settings[section] = (settings.get(section) or {}) | {key: value}
        elif equals and section and value is None:
            settings[section] = None
        elif equals and section and value in (True, "on"):
            settings[section] = settings.get(section) or {}
        else:
            raise InputError(f"--set takes section.key=value, as in front_end.rate_hz=1000, not {name!r}")
    return settings


def installed_files(settings: Settings, board_name: str, frozen: bool = False) -> dict[str, bytes]:
    """The settings file for a board, once a simulation of that board has accepted it."""
    from host_tools.simulator.node import SimulatedNode

    with SimulatedNode(settings, board=board_name, frozen=frozen) as node:
        return dict(node.hardware.files)


def _value_of(text: str, keeps_text: bool) -> Any:
    """As in TOML, but a word needs no quotes, a list no brackets, and `off` takes a setting away."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    if keeps_text:
        return value if isinstance(value, str) else text
    if value is not text:
        return value
    if "," in text or text.startswith("["):
        return [_value_of(part.strip(), False) for part in text.strip("[]").split(",") if part.strip()]
    if re.fullmatch(r"[+-]?(\d+\.|\.\d+)", text):
        return float(text)
    return {"off": None, "none": None, "": None, "true": True, "false": False}.get(text.lower(), text)


def _read_file(path: Path) -> Settings:
    from host_tools.text import begins_in_code_page, read_text

    try:
        if path.stat().st_size > _MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than {_MAX_FILE_BYTES} bytes, so it is no settings file")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error
    if begins_in_code_page(path):
        warnings.warn(f"{path} is not UTF-8, and is read as Windows-1252; check its names", stacklevel=3)
    content = _lower_keys(_parse(read_text(path), path), path)
    if not content:
        raise InputError(f"{path} holds no settings")
    version = content.pop("version", FILE_VERSION)
    if version != FILE_VERSION:
        raise InputError(f"{path} has version {version}, and this neurotap reads version {FILE_VERSION}")
    for section, values in content.items():
        if not isinstance(values, dict):
            raise InputError(f"{path}: {section} must stand under a section heading, such as [front_end]")
        content[section] = _lower_keys(values, path)
        for key, value in content[section].items():
            # A file that the settings name is looked for beside them first.
            if key in ("montage", "weights") and isinstance(value, str) and (path.parent / value).is_file():
                content[section][key] = str(path.parent / value)
    return content


def _parse(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        fault = str(error)
    except RecursionError:
        fault = "it is nested too deeply"
    try:
        return tomllib.loads(text.translate(_TYPOGRAPHIC))
    except (tomllib.TOMLDecodeError, RecursionError):
        pass
    found = re.search(r"line (\d+)", fault)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    # The line is not quoted, since it may hold a password.
    if re.search(r"=\s*-?\d+,\d", line):
        fault += "; write numbers with a decimal point"
    elif "\\" in line:
        fault += "; put a path with backslashes in 'single quotes'"
    elif re.search(r"=\s*[^\W\d]", line):
        fault += '; put text in "quotes", and write true and false in lower case'
    elif line and "=" not in line and "[" not in line:
        fault += "; a setting is key = value, and a title or comment starts with #"
    raise InputError(f"{path} is not valid TOML: {fault}")


def _lower_keys(table: dict[str, Any], path: Path) -> dict[str, Any]:
    lowered = {key.strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"{path} gives a name twice, in different letter case, among {', '.join(table)}")
    return lowered
