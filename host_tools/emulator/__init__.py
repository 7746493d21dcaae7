"""Stock MicroPython on an emulated Pico or Pico W, counting Cortex-M0+ cycles. See docs/emulator.md."""
