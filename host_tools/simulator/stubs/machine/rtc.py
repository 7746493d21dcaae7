"""`machine.RTC`, for an ESP32's user memory."""

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> type:
    class RTC:
        if hardware.port == "esp32":

            def memory(self, data: bytes | None = None) -> bytes | None:
                if data is None:
                    return hardware.retained.get("rtc", b"")
                hardware.retained["rtc"] = bytes(data)
                return None

    return RTC
