"""The `limits` section. Only `neurotap flash` installs it, and it can only tighten what the guard allows."""

from firmware.part import Part

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.node import Node

KEYS: "dict[str, tuple]" = {
    "contacts": (None, list),
    "electrode_area_mm2": (None, float, 0.000001, 10_000),
    "current_ua": (None, float, 0, 100_000),
    "charge_nc": (None, float, 0, 1_000_000),
    "density_uc_cm2": (30, float, 0, 30),
    "shannon_k": (1.5, float, -10, 1.5),
    "imbalance": (0.01, float, 0, 0.01),
    "rate_hz": (None, float, 0, 100_000),
    "duty_cycle": (None, float, 0, 1),
    "train_s": (None, float, 0, 86_400),
    "pause_s": (1, float, 1, 86_400),
    "dose_uc_per_hour": (None, float, 0, 1_000_000_000),
    "host_silence_s": (5, float, 1.5, 5),
    "autonomous_s": (432_000, float, 0, 432_000),
}


def create(node: "Node", settings: "dict[str, Any]", tables: "Any") -> Part:
    if not all(type(channel) is int for channel in settings["contacts"] or ()):
        raise ValueError("limits.contacts must be a list of channel numbers")
    return Part()
