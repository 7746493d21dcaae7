"""Register values against those that Intan's own software computes."""

import json
from types import SimpleNamespace

import pytest

from host_tools.simulator import node_module
from tests.support.intan import intan_node

analog = node_module("drivers.intan.analog")
TWOS_COMPLEMENT = 0x40


@pytest.fixture(scope="module")
def vectors(shared):
    return json.loads((shared / "reference" / "intan_vectors.json").read_text())


def registers_for(row, family, channels, words):
    family = node_module(f"drivers.intan.{family}_registers")
    dsp = analog.dsp_code(row["dsp_hz"], row["fs"]) if row["dsp_hz"] else 0
    band = analog.Band(row["lower_hz"], row["upper_hz"], dsp, row["fs"])
    front_end = SimpleNamespace(chips=1, amplifiers=channels, channels=range(channels))
    return band, family.registers(front_end, 0, band, analog.biases(words * row["fs"], family.FAST_BIASES))


def test_rhd_registers_equal_intans_but_for_the_number_format(vectors):
    for row in vectors["rhd_grid"]:
        band, registers = registers_for(row, "rhd", 32, 35)
        expected = dict(enumerate(row["registers"]))
        expected[4] = expected[4] & (0xFF if row["dsp_hz"] else 0xF0) | TWOS_COMPLEMENT
        assert registers == expected, row
        actual = row["actual_lower_hz"], row["actual_upper_hz"], row["actual_dsp_hz"] or 0
        assert (band.lower_hz, band.upper_hz, band.dsp_hz) == pytest.approx(actual, rel=1e-3)


def test_rhs_registers_equal_intans_but_for_the_format_and_the_second_lower_edge(vectors):
    for row in vectors["rhs_amplifier"]:
        _, registers = registers_for(row, "rhs", 16, 20)
        expected = list(row["registers"])
        expected[1], expected[7] = expected[1] | TWOS_COMPLEMENT, 10
        assert [registers[number] for number in range(9)] == expected, row


def test_band_edges_and_dsp_codes_equal_intans(vectors):
    for row in vectors["upper_bandwidth"]:
        steps = [row[name] for name in ("rh1_dac1", "rh1_dac2", "rh2_dac1", "rh2_dac2")]
        assert analog.upper_edge(row["hz"]) == pytest.approx([*steps, row["actual_hz"]], rel=1e-3)
    for row in vectors["lower_bandwidth"]:
        expected = [row["rl_dac1"], row["rl_dac3"] << 6 | row["rl_dac2"], row["actual_hz"]]
        assert analog.lower_edge(row["hz"]) == pytest.approx(expected, rel=1e-3)
    for row in vectors["dsp_cutoff"]:
        assert analog.dsp_code(row["requested_hz"], row["fs"]) == row["code"]


@pytest.mark.parametrize(("chip", "table"), [("rhd2132", "rhd_commands"), ("rhs2116", "rhs_commands")])
def test_command_words_equal_intans(vectors, chip, table):
    with intan_node(chip=chip) as node:
        front_end = node.firmware.front_end
    makers = {
        "CONVERT": lambda row: front_end.convert(row["channel"]),
        "READ": lambda row: front_end.read_register(row["register"]),
        "WRITE": lambda row: front_end.write(row["register"], row["data"]),
    }
    rows = [row for row in vectors[table] if row["op"] in makers and not any(map(row.get, "hum"))]
    assert len(rows) >= 6
    assert [makers[row["op"]](row) for row in rows] == [row["word"] for row in rows]


def test_the_chip_gets_the_datasheets_example_and_sleeps_afterwards():
    with intan_node(
        channels=[0, 9], rate_hz=30000, highpass_hz=1, lowpass_hz=7500, dsp_highpass_hz=1
    ) as node:
        chip = node.models["front_end"].chips[0]
        node.firmware.start_recording()
        expected = [
            0xDE,
            0x60,
            0x28,
            0x02,
            0xDC,
            0x40,
            0x80,
            0,
            0x16,
            0x80,
            0x17,
            0x80,
            0x2C,
            0x86,
            1,
            2,
            0,
            0,
        ]
        assert list(chip.registers.values()) == expected
        assert chip.is_ready
        node.firmware.stop_recording("stopped")
        assert not chip.setup().powered and not chip.registers[0] & 0x10


@pytest.mark.parametrize(("chip", "channels"), [("rhd2164", 128), ("rhs2116", 16)])
def test_chips_that_have_never_recorded_can_be_put_to_rest(chip, channels):
    with intan_node(chip=chip, channels=channels) as node:
        chips = node.models["front_end"].chips
        for each in chips:
            each.power_up()
        assert all(each.setup().powered for each in chips)
        node.firmware.front_end.rest()
        assert not any(each.setup().powered for each in chips)
