"""Turns settings into trains: rounded by the device, and checked by the guard before and after."""

from micropython import const

from drivers.stimulator import Pulse
from firmware.settings import checked
from firmware.stim import KEYS
from firmware.stim.guard import pulses_within

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from drivers.stimulator import Stimulator
    from firmware.stim.guard import Guard

    Contact = dict[str, Any]

# What a contact may set for itself, and a manual train may change.
PULSE_KEYS = ("amplitude_ua", "phase_us", "rate_hz", "anodic_first")
# Stimulation that has no set end is granted, booked and logged this much at a time.
_SEGMENT_S = const(60)


class Train:
    def __init__(self, pulses: "list[Pulse]", count: int, is_open: bool) -> None:
        self.pulses = pulses
        self.count = count
        # An open train runs while its controller wants it, and the guard may grant less than `count`.
        self.is_open = is_open
        self._described: dict[str, Any] = {"contacts": [pulse.channel for pulse in pulses]}
        for key, values in (
            ("amplitude_ua", [round(pulse.amplitude_ua, 3) for pulse in pulses]),
            ("phase_us", [round(pulse.phase_us, 2) for pulse in pulses]),
            ("rate_hz", [round(1e6 / pulse.period_us, 3) for pulse in pulses]),
        ):
            self._described[key] = values[0] if min(values) == max(values) else values

    def describe(self) -> "dict[str, Any]":
        """The delivered values: one for all contacts where they agree, or else a list."""
        return dict(self._described)


class Planner:
    def __init__(self, settings: "dict[str, Any]", device: "Stimulator", guard: "Guard") -> None:
        self.device = device
        self.guard = guard
        self._settings = settings
        self.is_source = device.max_current_ua is not None
        if not self.is_source and (settings["contacts"] or settings["patterns"]):
            raise ValueError("a ttl pin has no contacts; leave out stim.contacts and stim.patterns")
        given = [0] if settings["contacts"] is None else settings["contacts"]
        self.contacts = [self._contact(entry) for entry in given]
        channels = [contact["channel"] for contact in self.contacts]
        if not channels or len(set(channels)) < len(channels):
            raise ValueError("stim.contacts must name at least one channel, and none twice")
        # The sets of contacts that take turns.
        self.patterns = [self.pattern(pattern) for pattern in settings["patterns"] or [channels]]

    def _contact(self, entry: "Any") -> "Contact":
        contact = dict(entry) if isinstance(entry, dict) else {"channel": entry}
        rule = (None, int, 0, self.device.channels - 1)
        if checked("a channel in stim.contacts", contact.get("channel"), rule) is None:
            raise ValueError("every table in stim.contacts needs a channel")
        for key in contact:
            if key != "channel" and key not in PULSE_KEYS:
                raise ValueError("a contact can set %s, but not %s" % (", ".join(PULSE_KEYS), key))
        for key in PULSE_KEYS:
            own = contact.get(key)
            contact[key] = (
                self._settings[key] if own is None else checked("a contact's " + key, own, KEYS[key])
            )
        if self.is_source and contact["amplitude_ua"] is None:
            raise ValueError("stim.amplitude_ua must be set")
        return contact

    def pattern(self, pattern: "Any") -> "list[Contact]":
        """The contacts with these channel numbers."""
        channels = [contact["channel"] for contact in self.contacts]
        if not isinstance(pattern, list) or not pattern or any(each not in channels for each in pattern):
            raise ValueError(
                "%s is not a list of channels from stim.contacts, which has %s" % (pattern, channels)
            )
        return [contact for contact in self.contacts if contact["channel"] in pattern]

    def train(
        self,
        contacts: "list[Contact]",
        length_s: "float | None",
        changes: "dict[str, Any] | None" = None,
        share: float = 1,
    ) -> Train:
        """A train at `share` of the contacts' amplitudes, open if it has no length. Raises ValueError."""
        wanted = []
        for contact in contacts:
            values = dict(contact, **changes) if changes else contact
            amplitude_ua = share * (values["amplitude_ua"] or 0)
            pulse = Pulse(values["channel"], amplitude_ua, values["phase_us"], 1e6 / values["rate_hz"])
            if self.is_source:
                pulse.gap_us, pulse.anodic_first = self._settings["gap_us"], values["anodic_first"]
            else:
                pulse.reverse_ua = pulse.reverse_us = 0
            wanted.append(pulse)
        # What was asked for comes first, so that a refusal quotes the user's own numbers.
        self.guard.check(wanted, 1)
        pulses = self.device.fit(wanted)
        count = max(1, pulses_within(pulses, 1e6 * (length_s or _SEGMENT_S)))
        self.guard.check(pulses, count if length_s else 1)
        return Train(pulses, count, not length_s)
