"""The RHS2116 as a stimulator, judged by the current that the chip model delivers."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from host_tools.simulator.chips.rhs2116 import attach
from host_tools.simulator.electrodes import electrodes_of
from host_tools.simulator.node import SimulatedNode
from tests.support.intan import bare_board

STIM = {"device": "rhs2116", "amplitude_ua": 10, "electrode_area_mm2": 1}
DEVICE = {"pin": 17, "recovery_us": None, "settle_us": None}


class Bench:
    """The driver on a simulated board, with no firmware above it."""

    def __init__(self, rate_hz=5000, channels=2, board="pico", **device):
        self.node = SimulatedNode(
            {"front_end": {"chip": "rhs2116", "rate_hz": 1000, "channels": 1}}, board=board
        )
        sandbox, firmware = self.node.sandbox, self.node.firmware
        settings = {"front_end": {"chip": "rhs2116", "rate_hz": rate_hz, "channels": channels}}
        settings = sandbox.load("firmware.settings").resolve(settings | {"stim": STIM})
        self.node.models.pop("front_end").detach()
        self.model = attach(self.node, settings)
        self.front_end = sandbox.load("drivers.rhs2116").create(firmware.board, settings["front_end"])
        self.device = sandbox.load("drivers.rhs2116_stim").create(
            firmware.board, DEVICE | device, self.front_end
        )
        self.pulse = sandbox.load("drivers.stimulator").Pulse
        self.clock, self.changes = self.node.hardware.clock, []
        electrodes_of(self.node.hardware.devices).listeners.append(
            lambda *change: self.changes.append(change)
        )
        self.front_end.start(sandbox.load("drivers.ring").int16_buffer(16384), 64)
        self.device.enable()

    def load(self, *pulses):
        fitted = self.device.fit([self.pulse(*pulse) for pulse in pulses])
        self.device.load(fitted)
        return fitted

    def run(self, duration_ms, refresh_ms=None):
        step_ms = refresh_ms or duration_ms
        for _ in range(round(duration_ms / step_ms)):
            self.clock.advance(round(step_ms * 1e6))
            if refresh_ms:
                self.device.refresh()
        self.model.catch_up()


def phases_of(changes, channel=0):
    """(start in ns, length in µs, µA) for each span of current. It must have ended."""
    own = [(time_ns, microamps) for time_ns, each, microamps in changes if each == channel]
    assert not own or own[-1][1] == 0
    return [(start, (end - start) / 1000, ua) for (start, ua), (end, _) in pairwise(own) if ua]


def assert_whole_pulses(phases, count, phase_us, microamps):
    assert [phase[1] for phase in phases] == pytest.approx([phase_us] * 2 * count, abs=0.01)
    assert [phase[2] for phase in phases] == pytest.approx([-microamps, microamps] * count)


@given(
    rate_hz=st.sampled_from([250, 1000, 3000, 5000, 15000, 20000]),
    amplitude_ua=st.floats(0.01, 2550),
    phase_us=st.floats(80, 900),
    gap_us=st.sampled_from([0, 1, 100]),
    period_us=st.floats(4000, 30000),
    count=st.integers(1, 4),
)
def test_what_fit_reports_is_what_flows_and_never_more_than_was_asked(
    rate_hz, amplitude_ua, phase_us, gap_us, period_us, count
):
    bench = Bench(rate_hz, 16)
    (pulse,) = bench.load((0, amplitude_ua, phase_us, period_us, gap_us))
    assert 0.98 * amplitude_ua - 0.01 <= pulse.amplitude_ua <= amplitude_ua * 1.000001
    assert pulse.phase_us <= phase_us * 1.000001 and pulse.period_us * 1.000001 >= period_us
    bench.run(20)
    started_ns = bench.clock.now_ns
    bench.device.start(count, 0)
    bench.run(150, 50)
    phases = phases_of(bench.changes)
    assert_whole_pulses(phases, count, pulse.phase_us, pulse.amplitude_ua)
    assert phases[0][0] - started_ns <= 1000 * bench.device.start_delay_us
    assert (phases[1][0] - phases[0][0]) / 1000 == pytest.approx(pulse.phase_us + pulse.gap_us, abs=0.01)
    assert np.diff([phase[0] for phase in phases[::2]]) / 1000 == pytest.approx(pulse.period_us, abs=0.01)
    assert not bench.device.running() and bench.device.delivered() == count and bench.device.fault() is None


def test_contacts_have_their_own_amplitude_and_polarity_then_recover_and_settle():
    bench = Bench(recovery_us=300, settle_us=700)
    bench.load((3, 200, 100, 5000), (12, 50, 100, 5000, 0, True))
    bench.device.start(1, 0)
    bench.run(10)
    assert [phase[2] for phase in phases_of(bench.changes, 3)] == [-200, 200]
    assert [phase[2] for phase in phases_of(bench.changes, 12)] == [50, -50]
    end_ns = bench.changes[-1][0]
    switchings = [
        (round((time_ns - end_ns) / 1000), *rest) for time_ns, *rest in list(bench.model.chip.switchings)[-4:]
    ]
    assert switchings == [(-220, 12, 0xEFF7), (10, 46, 0x1008), (310, 46, 0), (700, 12, 0xFFFF)]
    assert bench.device.recovery_us >= 700


@pytest.mark.parametrize("rate_hz", [250, 5000, 20000])
@pytest.mark.parametrize(("period_us", "stale_ms"), [(4000, 0), (4000, 59), (1_000_000, 0)])
def test_a_train_ends_by_itself_and_stays_ended(rate_hz, period_us, stale_ms):
    bench = Bench(rate_hz)
    (pulse,) = bench.load((0, 100, 400, period_us))
    bench.run(20)
    started_ns = bench.clock.now_ns
    bench.device.start(10**6, stale_ms)
    bench.run(300)
    bench.run(1000, 50)
    assert bench.changes[-1][0] - started_ns <= (95 - stale_ms) * 1e6
    assert_whole_pulses(phases_of(bench.changes), bench.device.delivered(), pulse.phase_us, 100)
    assert not bench.device.running()


@pytest.mark.parametrize("rate_hz", [250, 20000])
def test_a_train_outlives_60_ms_between_refreshes(rate_hz):
    bench = Bench(rate_hz)
    bench.load((0, 100, 400, 4000))
    bench.device.start(100, 0)
    bench.run(480, 60)
    assert len(phases_of(bench.changes)) == 200


@pytest.mark.parametrize("ending", ["stop", "disable", "front end"])
def test_ending_at_any_moment_leaves_whole_pulses(ending):
    for delay_us in range(0, 2600, 130):
        bench = Bench()
        bench.load((0, 100, 300, 2000))
        bench.device.start(1000, 0)
        bench.clock.advance(delay_us * 1000)
        ended_ns = bench.clock.now_ns
        {"stop": bench.device.stop, "disable": bench.device.disable, "front end": bench.front_end.stop}[
            ending
        ]()
        bench.run(200, 20)
        phases = phases_of(bench.changes)
        assert_whole_pulses(phases, bench.device.delivered(), 300, 100)
        assert all(phase[0] - ended_ns <= 1000 * bench.device.start_delay_us for phase in phases[::2])
        assert not bench.device.running()
        assert bench.node.hardware.pin(17).level == (ending == "stop")
        assert ending == "stop" or bench.model.chip.registers[32] == 0


def test_a_train_crosses_the_wrap_of_the_frame_count():
    bench = Bench()
    bus = bench.front_end.bus
    position = bus.position
    bus.position = lambda: (position() - 1024) % 2**30
    bench.load((0, 100, 100, 2000))
    bench.device.start(200, 0)
    bench.run(500, 20)
    assert_whole_pulses(phases_of(bench.changes), 200, 100, 100)
    assert bus.position() < 2000 and not bench.device.running()


def test_a_compliance_fault_is_reported_once_and_cleared_by_enabling():
    bench = Bench()
    for load_ohms, fault in ((1e6, "compliance"), (1000, None)):
        bench.model.load_ohms = load_ohms
        bench.device.enable()
        bench.load((0, 100, 100, 2000))
        bench.device.start(1, 0)
        bench.run(5)
        assert (bench.device.fault(), bench.device.fault()) == (fault, None)


def test_a_chip_cut_off_within_a_pulse_is_stopped_by_its_enable_pin():
    bench = Bench()
    bench.load((0, 100, 2000, 10000))
    bench.device.start(5, 0)
    bench.run(1.5)
    bench.model.unplug()
    bench.run(2)
    assert bench.changes[-1][2] == -100
    assert bench.device.fault() == "chip-lost" and bench.changes[-1][2] == 0


@pytest.mark.parametrize(
    ("options", "pulses", "message"),
    [
        ({"board": "esp32", "rate_hz": 500}, [], "cannot time its pulses in hardware"),
        ({"rate_hz": 200}, [], "needs 250 to"),
        ({"rate_hz": 21000, "channels": 16}, [], "needs 250 to 20119 Hz"),
        ({"pin": 3}, [], "the front end's bus uses"),
        ({"rate_hz": 1000}, [(0, 10, 15, 5000)], "shorter than the rhs2116's step .* 20 us"),
        ({}, [(0, 2600, 100, 5000)], "more than the rhs2116's 2550"),
        ({}, [(0, 2000, 100, 5000), (1, 5, 100, 5000)], "less than the rhs2116's step, here 10 uA"),
        ({}, [(0, 10, 100, 5000), (1, 10, 200, 5000)], "the same phase"),
        ({"settle_us": 2000}, [(0, 10, 100, 2000)], "must fit into 2000 us; shorten them or lower the rate"),
        ({}, [(0, 10, 20000, 1e6)], "must fit into 3"),
    ],
)
def test_what_the_chip_cannot_do_is_refused(options, pulses, message):
    with pytest.raises(ValueError, match=message):
        Bench(**options).load(*pulses)


@pytest.fixture
def emulated():
    board = bare_board({"front_end": {"chip": "rhs2116", "channels": 1, "rate_hz": 250}, "stim": STIM})
    changes = []
    board.models["front_end"].electrodes.listeners.append(lambda *change: changes.append(change))
    board.run(
        f"""
