import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.node import SimulatedNode
from tests.support.radios import Noise, poll_for, samples_in
from tests.support.running import SMALL, connected, events_in, recording, rest_of

MAGNET, CHARGER, LED, BATTERY = 18, 19, 20, 26
PINS = {"magnet_pin": MAGNET, "charger_pin": CHARGER, "led_pin": LED, "battery_pin": BATTERY}


def battery_node(source=None, board=None, **power):
    settings = {"codec": {"name": "raw"}, "power": PINS | power} | ({} if source else SMALL)
    node = SimulatedNode(settings, source=source, board=board)
    node.hardware.pin(settings["power"]["battery_pin"]).volts = 2.0
    node.run_for(0.5)
    return node


def refusable(action):
    def attempt(node):
        try:
            action(node.firmware)
        except ValueError:
            node.was_refused = True

    return attempt


def battery_at(volts):
    return lambda node: setattr(node.hardware.pin(BATTERY), "volts", volts / 2)


INPUTS = {
    "start": refusable(lambda firmware: firmware.start_recording()),
    "stop": lambda node: node.firmware.stop_recording("stopped"),
    "configure": refusable(lambda firmware: firmware.configure({"codec": {"name": "raw"}}, {})),
    "error": lambda node: node.firmware.fail(RuntimeError("broken")),
    "magnet": lambda node: node.hardware.pin(MAGNET).drive(0),
    "no-magnet": lambda node: node.hardware.pin(MAGNET).drive(1),
    "charging": lambda node: node.hardware.pin(CHARGER).drive(0),
    "no-charging": lambda node: node.hardware.pin(CHARGER).drive(1),
    "low-battery": battery_at(3.1),
    "no-low-battery": battery_at(4.0),
}
REACHED_BY = {
    "idle": "stop",
    "recording": "start",
    "programming": "magnet",
    "charging": "charging",
    "low-battery": "low-battery",
    "fault": "error",
}
# The next state for each input above, by its first letter. A capital is a refusal.
EXPECTED = {
    "idle": "riifpicili",
    "recording": "riRfprcrlr",
    "programming": "Pppppicplp",
    "charging": "Cccccccicc",
    "low-battery": "Llllllclli",
    "fault": "rfifpfcflf",
}


@pytest.mark.parametrize("given", INPUTS)
@pytest.mark.parametrize("state", EXPECTED)
def test_every_pair_of_state_and_input(state, given):
    with battery_node() as node:
        node.longest_idle_ns = 50_000_000
        for name in (REACHED_BY[state], given):
            before, node.was_refused = node.firmware.status()["state"], False
            INPUTS[name](node)
            node.run_for(1.3)
        expected = EXPECTED[state][list(INPUTS).index(given)]
        after = node.firmware.status()["state"]
        assert (before, after[0], node.was_refused) == (state, expected.lower(), expected.isupper())
        assert (node.firmware.recording is not None) == (after == "recording")


@pytest.mark.parametrize("cause", ["low-battery", "charging", "magnet"])
def test_a_recording_ends_cleanly_with_an_event(cause):
    source = Noise(10)
    with battery_node(source) as node:
        receiver = recording(node)
        items = poll_for(receiver, 2)
        INPUTS[cause](node)
        items += rest_of(receiver)
    (event,) = events_in(items, cause)
    assert (items[-1].reason, items[-1].error) == (cause, None)
    assert 2 <= event.onset_s < 3.3
    whole = event.sample_index
    np.testing.assert_array_equal(samples_in(items, source)[:whole], source.samples[:whole])


def test_a_short_dip_is_no_low_battery_and_a_slight_recovery_is_no_charge():
    with battery_node() as node:
        for volts, duration_s, state in [
            (3.0, 0.5, "idle"),
            (3.4, 1, "idle"),
            (3.2, 2, "low-battery"),
            (3.4, 2, "low-battery"),
        ]:
            battery_at(volts)(node)
            node.run_for(duration_s)
            assert node.firmware.status()["state"] == state
            assert node.firmware.status()["battery_v"] == pytest.approx(volts, abs=0.01)


def test_an_esp32_reads_its_battery():
    with battery_node(Noise(1), "esp32", battery_pin=34, led_pin=2) as node:
        assert connected(node).command("status")["battery_v"] == pytest.approx(4.0, abs=0.01)


def test_a_node_that_boots_on_its_charger_does_not_record():
    with battery_node() as node:
        INPUTS["charging"](node)
        node.reboot()
        with pytest.raises(InputError, match="unplug the charger"):
            connected(node).start()


def test_the_charger_gives_way_to_a_magnet_that_is_still_there():
    with battery_node() as node:
        for name in ("magnet", "charging", "no-charging"):
            INPUTS[name](node)
            node.run_for(0.2)
        assert node.firmware.state == "programming"


def test_each_state_has_a_blink_of_its_own():
    seen = set()
    for name in REACHED_BY.values():
        with battery_node() as node:
            INPUTS[name](node)
            node.run_for(1.5)
            levels = []
            for _ in range(100):
                node.run_for(0.02)
                levels.append(node.hardware.pin(LED).level)
            seen.add((round(np.mean(levels) * 16), np.count_nonzero(np.diff(levels, append=levels[0]))))
    assert len(seen) == len(REACHED_BY)


def test_battery_save_wakes_the_link_far_less_often_and_loses_nothing():
    bursts = {}
    source = Noise(20)
    for saves in (False, True):
        with battery_node(source, battery_save=saves) as node:
            console, times_s = node.hardware.console, []
            write = console.write
            console.write = lambda data, w=write, t=times_s, n=node: (
                t.append(n.hardware.clock.true_s) or w(data)
            )
            np.testing.assert_array_equal(samples_in(rest_of(recording(node)), source), source.samples)
            bursts[saves] = np.count_nonzero(np.diff(times_s) > 0.15)
    assert bursts[True] <= 13
    assert bursts[False] >= 60


@pytest.mark.parametrize("board", ["pico", "pico2", "esp32"])
def test_the_watchdog_bites_only_during_a_recording(board):
    with SimulatedNode({"codec": {"name": "raw"}}, source=Noise(12), board=board) as node:
        assert capture(node).end.reason == "source-ended"
        node.hardware.clock.advance(60 * 10**9)
        assert not node.hardware.reset_by_watchdog
        node.firmware.start_recording()
        node.firmware.recording.process = lambda: node.hardware.clock.advance(9 * 10**9)
        node.step()
        assert node.hardware.reset_by_watchdog
        assert connected(node).command("status")["state"] == "idle"


@pytest.mark.emulator
def test_ctrl_c_releases_a_real_picos_watchdog():
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode(SMALL)
    is_enabled = lambda: bool(node.mcu.read_uint32(0x40058000) >> 30 & 1)  # noqa: E731
    recording(node)
    assert is_enabled()
    node.interrupt()
    node.run_for(0.2)
    assert not is_enabled()
