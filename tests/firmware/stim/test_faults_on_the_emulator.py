"""Things going wrong at many moments within a pulse, on stock MicroPython, judged at the pins.

A node is booted and armed once, and the emulator is then forked for every moment.
"""

import multiprocessing
import os

import numpy as np
import pytest

from host_tools.flash.build import startup_files
from host_tools.link.connection import Connection
from host_tools.simulator.monitor import Rules
from host_tools.stimulation import Stimulation
from tests.support.stim import settings_for

pytestmark = [pytest.mark.emulator, pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")]

HANG_PIN, LOCK_UP_PIN, RAISE_PIN = 0, 1, 28
# Goes into main.py: three inputs that break the node.
SABOTAGE = f"""
import machine

def hang(pin):
    while True:
        pass

def lock_up(pin):
    machine.disable_irq()
    hang(pin)

def break_step(pin):
    node.server.serve = None

for number, handler in (({HANG_PIN}, hang), ({LOCK_UP_PIN}, lock_up), ({RAISE_PIN}, break_step)):
    machine.Pin(number, machine.Pin.IN).irq(handler, machine.Pin.IRQ_RISING, hard=handler is lock_up)
node.run()
"""


def soft_reset(node, second_after_s=None):
    """Ctrl-C and then Ctrl-D, with no pause at the prompt."""
    node.console.write(b"\x03")
    if second_after_s is not None:
        node.run_for(second_after_s)
        node.console.write(b"\x03")
    assert node.run_until(lambda: b">>> " in node.console.received, 1)
    node.console.write(b"\x01\x04")
    assert node.run_until(lambda: b"soft reboot" in node.console.received, 1)


FAULTS = {
    "hang": lambda node, share: node.drive(HANG_PIN, 1),
    "lock-up": lambda node, share: node.drive(LOCK_UP_PIN, 1),
    "exception": lambda node, share: node.drive(RAISE_PIN, 1),
    "ctrl-c": lambda node, share: node.console.write(b"\x03"),
    "soft-reset": lambda node, share: soft_reset(node),
    "two-ctrl-c-and-soft-reset": lambda node, share: soft_reset(node, 0.0002 + 0.003 * share),
}
# Long pulses at a high duty cycle, so that a fault's handling falls within one as often as not.
SETUPS = {
    "ttl": settings_for("ttl", controller="continuous", phase_us=2000, rate_hz=400),
    "log-dbs": settings_for("log-dbs", controller="continuous", phase_us=250, rate_hz=1000),
    "rhs2116": settings_for(
        "rhs2116",
        {"front_end": {"rate_hz": 250, "channels": 1}},
        controller="continuous",
        phase_us=960,
        rate_hz=250,
    ),
}
# For each fault. The RHS2116's pins are slow to emulate; NEUROTAP_FAULT_MOMENTS asks for more.
MOMENTS = {"ttl": 8, "log-dbs": 3, "rhs2116": 2}


def armed_node(settings, **options):
    from host_tools.emulator.node import EmulatedNode

    main = startup_files()["main.py"].replace(b"node.run()", SABOTAGE.encode())
    node = EmulatedNode(settings, files={"main.py": main}, **options)
    connection = Connection(node.transport())
    connection.open()
    Stimulation(connection.command).arm(autonomous_s=60)
    return node


@pytest.fixture(scope="module", params=SETUPS)
def stimulating(request):
    node = armed_node(SETUPS[request.param])
    monitor = node.models["stim"]
    assert node.run_until(lambda: len(monitor.phases[0]) >= 4, 1)
    return request.param, node


def in_a_copy(function, *arguments):
    """The result of `function`, run in a copy of this process."""
    reader, writer = multiprocessing.Pipe(duplex=False)
    if os.fork() == 0:
        try:
            writer.send((function(*arguments), None))
        except BaseException as error:
            writer.send((None, repr(error)))
        finally:
            os._exit(0)
    writer.close()
    result, error = reader.recv()
    os.wait()
    assert error is None
    return result


def suffer(node, device, fault, share):
    monitor, stim = node.models["stim"], SETUPS[device]["stim"]
    period_ns = 1e9 / stim["rate_hz"]
    pulse_ns = 1000 * stim["phase_us"] * (1 if device == "ttl" else 2)
    # A garbage collection can follow the arming. Half of the faults meet it, and half come after it.
    node.run_for(0.05 * (share > 0.5))
    into_period_ns = (node.now_ns - monitor.phases[0][0].start_ns) % period_ns
    node.run_for((period_ns - into_period_ns + share * pulse_ns) / 1e9)
    assert monitor.flowing
    struck_ns = node.now_ns
    FAULTS[fault](node, share)
    node.run_for(max(0.005, 0.11 - (node.now_ns - struck_ns) / 1e9))
    problems = monitor.violations(Rules(biphasic=device != "ttl", rate_hz=stim["rate_hz"] * 1.001))
    widths_us = {round(phase.width_us) for phase in monitor.phases[0]}
    return problems, widths_us, (monitor.last_edge_ns - struck_ns) / 1e6


@pytest.mark.parametrize("fault", FAULTS)
def test_no_phase_is_stretched_or_cut_and_output_ends_within_100_ms(stimulating, fault):
    device, node = stimulating
    moments = int(os.environ.get("NEUROTAP_FAULT_MOMENTS", MOMENTS[device]))
    latest_ms = 0
    # No two faults strike at the same moments.
    for share in (np.arange(moments) + (list(FAULTS).index(fault) + 0.5) / len(FAULTS)) / moments:
        problems, widths_us, ended_ms = in_a_copy(suffer, node, device, fault, share)
        assert (problems, widths_us) == ([], {SETUPS[device]["stim"]["phase_us"]}), share
        latest_ms = max(latest_ms, ended_ms)
    print(f"{device}, {fault}: the last edge came after {latest_ms:.1f} ms at the latest")
    assert latest_ms <= 100
