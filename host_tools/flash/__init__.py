"""Compiling the firmware, and installing it on a board."""
