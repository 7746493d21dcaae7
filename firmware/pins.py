"""Refuses settings that give one GPIO two jobs."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from firmware.settings import Settings

_PICO_W_RADIO_PINS = (23, 24, 25, 29)


def check(board_name: str, settings: "Settings", front_end_pins: "tuple[int, ...]") -> None:
    """A section takes the pins that its keys ending in `_pin` or `_pins` name."""
    users = dict.fromkeys(front_end_pins, "the front end")
    claims = [("the radio", pin) for pin in _PICO_W_RADIO_PINS] if board_name.endswith("-w") else []
    for section in sorted(settings):
        for key, value in sorted(settings[section].items()) if section != "front_end" else ():
            if key.split("_")[-1] in ("pin", "pins"):
                claims += [
                    (section + "." + key, pin) for pin in (value if isinstance(value, list) else [value])
                ]
    for user, pin in claims:
        if type(pin) is int:
            if pin in users:
                raise ValueError("%s and %s both use GPIO %d" % (users[pin], user, pin))
            users[pin] = user
