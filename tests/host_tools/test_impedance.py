import json

import numpy as np
import pytest

from host_tools.errors import InputError, NeurotapError
from host_tools.files import open_reader
from host_tools.impedance import measure_impedances
from host_tools.simulator.intan.impedance import Electrode
from host_tools.simulator.node import SimulatedNode
from tests.support.intan import intan_node
from tests.support.running import connected, recording, served


def resistor(ohms):
    return Electrode(series_ohm=ohms, leak_ohm=1e-3, farad=1e-3)


def interface(ohms, hz):
    """Mostly a capacitor, as a microelectrode is."""
    return Electrode(series_ohm=0.3 * ohms, leak_ohm=20 * ohms, farad=1 / (2 * np.pi * hz * 0.94 * ohms))


@pytest.mark.parametrize(
    ("board", "chip", "channels", "rate_hz", "frequency_hz"),
    [
        ("pico", "rhd2132", [0, 1, 2, 3, 31, 40], 250, None),
        ("pico", "rhd2132", [0, 1, 2, 3], 30000, 20),
        ("pico2", "rhd2164", [0, 33, 63, 100], 1000, 4000),
        ("pico", "rhs2116", [0, 1, 2, 15], 5000, None),
        ("esp32", "rhd2132", [0, 1, 2, 3], 500, None),
    ],
)
def test_electrodes_from_10_kilohm_to_2_megohm_are_measured_within_5_percent(
    board, chip, channels, rate_hz, frequency_hz
):
    hz = frequency_hz or (100 if board == "esp32" else 1000)
    electrodes = [
        resistor(10e3),
        resistor(2e6),
        interface(10e3, hz),
        interface(2e6, hz),
        interface(150e3, hz),
        resistor(400e3),
    ]
    with intan_node(board=board, chip=chip, channels=channels, rate_hz=rate_hz) as node:
        chips = node.models["front_end"].chips
        for channel, electrode in zip(channels, electrodes, strict=False):
            chips[channel // chips[0].inputs].electrodes[channel % chips[0].inputs] = electrode
        results = measure_impedances(connected(node).command, frequency_hz)
        assert not chips[0].setup().powered and chips[0].test_connection() is None
    assert len(results) == len(channels)
    for result, electrode in zip(results, electrodes, strict=False):
        true = electrode.impedance(result.frequency_hz)
        assert result.frequency_hz == pytest.approx(hz, rel=0.005)
        assert result.magnitude_ohm == pytest.approx(abs(true), rel=0.05)
        assert result.phase_deg == pytest.approx(np.angle(true, deg=True), abs=4)


def test_both_inputs_of_an_rhd2216_are_measured_and_shorts_and_breaks_stand_out():
    with intan_node(chip="rhd2216", channels=2, labels=["left", "right"]) as node:
        node.models["front_end"].chips[0].electrodes.update(
            {0: resistor(50e3), 16: resistor(300e3), 1: resistor(1), 17: resistor(1e12)}
        )
        ohms = {each.label: each for each in measure_impedances(connected(node).command)}
    assert list(ohms) == ["left", "left (-)", "right", "right (-)"]
    assert ohms["left"].magnitude_ohm == pytest.approx(50e3, rel=0.05)
    assert (
        ohms["left (-)"].magnitude_ohm == pytest.approx(300e3, rel=0.05)
        and abs(ohms["left (-)"].phase_deg) < 4
    )
    assert ohms["right"].magnitude_ohm < 200 and ohms["right (-)"].magnitude_ohm > 100e6


def test_the_test_ends_with_an_error_where_it_cannot_work():
    with intan_node(board="esp32", channels=1) as node:
        command, clock, model = connected(node).command, node.hardware.clock, node.models["front_end"]
        with pytest.raises(InputError, match="1000 Hz, but the esp32 offers 20 to 125"):
            measure_impedances(command, 1000)
        for request in ({"channel": 5}, {"capacitor_pf": [1]}, {"negative": True}, {"frequency_hz": "1"}):
            with pytest.raises(InputError):
                command("impedance", **{"channel": 0, "capacitor_pf": 1, "frequency_hz": 100} | request)
        stalls = [
            clock.call_at(clock.now_ns + turn * 10**8, lambda: node.hardware.stall(5 * 10**6))
            for turn in range(30)
        ]
        with pytest.raises(NeurotapError, match="could not keep the impedance test's pace"):
            measure_impedances(command)
        for alarm in stalls:
            alarm.cancel()
        clock.call_at(clock.now_ns + 10**8, model.unplug)
        with pytest.raises(NeurotapError, match="no chip"):
            measure_impedances(command)
        model.plug_in()
        with pytest.raises(InputError, match="the node is recording"):
            measure_impedances(recording(node).connection.command)
    with (
        SimulatedNode({"front_end": {"chip": "analog", "gain": 1000}}) as node,
        pytest.raises(InputError, match="only Intan"),
    ):
        measure_impedances(connected(node).command)


def test_the_command_shows_a_table_and_the_next_recording_keeps_the_result(cli, tmp_path):
    node = intan_node(channels=2, labels=["Cz", "Pz"])
    with served(node) as address:
        table = cli("impedance", address)
        measured = json.loads(cli("impedance", address, "--json", "--frequency", 500).stdout)["impedances"]
        for name in ("first.ntap", "second.ntap"):
            assert cli("record", address, "-o", tmp_path / name, "--duration", 0.2).exit_code == 0
    rows = [line.split() for line in table.stdout.splitlines()[1:]]
    assert [row[0] for row in rows] == ["Cz", "Pz"]
    assert float(rows[0][1]) == pytest.approx(abs(Electrode().impedance(1000)) / 1000, rel=0.05)
    assert measured[1]["frequency_hz"] == 500
    assert open_reader(tmp_path / "first.ntap").info.notes["impedances"] == measured
    assert "impedances" not in open_reader(tmp_path / "second.ntap").info.notes
