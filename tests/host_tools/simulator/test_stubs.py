import pytest

from host_tools.simulator.clock import Clock
from host_tools.simulator.hardware import Hardware
from host_tools.simulator.sandbox import Sandbox


def board(name="pico", **clock):
    hardware = Hardware(name, clock=Clock(**clock))
    sandbox = Sandbox(hardware)
    return hardware, sandbox.load("machine"), sandbox.load("time")


def test_ticks_wrap_at_2_to_the_30():
    _, _, time = board(start_us=2**30 - 500)
    before = time.ticks_us()
    time.sleep_ms(1)
    assert time.ticks_us() == 500
    assert (time.ticks_diff(500, before), time.ticks_diff(before, 500)) == (1000, -1000)


def test_soft_callbacks_past_eight_are_dropped_in_silence():
    hardware, machine, _ = board()
    calls = []
    machine.Timer(-1, period=1, callback=calls.append)
    hardware.stall(20_000_000)
    assert (len(calls), hardware.dropped_callbacks) == (8, 12)


def test_an_rp2_timer_rounds_its_period_down_to_microseconds():
    _, machine, time = board()
    calls = []
    machine.Timer(freq=30_000, callback=calls.append)
    time.sleep_ms(1000)
    assert len(calls) == 30_303


def test_an_exception_turns_a_hard_handler_off():
    hardware, machine, _ = board()
    calls = []
    machine.Pin(5, machine.Pin.IN).irq(lambda pin: calls.append(pin) or 1 // 0, hard=True)
    for level in (1, 0, 1):
        hardware.pin(5).drive(level)
    assert (len(calls), len(hardware.uncaught)) == (1, 1)


def test_an_esp32_has_no_hard_interrupts_and_no_virtual_timers():
    _, machine, _ = board("esp32")
    with pytest.raises(TypeError):
        machine.Pin(5).irq(print, hard=True)
    with pytest.raises(ValueError, match="Timer"):
        machine.Timer(-1)


def test_boards_share_no_state_and_lack_what_micropython_lacks():
    first, second = (Sandbox(Hardware("pico")) for _ in range(2))
    assert first.load("firmware.node").Node is not second.load("firmware.node").Node
    with pytest.raises(ImportError):
        first.load("typing")
