"""Commands a node's stimulator. The node decides: whatever it refuses raises InputError."""

from collections.abc import Callable, Mapping
from typing import Any

from host_tools.errors import InputError

Status = dict[str, Any]


class Stimulation:
    """Every method returns the status of stimulation, as `status` does."""

    def __init__(self, command: Callable[..., Any]) -> None:
        self._command = command

    def arm(self, autonomous_s: float | None = None) -> Status:
        """Let the controller run. This lapses when the host falls silent, or else after `autonomous_s`."""
        return self._send("arm", autonomous_s=autonomous_s)

    def disarm(self) -> Status:
        """Stop now. Safe to repeat."""
        return self._send("disarm")

    def train(
        self,
        *,
        train_s: float | None = None,
        amplitude_ua: float | None = None,
        phase_us: float | None = None,
        rate_hz: float | None = None,
        contacts: list[int] | None = None,
    ) -> Status:
        """Start one train on an armed node. What is not given comes from its settings."""
        pulse = {"amplitude_ua": amplitude_ua, "phase_us": phase_us, "rate_hz": rate_hz}
        return self._send("train", train_s=train_s, contacts=contacts, **pulse)

    def clear(self) -> Status:
        """Clear a latched fault. The node stays disarmed."""
        return self._send("clear")

    def status(self) -> Status:
        return self._send("status")

    def _send(self, action: str, **arguments: Any) -> Status:
        given = {
            key: value.tolist() if hasattr(value, "tolist") else value
            for key, value in arguments.items()
            if value is not None
        }
        try:
            return self._command(f"stim_{action}", **given)
        except InputError as error:
            if "no command called" in str(error):
                raise InputError(
                    "the node has no stimulator; give it a stim section in its settings"
                ) from None
            raise


def describe(stim: Mapping[str, Any]) -> list[str]:
    """Lines for people, from a status or from a recording's notes on stimulation."""
    lines = []
    if "state" in stim:
        reason = f" ({stim['reason']})" if stim["reason"] else ""
        sham = ", SHAM" if stim["sham"] else ""
        lines.append(f"{stim['state']}{reason}: {stim['device']}, {stim['controller']}{sham}")
        if "autonomous_s" in stim:
            lines.append(f"runs without a host for another {stim['autonomous_s']:.0f} s")
        if "host_silence_s" in stim:
            lines.append(f"disarms after {stim['host_silence_s']:g} s without a word from its host")
        lines.append(f"dose in the last hour: {stim['dose_uc']:g} µC")
    lines += [f"delivers {describe_train(train)}" for train in stim.get("delivered", ())]
    if "senses_every_ms" in stim:
        lines.append(f"senses every {stim['senses_every_ms']:g} ms")
    if stim.get("last_train"):
        lines.append(f"last train: {describe_train(stim['last_train'])} ({stim['last_train']['ended']})")
    if "limits" in stim:
        lines.append("limits: " + ", ".join(_describe_limits(stim["limits"])))
    return lines


def describe_train(train: Mapping[str, Any]) -> str:
    def shown(key: str) -> str:
        values = train[key] if isinstance(train[key], list) else [train[key]]
        return "/".join(f"{value:g}" for value in values)

    pulses = "pulses" if train["pulses"] is None else f"{train['pulses']} pulses"
    if "skipped" in train:
        pulses += f" ({train['skipped']} more skipped)"
    text = f"{pulses} of {shown('phase_us')} µs at {shown('rate_hz')} Hz"
    return (
        f"{text}, {shown('amplitude_ua')} µA on contact {shown('contacts')}"
        if train["amplitude_ua"]
        else text
    )


def _describe_limits(limits: Mapping[str, Any]) -> list[str]:
    forms = {
        "contact_current_ua": "{:g} µA a contact",
        "current_ua": "{:g} µA in all",
        "charge_nc": f"{{:.4g}} nC a phase ({limits['charge_limited_by']})",
        "rate_hz": "{:g} Hz",
        "duty_cycle": "{:.0%} duty cycle",
        "train_s": "{:g} s a train",
        "dose_uc_per_hour": "{:.6g} µC an hour",
    }
    return [form.format(limits[key]) for key, form in forms.items() if limits[key] is not None]
