"""ESP32 and ESP32-S3 peripherals: timer callbacks and SPI."""
