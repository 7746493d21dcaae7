"""`sys`: the board's name, and its console."""

from types import SimpleNamespace

from host_tools.simulator.hardware import Hardware


def build(hardware: Hardware) -> SimpleNamespace:
    console = SimpleNamespace(buffer=hardware.console)
    implementation = SimpleNamespace(
        name="micropython", version=(1, 25, 0, ""), _machine=hardware.machine_name
    )
    return SimpleNamespace(
        implementation=implementation, platform=hardware.port, stdin=console, stdout=console, modules={}
    )
