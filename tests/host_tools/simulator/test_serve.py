"""A simulated node on a real loopback port, against the wall clock."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from host_tools.simulator.faults import Faults, Weather
from host_tools.transports import transport_for
from tests.support.radios import Noise, keyed_node, poll_for, samples_in, served, started


def test_at_full_speed_the_node_waits_for_a_host_that_pauses():
    source = Noise(120, channels=32)
    node = keyed_node({}, source)
    with served(node) as address:
        connection, receiver = started(transport_for(address))
        time.sleep(0.5)
        assert node.firmware.recording is not None
        assert np.array_equal(samples_in(poll_for(receiver, 120), source), source.samples)
        connection.close()
        assert np.array_equal(capture(transport_for(address), duration_s=1).samples(), source.samples[:250])


def test_at_a_given_speed_node_time_never_runs_ahead():
    with served(keyed_node({}, Noise(3)), speed=5) as address:
        started_s = time.monotonic()
        assert len(capture(transport_for(address)).samples()) == 750
        assert time.monotonic() - started_s >= 3 / 5


def test_served_faults_cost_no_sample():
    source = Noise(30, channels=16)
    faults = Faults(drop=0.05, corrupt=0.02, duplicate=0.02, disconnect=0.03, outage_s=0.02, jitter_ms=2)
    with served(keyed_node({}, source), faults=faults) as address:
        recorded = capture(transport_for(address))
    assert np.array_equal(recorded.samples(), source.samples)
    assert recorded.status["resent"] > 0


def test_a_seed_decides_the_faults():
    def fates(seed):
        weather = Weather(Faults(drop=0.05, corrupt=0.1, jitter_ms=20, seed=seed), lambda: 0)
        return [weather.to_host.carry(bytes(30)) for _ in range(2000)]

    assert fates(1) == fates(1) != fates(2)
    assert sum(not packet for _, packet in fates(1)) == pytest.approx(100, abs=30)
    assert {int.from_bytes(packet).bit_count() for _, packet in fates(1)} == {0, 1}
    assert 0.019 < max(delay_s for delay_s, _ in fates(1)) <= 0.02


def test_faults_are_parsed_and_checked():
    assert Faults.parse(["drop=5%, jitter_ms=20", "drift_ppm=-50"], 7) == Faults(
        drop=0.05, jitter_ms=20, drift_ppm=-50, seed=7
    )
    for text in "drop=5", "drop", "drop=nan", "stall_s=-1", "loss=0.1":
        with pytest.raises(InputError):
            Faults.parse([text])


def test_a_simulated_board_calls_nothing_but_loopback(monkeypatch):
    called = []
    monkeypatch.setattr(socket.socket, "connect_ex", lambda _, address: called.append(address[0]))
    with keyed_node({}) as node:
        dialer = node.sandbox.load("firmware.radios.dialer").Dialer
        assert dialer("192.0.2.1").dial(0, True) is None
        assert dialer("localhost").dial(0, False) is None
        assert dialer("localhost").dial(0, True) is not None
    assert called == ["127.0.0.1"]


def test_simulate_prints_its_address_registers_its_key_and_ends_cleanly():
    arguments = "--listen 127.0.0.1:0 --speed max --set front_end.channels=2 --set codec.name=raw --json"
    command = [sys.executable, "-m", "host_tools", "simulate", *arguments.split()]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=Path(__file__).parents[3], text=True, **pipes) as process:
        try:
            address = json.loads(process.stdout.readline())["address"]
            assert capture(transport_for(address), duration_s=1).samples().shape[1] == 2
        finally:
            process.terminate()
        assert (process.wait(), process.stderr.read()) == (0, f"Listening on {address}\n")


def test_simulate_refuses_bad_arguments(cli):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for option, value, message in [
            ("--listen", f"127.0.0.1:{taken.getsockname()[1]}", "cannot listen"),
            ("--listen", "7420", "HOST:PORT"),
            ("--speed", "0", "max or a number"),
            ("--fault", "drop=2", "from 0 to 1"),
        ]:
            result = cli("simulate", option, value)
            assert result.exit_code == 2
            assert message in result.stderr
