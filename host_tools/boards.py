"""The boards that neurotap runs on, as the simulator presents them."""

# name: (`sys.implementation._machine`, CPU clock in Hz, GPIO count)
BOARD_FACTS = {
    "pico": ("Raspberry Pi Pico with RP2040", 125_000_000, 30),
    "pico-w": ("Raspberry Pi Pico W with RP2040", 125_000_000, 30),
    "pico2": ("Raspberry Pi Pico2 with RP2350", 150_000_000, 30),
    "pico2-w": ("Raspberry Pi Pico 2 W with RP2350", 150_000_000, 30),
    "esp32": ("Generic ESP32 module with ESP32", 160_000_000, 40),
    "esp32-s3": ("Generic ESP32S3 module with ESP32S3", 160_000_000, 49),
}
