"""The real PIO program and DMA chain on the emulated RP2040, against the pin-level models."""

import numpy as np
import pytest

from host_tools.impedance import measure_impedances
from host_tools.simulator.intan.impedance import Electrode
from tests.support.intan import bare_board
from tests.support.running import connected

pytestmark = pytest.mark.emulator

READ_FRAMES = """
block = Block(len(front_end.info["labels"]), 7)
kept, gaps = [], []
def read(frames):
    while frames > 0:
        if front_end.read(block, False):
            frames -= block.frames
            first = front_end.ring.taken - block.frames
            if block.gap_cause:
                gaps.append((first, block.frames, block.gap_cause))
            else:
                kept.append((first, list(block.samples[: block.frames * block.channels])))
        else:
            time.sleep_ms(1)
"""


def assert_as_sent(board):
    model = board.models["front_end"]
    expected, kept = model.expected(), board.evaluate("kept")
    assert kept and not model.violations
    for first, samples in kept:
        frames = np.reshape(samples, (-1, expected.shape[1]))
        assert (frames == expected[first : first + len(frames)]).all()


@pytest.mark.parametrize(
    "front_end",
    [
        {"rate_hz": 21490},
        {"channels": 64, "rate_hz": 4000},
        {"channels": [40, 7, 3], "aux": [2], "rate_hz": 250, "dsp_highpass_hz": 1, "cs_pin": 14},
        {"chip": "rhd2216", "channels": 32, "rate_hz": 19600},
        {"chip": "rhd2164", "rate_hz": 11000},
        {"chip": "rhd2164", "channels": 128, "rate_hz": 5000},
        {"chip": "rhs2116", "rate_hz": 20000},
        {"chip": "rhs2116", "channels": [9, 1], "rate_hz": 2000},
    ],
    ids=str,
)
def test_every_sample_arrives_on_time_within_the_chips_limits(front_end):
    board = bare_board({"front_end": front_end})
    board.run(
        READ_FRAMES
        + "front_end.start(memory, 4)\nwhile front_end.position() < 14: pass\nfront_end.stop()\nread(14)"
    )
    assert_as_sent(board)
    numerator, denominator = board.evaluate("front_end.info['rate']")
    # A frame that the stop cuts after its first command is converted late, and is never handed over.
    times_ns = np.array(board.models["front_end"].conversions_ns[: board.evaluate("front_end.ring.written")])
    drift_ns = times_ns - 1e9 * denominator / numerator * np.arange(len(times_ns))
    assert len(times_ns) >= 14 and np.ptp(drift_ns[1:]) <= 8


def test_the_ring_goes_round_and_the_front_end_can_start_again():
    board = bare_board({"front_end": {"channels": 2, "rate_hz": 2000}}, ring_words=4 * 32)
    for _ in range(2):
        board.run(READ_FRAMES + "front_end.start(memory, 3)\nread(100)\nfront_end.stop()\nfront_end.stop()")
        assert_as_sent(board)
        assert board.evaluate("gaps") == []
    assert board.evaluate("[each.channel for each in [__import__('rp2').DMA()]]") == [0]


@pytest.mark.parametrize("interrupts_off", [False, True])
def test_an_overrun_keeps_the_index_true_even_if_dma_went_round_unseen(interrupts_off):
    board = bare_board({"front_end": {"channels": 1, "rate_hz": 2000}}, ring_words=3 * 32)
    pause = "started = time.ticks_us()\nwhile time.ticks_diff(time.ticks_us(), started) < 45000: pass\n"
    if interrupts_off:
        pause = "state = machine.disable_irq()\n" + pause + "machine.enable_irq(state)\n"
    board.run(READ_FRAMES + "front_end.start(memory, 4)\nread(14)\n" + pause + "read(120)\nfront_end.stop()")
    assert_as_sent(board)
    assert [gap[2] for gap in board.evaluate("gaps")] == ["overrun"]
    assert board.evaluate("kept[-1][0]") > 120


def test_the_interrupt_carries_the_count_past_its_wrap_without_the_heap():
    board = bare_board({"front_end": {"channels": 1, "rate_hz": 2000}})
    board.run(
        READ_FRAMES
        + """
front_end.start(memory, 4)
ring, seen = front_end.ring, [0]
def watcher(samples, offset, frames, stride, position):
    seen[0] = front_end.position()
state = machine.disable_irq()
ring.watcher = watcher
ring.written += 2**30 - 22
ring.taken += 2**30 - 22
machine.enable_irq(state)
time.sleep_ms(20)
read(35)
front_end.stop()
"""
    )
    assert board.evaluate("(gaps, ring.taken)") == ([], 13) and 13 <= board.evaluate("seen[0]") < 100


def test_an_unplugged_chip_becomes_a_gap_and_comes_back():
    board = bare_board({"front_end": {"channels": 1, "rate_hz": 500}})
    model = board.models["front_end"]
    board.run(READ_FRAMES + "front_end.start(memory, 4)")
    board.call_at(board.now_ns + 20e6, model.unplug)
    board.call_at(board.now_ns + 40e6, model.plug_in)
    board.run("while len(events) < 2: read(1)\nread(7)\nfront_end.stop()")
    assert_as_sent(board)
    (lost, lost_at), (found, found_at) = board.evaluate("events")
    gaps = board.evaluate("gaps")
    assert (lost, found) == ("chip-lost", "chip-found") and model.chips[0].setup().upper_hz < 210
    assert gaps[0][0] == lost_at and sum(gap[1] for gap in gaps) == found_at - lost_at


def test_the_timing_checks_catch_a_bus_that_is_too_fast():
    board = bare_board({"front_end": {"channels": 1}})
    board.run("front_end.bus.divider = 512\nfront_end.bus.open()\nfront_end.ask(0, [0xFF00])")
    assert "took 16 ns, and needs 20" in board.models["front_end"].violations[0]


def test_thumb_kernels_equal_their_viper_twin():
    board = bare_board({"front_end": {}})
    random = np.random.default_rng(1)
    source = random.integers(0, 65536, 800).astype(np.uint16)
    board.put("source", source)
    board.run("from array import array\nfrom drivers.intan import ring, ring_thumb")
    for kernel, stride, words, frames in [
        ("copy_rows", 18, range(16), 5),
        ("copy_rows", 10, range(8), 1),
        ("gather", 7, [4, 0, 2], 9),
        ("gather", 3, [0], 1),
    ]:
        expected = np.full(200, 7, np.uint16)
        rows = source[3 * stride :][: frames * stride].reshape(frames, stride)[:, words]
        expected[2 * len(words) :][: rows.size] = rows.ravel()
        for function in (f"ring_thumb.{kernel}", "ring.gather"):
            board.put("target", np.full(200, 7, np.uint16))
            plan = [2 * len(words), 3 * stride, stride, len(words), 0, 0, 0, 0, *words]
            board.run(f"{function}(target, source, array('H', {plan}), {frames})")
            assert board.get("target") == expected.tobytes(), function


def test_an_impedance_is_measured_through_the_real_bus():
    from host_tools.emulator.node import EmulatedNode

    node = EmulatedNode({"front_end": {"channels": [3]}})
    model = node.models["front_end"]
    electrode = model.chips[0].electrodes[3] = Electrode(series_ohm=500e3, farad=1e-10)
    (result,) = measure_impedances(connected(node).command, 2000)
    assert result.magnitude_ohm == pytest.approx(abs(electrode.impedance(2000)), rel=0.05)
    assert result.phase_deg == pytest.approx(np.angle(electrode.impedance(2000), deg=True), abs=4)
    assert not model.violations
