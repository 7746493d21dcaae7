"""The `stim` part: detector, controller, safety guard, stimulator. docs/stimulation.md describes it."""

from drivers.board import load

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node
    from firmware.part import Part

# name: (driver module, the front end that it is part of, default pin, default phase in µs)
DEVICES = {
    "log-dbs": ("drivers.log_dbs_stim", "log-dbs", 22, 90),
    "rhs2116": ("drivers.rhs2116_stim", "rhs2116", 17, 200),
    "ttl": ("drivers.ttl", None, 16, 200),
}

KEYS: "dict[str, tuple]" = {
    "device": (None, str) + tuple(sorted(DEVICES)),
    "pin": (None, int, 0, 48),
    "electrode_area_mm2": (None, float, 0.000001, 10_000),
    "amplitude_ua": (None, float, 0.01, 100_000),
    "phase_us": (None, float, 1, 10_000_000),
    "gap_us": (0, float, 0, 1000),
    "rate_hz": (130, float, 0.01, 100_000),
    "anodic_first": (False, bool),
    "contacts": (None, list),
    "patterns": (None, list),
    "recovery_us": (None, float, 0, 10_000),
    "settle_us": (None, float, 0, 10_000),
    "controller": ("manual", str, "manual", "continuous", "responsive", "adaptive", "search"),
    "sham": (False, bool),
    "train_s": (0.5, float, 0.000001, 600),
    "blank_ms": (None, float, 0, 10_000),
    "refractory_s": (None, float, 0, 3600),
    "trains_per_episode": (5, int, 1, 1_000_000),
    "episode_gap_s": (10, float, 0, 3600),
    "beta_low_uv": (None, float, 0, 100_000),
    "beta_high_uv": (None, float, 0.01, 100_000),
    "min_amplitude_ua": (0, float, 0, 100_000),
    "ramp_up_s": (0.5, float, 0.2, 3600),
    "ramp_down_s": (5, float, 0.2, 3600),
    "trial_s": (2, float, 0.5, 60),
    "search_amplitudes_ua": (None, list),
    "search_phases_us": (None, list),
    "search_rates_hz": (None, list),
}


def with_defaults(settings: "dict[str, Any]") -> "dict[str, Any]":
    """A copy of the section, with the defaults that depend on the device."""
    if settings.get("device") not in DEVICES:
        raise ValueError("stim.device must be set, to one of " + ", ".join(sorted(DEVICES)))
    _, _, pin, phase_us = DEVICES[settings["device"]]
    filled = dict(settings)
    amplitude_ua = 100 if settings["device"] == "log-dbs" else None
    for key, default in (("pin", pin), ("phase_us", phase_us), ("amplitude_ua", amplitude_ua)):
        if filled.get(key) is None:
            filled[key] = default
    if filled.get("settle_us") is None and filled.get("controller") in ("adaptive", "search"):
        filled["settle_us"] = 0  # settling after every pulse would wipe the beta off a contact
    return filled


def create(node: "Node", settings: "dict[str, Any]", tables: "Any") -> "Part":
    # Imported here, so that a node with limits but no stimulator pays no heap for it.
    return load("firmware.stim.part").Stimulation(node, with_defaults(settings))
