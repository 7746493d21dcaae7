"""Turns what a user asks for into what a node is sent: checked settings, and tables for its parts.

A module here is named after a section of the settings. Its `design(settings, stream)` returns the
part's tables, and its `expand(values)` rewrites what the user gave, such as a file's name.
"""

import difflib
import json
from collections.abc import Callable, Iterable
from typing import Any

from host_tools.errors import InputError, refusing
from host_tools.model import StreamInfo
from host_tools.plugins import optional_module
from host_tools.simulator import node_module

Settings = dict[str, dict[str, Any]]


def overlay(below: Settings, above: Settings) -> Settings:
    """`above` key by key over `below`. A key or a section that is None is taken away."""
    merged = {section: dict(values) for section, values in below.items()}
    for section, values in above.items():
        if values is None:
            merged.pop(section, None)
            continue
        if not isinstance(values, dict):
            raise InputError(f"{section} must be a section of settings, as in {section}.key = value")
        kept = merged.get(section, {})
        # Another chip, detector or stimulator takes other keys.
        before = {"chip": node_module("firmware.settings").DEFAULT_CHIP} | kept
        if any(
            key in values and values[key] != before.get(key, values[key])
            for key in ("chip", "kind", "device")
        ):
            kept = {}
        merged[section] = {key: value for key, value in (kept | values).items() if value is not None}
    return merged


def checked(settings: Settings) -> Settings:
    """The settings as a node takes them. Raises InputError for an unknown key or a bad value."""
    rules = node_module("firmware.settings")
    given = overlay({}, settings)
    device = given.get("stim", {}).get("device")
    if isinstance(device, str) and device in rules.CHIPS:  # it records and stimulates
        given.setdefault("front_end", {}).setdefault("chip", device)
    for section, values in given.items():
        if section not in rules.section_names():
            raise InputError(_unknown("settings section", section, rules.section_names()))
        expand = getattr(optional_module(f"{__name__}.{section}"), "expand", None)
        with refusing(ValueError):
            given[section] = values = expand(values) if expand else values
            known = rules.keys_of(section, values)
        for key in values:
            if key not in known:
                raise InputError(_unknown("setting", f"{section}.{key}", (f"{section}.{k}" for k in known)))
            values[key] = _plain(f"{section}.{key}", values[key])
    with refusing(ValueError):
        rules.resolve(given)
    return given


def tables(given: Settings, front_end: dict[str, Any]) -> dict[str, Any]:
    """Every part's tables, for a front end that describes its stream like this."""
    rules = node_module("firmware.settings")
    settings, stream = rules.resolve(given), StreamInfo.from_wire(front_end)
    designed = {}
    for section, _ in rules.PARTS:
        if section in settings:
            design = getattr(optional_module(f"{__name__}.{section}"), "design", None)
            if design is not None:
                designed[section] = design(settings, stream)
    return designed


def for_node(command: Callable[..., Any], settings: Settings) -> tuple[Settings, dict[str, Any]]:
    """The settings and tables to send to the node that `command` reaches, over its installed ones."""
    rules = node_module("firmware.settings")
    installed = command("installed")["settings"]
    given = checked(overlay(installed, settings))
    designed = tables(given, command("preview", front_end=given.get("front_end", {})))
    for section in rules.INSTALLED_SECTIONS:
        # The file that was flashed may be given to `record` as well, so only a change is refused.
        if rules.public(given).get(section) == installed.get(section):
            given.pop(section, None)
            designed.pop(section, None)
        else:
            raise InputError(f"the {section} settings differ from the node's; `neurotap flash` installs them")
    return given, designed


def _plain(name: str, value: Any) -> Any:
    """The value as it will reach the node: tuples and numpy's arrays become lists."""
    try:
        return json.loads(json.dumps(value, allow_nan=False, default=lambda array: array.tolist()))
    except (ValueError, TypeError, AttributeError):
        raise InputError(f"{name} must be a finite number, text, true, false or a list of those") from None


def _unknown(what: str, name: str, known: Iterable[str]) -> str:
    prefix, _, last = name.rpartition(".")
    names = {each.rpartition(".")[2]: each for each in known}
    nearest = difflib.get_close_matches(last.lower(), names, 1, 0.5)
    advice = (
        f"did you mean {names[nearest[0]]}?" if nearest else f"{prefix or 'a node'} has {', '.join(names)}"
    )
    return f"there is no {what} called {name}; {advice}"
