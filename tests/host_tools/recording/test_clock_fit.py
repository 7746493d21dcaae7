import numpy as np
import pytest

from host_tools.recording.clock_fit import ClockMap, Probe, fit_clock

START_S = 1.8e9


def probes(host_s_of, duration_s, delays_s):
    node_s = np.arange(0, duration_s, 0.5)
    up_s, down_s = delays_s((2, len(node_s)))
    return list(map(Probe, host_s_of(node_s) - up_s, node_s, host_s_of(node_s) + down_s))


def test_slow_trips_in_one_direction_do_not_bias_the_fit():
    random = np.random.default_rng(0)
    delays_s = lambda shape: 0.002 + random.exponential([[0.002], [0.1]], shape)  # noqa: E731
    fit = fit_clock(probes(lambda node_s: START_S + node_s * 1.00005, 600, delays_s))
    assert fit.ratio == pytest.approx(1.00005, abs=2e-6)
    assert fit.host_s(300) - START_S == pytest.approx(300.015, abs=3e-4)


def test_a_few_probes_give_an_offset_and_no_drift():
    fit = fit_clock([Probe(10.0, 0.5, 10.02), Probe(11.004, 1.5, 11.1)])
    assert (fit.start_s, fit.ratio, fit.knows_drift) == (pytest.approx(9.512), 1, False)


def test_a_node_that_does_not_run_in_real_time_is_recognised():
    assert not fit_clock(probes(lambda node_s: node_s / 30, 60, lambda shape: np.full(shape, 1e-3))).is_steady


def test_the_map_follows_a_crystal_that_warms_up():
    host_s_of = lambda node_s: START_S + node_s + 5e-6 * node_s**2 / 14400  # noqa: E731
    random = np.random.default_rng(1)
    clock = ClockMap(0)
    for probe in probes(host_s_of, 14400, lambda shape: random.uniform(0, 0.02, shape)):
        clock.add(probe)
    node_s = np.linspace(0, 14400, 100)
    np.testing.assert_allclose(
        clock.converter_to(ClockMap(START_S))(node_s), host_s_of(node_s) - START_S, atol=3e-4
    )
