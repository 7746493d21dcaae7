"""Chip models that are wired to the emulated pins.

A module here is named after the driver that it answers, and has `attach(emulated, settings)`.
"""