import micropython
from drivers.stimulator import Pulse
device = load("drivers.rhs2116_stim").create(board, {DEVICE}, front_end)
front_end.start(memory, 8)
device.enable()
device.load(device.fit([Pulse(0, 100, 240, 8000, 20)]))
def start(count, stale_ms):
    micropython.heap_lock()
    device.start(count, stale_ms)
    micropython.heap_unlock()
"""
    )
    return SimpleNamespace(board=board, changes=changes)


@pytest.mark.emulator
def test_dma_times_the_pulses_and_ends_the_train_while_the_cpu_hangs(emulated):
    board = emulated.board
    board.begin("start(1000, 45)\nmachine.disable_irq()\nwhile True: pass")
    board.run_until(lambda: emulated.changes, 0.1)
    board.run_for(0.14)  # past a whole turn of the playlist
    phases = phases_of(emulated.changes)
    assert len(phases) in (6, 8)
    assert_whole_pulses(phases, len(phases) // 2, 240, 100)
    assert set(np.diff([phase[0] for phase in phases[::2]])) == {8_000_000}
    assert not board.models["front_end"].violations


@pytest.mark.emulator
def test_stopping_takes_pulses_back_from_the_dma_list(emulated):
    board = emulated.board
    board.run("start(1000, 0)\ntime.sleep_ms(14)\ndevice.stop()\ntime.sleep_ms(20)\nfront_end.stop()")
    assert board.evaluate("device.delivered()") == 2 and not board.level(17)
    assert_whole_pulses(phases_of(emulated.changes), 2, 240, 100)
    assert not board.models["front_end"].violations
