"""Settings: which sections exist, how a value is checked, and the file that stores them.

Each section's module lists its keys in `KEYS`, as name: (default, type, ...). After `int` or
`float` come the lowest and highest value, after `str` any allowed words. A key of type `object`
is checked by the code that uses it. A default of None means off, or chosen automatically.
"""

import json

from drivers.board import load
from protocols import codecs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    Settings = dict[str, dict[str, Any]]

FILE = "neurotap.json"
FILE_VERSION = 1

DEFAULT_CHIP = "rhd2132"
CHIPS = {
    "rhd2132": "drivers.rhd",
    "rhd2216": "drivers.rhd",
    "rhd2164": "drivers.rhd",
    "rhs2116": "drivers.rhs2116",
    "sigma-delta": "drivers.sigma_delta",
    "array32": "drivers.array32",
    "log-dbs": "drivers.log_dbs",
    "analog": "drivers.analog",
    "replay": "drivers.replay",
}

# Optional sections and their modules (see `firmware.part`), in the order in which they attach.
PARTS = (
    ("power", "firmware.power"),
    ("wifi", "firmware.radios.wifi"),
    ("ble", "firmware.radios.ble"),
    ("uart", "firmware.radios.uart"),
    ("inputs", "firmware.inputs"),
    ("filter", "firmware.filters"),
    ("detect", "firmware.detectors"),
    ("limits", "firmware.stim.limits"),
    ("stim", "firmware.stim"),
)

# Only `flash` sets these, over the cable.
INSTALLED_SECTIONS = ("wifi", "ble", "uart", "limits", "power")
# Never shown to a host, so they reach no recording and no log.
SECRETS = (("wifi", "password"), ("wifi", "ssid"))

_CORE_KEYS: "dict[str, dict[str, tuple]]" = {
    "node": {
        "name": ("neurotap", str),
        "block_ms": (250, float, 0.1, 1000),
        "time_limit_s": (None, float, 0.001, 366 * 86400),
    },
    "front_end": {
        "chip": (DEFAULT_CHIP, str) + tuple(sorted(CHIPS)),
        "channels": (None, object),
        "rate_hz": (None, float, 1, 500_000),
        "labels": (None, list),
    },
    "codec": {
        "name": (None, str) + codecs.NAMES,
        "max_error": (0, int, 0, 255),
    },
}


def section_names() -> "list[str]":
    return list(_CORE_KEYS) + [section for section, _ in PARTS]


def keys_of(section: str, values: "dict[str, Any]") -> "dict[str, tuple]":
    """The keys that a section takes. Those of `front_end` depend on the chip among its values."""
    if section == "front_end":
        keys = dict(_CORE_KEYS[section])
        chip = checked("front_end.chip", values.get("chip"), keys["chip"])
        keys.update(load(CHIPS[chip]).KEYS)
        return keys
    if section in _CORE_KEYS:
        return _CORE_KEYS[section]
    for name, module in PARTS:
        if name == section:
            return load(module).KEYS
    raise ValueError("there is no settings section called " + section)


def resolve(given: "Settings") -> "Settings":
    """Check every value and fill in the defaults. Optional sections stay absent unless given."""
    if not isinstance(given, dict):
        raise ValueError("settings must be a table of sections")
    return {name: resolve_section(name, given.get(name, {})) for name in set(given) | set(_CORE_KEYS)}


def resolve_section(section: str, values: "dict[str, Any]") -> "dict[str, Any]":
    if not isinstance(values, dict):
        raise ValueError("%s must be a section of settings" % section)
    keys = keys_of(section, values)
    for key in values:
        if key not in keys:
            raise ValueError("there is no setting called %s.%s" % (section, key))
    return {key: checked(section + "." + key, values.get(key), keys[key]) for key in keys}


def checked(name: str, value: "Any", rule: tuple) -> "Any":
    if value is None:
        return rule[0]
    kind, limits = rule[1], rule[2:]
    if kind is int or kind is float:
        if type(value) in (int, kind) and limits[0] <= value <= limits[1]:
            return value
        wanted = "a %snumber from %s to %s" % ("whole " if kind is int else "", limits[0], limits[1])
    elif limits:
        if value in limits:
            return value
        wanted = "one of " + ", ".join(limits)
    elif isinstance(value, kind):
        return value
    else:
        wanted = {bool: "true or false", str: "text in quotes", list: "a list in [ ]"}.get(kind, "a table")
    shown = "wrong" if tuple(name.split(".")) in SECRETS else json.dumps(value)
    raise ValueError("%s is %s, but must be %s" % (name, shown, wanted))


def public(settings: "Settings") -> "Settings":
    """A copy without secrets, and without keys that are not set."""
    return {
        section: {
            key: value for key, value in values.items() if value is not None and (section, key) not in SECRETS
        }
        for section, values in settings.items()
    }


def read_file() -> "tuple[Settings, dict[str, Any]]":
    """The installed settings, and the tables that the host designed for them."""
    try:
        with open(FILE) as file:
            stored = json.load(file)
    except OSError:
        return {}, {}
    if stored["version"] != FILE_VERSION:
        raise ValueError(
            "it has version %s, and this firmware reads version %d" % (stored["version"], FILE_VERSION)
        )
    given, tables = stored["settings"], stored["tables"]
    if not (isinstance(given, dict) and all(isinstance(values, dict) for values in given.values())):
        raise ValueError("settings must be a table of sections")
    return given, dict(tables)
