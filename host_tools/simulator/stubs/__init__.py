"""Stand-ins for MicroPython modules. Each has `build(hardware)`, which makes it for one board."""
