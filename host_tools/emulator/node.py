"""A whole node on the emulator: installed as `flash` would, with chip models wired to its pins."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from host_tools import design
from host_tools.emulator.board import EmulatedBoard
from host_tools.emulator.images import has_firmware
from host_tools.emulator.transports import UsbTransport, WifiTransport
from host_tools.errors import InputError
from host_tools.flash.build import startup_files
from host_tools.plugins import optional_module
from host_tools.settings import installed_files
from host_tools.simulator import node_module
from host_tools.simulator.analog import AnalogInput
from host_tools.simulator.signals import Background, RecordedSignal
from protocols.links.wire import TCP_PORT


class EmulatedNode(EmulatedBoard):
    """Boots into main.py once something runs it. `source`, a signal or a path, is at the electrodes.

    Without `installed`, the flash is empty and only the chips are there.
    """

    def __init__(
        self,
        settings: Mapping[str, Any] | None = None,
        *,
        board: str = "pico",
        source: Any = None,
        files: Mapping[str, bytes] | None = None,
        modules: Mapping[str, str] | None = None,
        installed: bool = True,
        image: Path | None = None,
    ) -> None:
        given = dict(settings or {})
        own_files = startup_files() | installed_files(given, board, has_firmware(image)) if installed else {}
        super().__init__(
            board, files=own_files | dict(files or {}), modules=modules, firmware=installed, image=image
        )
        if isinstance(source, str | os.PathLike):
            from host_tools.files import open_reader

            source = RecordedSignal(open_reader(os.fspath(source)))
        self.analog = AnalogInput(source or Background())
        self.models: dict[str, Any] = {}
        rules = node_module("firmware.settings")
        resolved = rules.resolve(design.checked(given))
        driver = rules.CHIPS[resolved["front_end"]["chip"]].rpartition(".")[2]
        for section in sorted(resolved, key=lambda name: (name != "front_end", name)):
            pins = optional_module(f"{__package__}.pins.{driver if section == 'front_end' else section}")
            if pins is not None:
                self.models[section] = pins.attach(self, resolved)

    def transport(self) -> UsbTransport:
        return UsbTransport(self)

    def wifi_transport(self, port: int = TCP_PORT) -> WifiTransport:
        if self.access_point is None:
            raise InputError(f"the {self.board} has no WiFi")
        return WifiTransport(self, self.access_point, port)
