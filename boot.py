"""Drives every stimulation pin low, before anything else can fail. It must return: USB starts after it."""

from machine import Pin

try:
    # One GPIO number a line. `neurotap flash` writes it from the settings.
    with open("safe_pins.txt") as file:
        for line in file:
            try:
                Pin(int(line), Pin.OUT, value=0)
            except ValueError:
                pass  # one bad line must not leave the other pins floating
except OSError:
    pass
