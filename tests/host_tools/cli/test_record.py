import json
import re
import resource
import signal
import time
from contextlib import ExitStack

import edfio
import mne
import numpy as np
import pyedflib
import pytest

from host_tools.simulator.node import SimulatedNode
from tests.support import recordings
from tests.support.radios import Noise
from tests.support.running import await_line, process, served

SOURCE = Noise(120)


def node(source=SOURCE, name="neurotap"):
    return SimulatedNode({"node": {"name": name}, "codec": {"name": "raw"}}, source=source)


def edf_counts(path):
    """What all three readers agree on."""
    with pyedflib.EdfReader(str(path)) as reader:
        counts = np.column_stack([reader.readSignal(n, digital=True) for n in range(reader.signals_in_file)])
    np.testing.assert_array_equal(edfio.read_edf(path).signals[0].digital[: len(counts)], counts[:, 0])
    assert mne.io.read_raw_edf(path, verbose="error").n_times >= len(counts)
    return counts


def test_eeg_from_simulate_over_tcp_gives_the_original_edf(shared, cli, tmp_path):
    source, out = shared / "data" / "eeg-motor" / "S001R01.edf", tmp_path / "out.edf"
    with process("simulate", "--listen", "127.0.0.1:0", "--source", source, "--speed", "max") as simulator:
        address = re.search(r"tcp://\S+", await_line(simulator, "tcp://"))[0]
        result = cli("record", address, "-o", out, "-o", tmp_path / "out.ntap", "--json")
    assert result.exit_code == 0, result.stderr
    assert json.loads(result.stdout)["lost_frames"] == 0
    original, recorded = edfio.read_edf(source), edfio.read_edf(out)
    assert recorded.labels == original.labels
    for copy, signal_ in zip(recorded.signals, original.signals, strict=True):
        np.testing.assert_array_equal(copy.digital, signal_.digital)
        np.testing.assert_array_equal(copy.data, signal_.data)
        assert (copy.sampling_frequency, copy.physical_dimension) == (160, signal_.physical_dimension)
    np.testing.assert_array_equal(edf_counts(out), recordings.read(tmp_path / "out.ntap").samples[0])
    raws = [mne.io.read_raw_edf(path, verbose="error") for path in (source, out)]
    np.testing.assert_array_equal(raws[0].get_data(), raws[1].get_data())


def record_until(address, folder, frames, **options):
    """Yields a `record` process once its .ntap holds that many frames."""
    stack = ExitStack()
    child = stack.enter_context(
        process("record", address, "-o", folder / "a.ntap", "-o", folder / "a.edf", **options)
    )
    await_line(child, "Recording.")
    while child.poll() is None and (folder / "a.edf").exists() <= (
        (folder / "a.ntap").stat().st_size < frames * 10
    ):
        time.sleep(0.05)
    return stack, child


def test_after_kill_9_both_files_hold_all_but_the_last_2_s(tmp_path):
    simulated = node()
    with served(simulated, speed=1) as address:
        stack, child = record_until(address, tmp_path, 1100)
        with stack:
            child.kill()
            sampled = simulated.firmware.recording.pipeline.next_index
    for counts in (recordings.read(tmp_path / "a.ntap").samples[0], edf_counts(tmp_path / "a.edf")):
        assert len(counts) >= sampled - 2 * 250
        np.testing.assert_array_equal(counts, SOURCE.samples[: len(counts)])


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_ends_cleanly_with_the_typed_markers(tmp_path, ending):
    simulated = node()
    with served(simulated, speed=4) as address:
        stack, child = record_until(address, tmp_path, 300)
        with stack:
            child.stdin.write("Augen zu – 閉眼\n")
            child.stdin.flush()
            await_line(child, "marked")
            child.send_signal(ending)
            assert child.wait() == 0
            assert "Traceback" not in child.stderr.read()
        sampled = simulated.firmware.status()["sample_index"]
    for name in ("a.ntap", "a.edf"):
        stored = recordings.read(tmp_path / name)
        np.testing.assert_array_equal(stored.samples[0][:sampled], SOURCE.samples[:sampled])
        assert [event.fields.get("text", event.kind) for event in stored.events] == ["Augen zu – 閉眼"]


