import numpy as np
import pytest

from host_tools.simulator import node_module
from host_tools.simulator.chips.log_dbs import logarithmic_codes
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import Sine
from tests.support.tones import kinds, phasors, record


@pytest.mark.parametrize("log_c", [0.3, 1, 2.5, 3, 4])
def test_the_pipeline_stages_give_the_logarithm(log_c):
    shares = np.random.default_rng(0).uniform(-1.1, 1.1, 5000) ** 5
    magnitudes = np.clip(np.floor(128 / log_c * np.log10(10**log_c * abs(shares))), 0, 127)
    assert np.array_equal(logarithmic_codes(shares, log_c), magnitudes + 128 * (shares < 0))


@pytest.mark.parametrize(
    ("log_c", "edges"), [(3, [0.001, 0.0010554, 0.031623, 0.94746]), (1, [0.1, 0.10182, 0.31623, 0.98217])]
)
def test_a_code_expands_to_half_a_step_above_its_worked_edge(log_c, edges):
    table = np.array(node_module("drivers.log_dbs").expansion(log_c))
    assert table[[128, 129, 192, 255]] == pytest.approx(
        32767 * np.array(edges) * 10 ** (log_c / 256), abs=0.7
    )
    assert np.array_equal(table, -table[::-1])
    assert (np.diff(table) > 0).all()


@pytest.mark.parametrize("log_c", [1, 2.2, 3, 6])
def test_every_sample_is_within_half_a_step_for_any_c(log_c):
    def keep(chip):
        chip.converted = []

    settings = {"chip": "log-dbs", "log_c": log_c, "channels": [3], "range_v": 0.5}
    recorded = record(settings, Sine(4000, 250, 3), 0.1, keep, sections={"codec": {"max_error": 0}})
    codes = np.concatenate(recorded.model.converted)[:2500, 3].astype(int)
    edges_uv = 5000 * 10 ** (log_c * (codes % 128 / 128 - 1)) * np.where(codes < 128, 1, -1)
    assert recorded.microvolts()[:, 0] == pytest.approx(edges_uv * 10 ** (log_c / 256), abs=0.08)
    assert abs(phasors(recorded, 250, 0.04)[0]) == pytest.approx(4000, rel=0.02)


@pytest.mark.parametrize(
    ("mode", "passed_hz", "stopped_hz"), [("low-pass", 200, 4000), ("high-pass", 3000, 50)]
)
def test_the_mode_pins_choose_the_filter(mode, passed_hz, stopped_hz):
    passed, stopped = (
        phasors(record({"chip": "log-dbs", "mode": mode}, Sine(1000, hertz), 0.2), hertz, 0.1)[0]
        for hertz in (passed_hz, stopped_hz)
    )
    assert passed.real > 750
    assert abs(stopped) < 20


@pytest.mark.parametrize("clocks", [1, -1, 3])
def test_a_slipped_clock_moves_no_sample_to_another_channel(clocks):
    recorded = record({"chip": "log-dbs"}, Sine(2000, 250, 4), 0.2, lambda chip: chip.slip(0.05102, clocks))
    assert kinds(recorded) == ["sync-lost"]
    assert np.abs(np.delete(recorded.microvolts(), 4, axis=1)).max() < 40


def test_the_port_keeps_its_clock_for_the_stimulator_when_a_recording_ends():
    with SimulatedNode({"front_end": {"chip": "log-dbs", "mode": "high-pass"}}) as node:
        chip, writes = node.models["front_end"], []
        chip.write_listeners.append(lambda *write: writes.append(write))
        port = node.sandbox.load("drivers.log_dbs_port").open_port(None, chip.settings)
        node.firmware.start_recording()
        port.write(5, 43)
        assert (writes, chip.mode, chip.analog_on) == ([(5, 43)], 2, True)
        node.firmware.stop_recording("stopped")
        assert (chip.clock_running, chip.analog_on) == (True, False)
        port.close()
        assert not chip.clock_running


def test_processing_on_the_node_gets_linear_values():
    sections = {"filter": {"decimate": 5, "engine": "fixed"}}
    recorded = record({"chip": "log-dbs", "channels": 2}, Sine(3000, 250, 1), 0.3, sections=sections)
    assert recorded.info.streams[0].rate_hz == 5000
    assert phasors(recorded, 250, 0.1)[1] == pytest.approx(3000, rel=0.03)
    assert abs(phasors(recorded, 750, 0.1)[1]) < 10
