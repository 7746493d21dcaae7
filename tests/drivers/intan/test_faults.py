"""Chips that are missing, miswired, of the wrong kind, or unplugged in the middle."""

import numpy as np
import pytest

from host_tools.errors import NeurotapError
from host_tools.recording.offline import capture
from host_tools.simulator.intan.chip import ProtocolViolation
from host_tools.simulator.intan.rhd import Rhd
from host_tools.simulator.signals import Sine
from tests.support.intan import after_start, intan_node
from tests.support.tones import kinds, phasors, present


def swap_for(name):
    def swap(model):
        model.chips[0] = Rhd(name, np.random.default_rng(0))

    return swap


def miso(heard):
    return lambda model: setattr(model, "miso_fault", heard)


@pytest.mark.parametrize("board", ["pico", "esp32"])
@pytest.mark.parametrize(
    ("settings", "damage", "message"),
    [
        ({}, lambda model: model.unplug(), "no chip: .* read FFFF FFFF"),
        ({"channels": [32]}, lambda model: model.unplug(1), r"CS (6|22)\); no chip"),
        ({"chip": "rhs2116"}, lambda model: model.unplug(), "no chip: .* 251 252 253 255 read FFFFFFFF"),
        ({}, miso(lambda command: 0), "miswired: MISO stays low.* read 0000"),
        ({}, miso(lambda command: command), "miswired: MISO repeats MOSI"),
        ({}, miso(lambda command: 0x1234), "miswired: its ROM should spell INTAN.* read 1234"),
        ({}, swap_for("rhd2216"), "wrong chip: its id is 2, so set front_end.chip = rhd2216.* 0049 004E"),
        ({}, swap_for("rhd2164"), "wrong chip: .* front_end.chip = rhd2164"),
    ],
)
def test_a_chip_that_does_not_identify_itself_is_explained(board, settings, damage, message):
    with intan_node(board=board, **{"channels": 2} | settings) as node:
        damage(node.models["front_end"])
        with pytest.raises(NeurotapError, match=message):
            capture(node, duration_s=0.1)
        assert not node.firmware.front_end.bus.is_open()


def test_a_register_that_does_not_hold_its_value_is_named():
    with intan_node(channels=2) as node:
        chip = node.models["front_end"].chips[0]
        store = chip.store
        chip.store = lambda register, value: store(register, value | 2 if register == 12 else value)
        with pytest.raises(NeurotapError, match=r"register 12 .* reads 0x12 after 0x10 was written"):
            capture(node, duration_s=0.1)


@pytest.mark.parametrize(
    ("board", "chip", "channels", "lost_power"),
    [
        ("pico", "rhd2132", [0], True),
        ("pico", "rhd2132", [0], False),
        ("pico", "rhd2216", [0, 20], True),
        ("pico", "rhd2164", [0, 63], True),
        ("pico", "rhs2116", [0, 1], True),
        ("esp32", "rhd2132", [0, 1], True),
    ],
)
def test_an_unplugged_chip_is_an_event_and_a_gap_and_is_set_up_again(board, chip, channels, lost_power):
    with intan_node(Sine(500, 20), board, chip=chip, channels=channels, rate_hz=1000) as node:
        model = node.models["front_end"]
        last = len(model.chips) - 1
        after_start(node, 0.5, lambda: model.unplug(last))
        after_start(node, 0.9, lambda: model.plug_in(last, lost_power))
        result = capture(node, duration_s=3)
    assert kinds(result) == ["chip-lost", "chip-found"]
    lost, found = (event.sample_index for event in result.events)
    assert abs(lost - 500) <= 1 and 900 < found < 1800
    assert result.events[0].fields["cs_pin"] == model.pins.cs + last
    assert {gap.cause for gap in result.gaps} == {"chip-lost"}
    assert np.flatnonzero(~present(result)).tolist() == list(range(lost, found))
    before, after = phasors(result, 20, 0, 0.45)[0], phasors(result, 20, found / 1000)[0]
    assert abs(after / before - 1) < 0.02


@pytest.mark.parametrize("stuck", [0, 0xFFFF])
def test_a_chip_that_stays_away_never_yields_data_or_reaches_the_watcher(stuck):
    with intan_node(channels=4) as node:
        model, watched = node.models["front_end"], []

        def cut():
            model.unplug()
            model.miso_fault = lambda command: stuck
            node.firmware.front_end.ring.watcher = lambda *arguments: watched.append(arguments)

        after_start(node, 0.2, cut)
        result = capture(node, duration_s=1)
    assert kinds(result) == ["chip-lost"] and result.status["chip_lost"]
    assert not present(result)[201:].any() and present(result)[:199].all()
    assert not watched


def test_a_chip_that_loses_power_again_while_it_is_set_up_is_not_trusted():
    for second_loss_s in np.arange(0.62, 1.1, 0.04):
        with intan_node(Sine(500, 20), channels=1) as node:
            model = node.models["front_end"]
            after_start(node, 0.2, model.unplug)
            after_start(node, 0.6, model.plug_in)
            after_start(node, second_loss_s, model.plug_in)
            result = capture(node, duration_s=2.5)
        good = present(result)
        microvolts = result.microvolts()[:, 0]
        # Whatever the phase and offset, a 20 Hz tone repeats after 50 frames, and rubbish does not.
        both = good[50:] & good[:-50]
        assert good[-500:].all() and np.abs(microvolts[50:] - microvolts[:-50])[both][5:].max() < 150


def test_an_exception_in_the_watcher_ends_the_recording_with_its_message():
    with intan_node(channels=1) as node:
        after_start(node, 0.1, lambda: setattr(node.firmware.front_end.ring, "watcher", lambda *_: 1 // 0))
        result = capture(node, duration_s=1)
    assert result.end.reason == "error" and "ZeroDivisionError" in result.end.error


def test_the_spi_stub_and_the_model_object_to_a_driver_that_breaks_the_rules():
    with intan_node(board="esp32") as node:
        machine = node.sandbox.load("machine")
        select = machine.Pin(21, machine.Pin.OUT, value=1)
        spi = machine.SPI(1, sck=machine.Pin(18), mosi=machine.Pin(23), miso=machine.Pin(19))

        def send(*words):
            for word in words:
                select(0)
                spi.write(word.to_bytes(2))
                select(1)

        with pytest.raises(ProtocolViolation, match="register 0 must not be set to 0x00"):
            send(0x8000, 0xFF00)
        with pytest.raises(ProtocolViolation, match="CS must rise"):
            spi.write(b"\xff\0")
        select(1)
        node.models["front_end"].plug_in()
        with pytest.raises(ProtocolViolation, match="less than 100"):
            send(0x80DE, 0x5500, 0xFF00)