def test_a_full_disk_ends_the_recording_with_a_message_and_valid_files(tmp_path):
    limit_bytes = 40_000
    fill = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit_bytes, limit_bytes))  # noqa: E731
    arguments = ("-o", tmp_path / "a.ntap", "-o", tmp_path / "a.edf")
    with (
        served(node(), speed=20) as address,
        process("record", address, *arguments, preexec_fn=fill) as child,
    ):
        assert child.wait() == 1
        assert "Error: cannot write" in child.stderr.read()
    logged, counts = recordings.read(tmp_path / "a.ntap").samples[0], edf_counts(tmp_path / "a.edf")
    assert 8.4 * len(logged) > limit_bytes - 2 * 250 * 8
    assert len(counts) > 1000
    for samples in (logged, counts):
        np.testing.assert_array_equal(samples, SOURCE.samples[: len(samples)])


def test_eight_nodes_record_into_one_receiver_without_loss(cli, tmp_path):
    sources = [Noise(4, channels=number + 1) for number in range(8)]
    with ExitStack() as stack:
        addresses = [
            stack.enter_context(served(node(each, f"n{n}"), speed=1)) for n, each in enumerate(sources)
        ]
        result = cli("record", *addresses, "-o", tmp_path / "all.ntap", "-o", tmp_path / "each.edf", "--json")
    assert result.exit_code == 0, result.stderr
    assert [each["frames"] for each in json.loads(result.stdout)["nodes"]] == [1000] * 8
    assert cli("export", tmp_path / "all.ntap", tmp_path / "merged.edf").exit_code == 0
    merged = {signal_.label: signal_.digital for signal_ in edfio.read_edf(tmp_path / "merged.edf").signals}
    assert len(merged) == 36
    for number, source in enumerate(sources):
        np.testing.assert_array_equal(edf_counts(tmp_path / f"each-n{number}.edf"), source.samples)
        assert source.samples[:, 0].tobytes() in merged[f"n{number}:e0"].tobytes()


def test_settings_of_one_run_do_not_linger_into_the_next(cli, tmp_path):
    lossy = ("--set", "codec.name=fast", "--set", "codec.max_error=10")
    with served(node()) as address:
        for name, settings in [("lossy.ntap", lossy), ("plain.ntap", ())]:
            assert cli("record", address, "-o", tmp_path / name, "--duration", 1, *settings).exit_code == 0
    assert recordings.read(tmp_path / "lossy.ntap").info.streams[0].max_error == 10
    np.testing.assert_array_equal(recordings.read(tmp_path / "plain.ntap").samples[0], SOURCE.samples[:250])


def test_the_live_line_shows_time_rate_bits_link_and_losses(cli, tmp_path):
    with served(node(), speed=1) as address:
        result = cli("record", address, "-o", tmp_path / "a.ntap", "--duration", 1.5)
    assert re.search(r"0:00:0\d  4 x 250 Hz  [\d.]+ bits/sample  connected  lost 0", result.stderr)


def test_mistakes_exit_with_2_and_leave_files_alone(cli, tmp_path):
    kept = tmp_path / "kept.ntap"
    kept.write_text("precious")
    with served(node()) as address:
        for arguments, message in [
            (("-o", kept), "--force"),
            (("-o", kept, "--force", "--set", "front_end.channels=99"), "front_end.channels"),
            (("-o", tmp_path / "a.wav"), ".ntap"),
            (("-o", tmp_path / "a.edf", "-o", tmp_path / "a.edf"), "twice"),
            ((), "-o FILE"),
        ]:
            result = cli("record", address, *arguments)
            assert (result.exit_code, message in result.stderr) == (2, True), result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["kept.ntap"]
    assert kept.read_text() == "precious"
    gone = cli("record", address, "-o", tmp_path / "a.ntap")
    assert (gone.exit_code, "cannot reach" in gone.stderr) == (1, True)
