import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.simulator.chips import array32 as model
from host_tools.simulator.node import SimulatedNode
from host_tools.simulator.signals import ArraySignal, Sine
from tests.support.radios import WIFI
from tests.support.tones import kinds, phasors, present, record

FRAME_S = 32e-6


def record_and_expect(settings, duration_s, fault=lambda chip: None):
    """The recording, and what the chip's ADCs really gave."""

    def prepare(chip):
        chip.converted = []
        fault(chip)

    recorded = record({"chip": "array32"} | settings, Sine(500, 2000, 17), duration_s, prepare)
    return recorded, 128 - np.concatenate(recorded.model.converted).astype(int)[: len(recorded.samples())]


@pytest.mark.parametrize("bus", ["serial", "parallel"])
@pytest.mark.parametrize("channels", [list(range(32)), [31, 0, 17, 16, 15, 8, 3, 24]])
def test_any_channels_arrive_as_the_chip_converted_them(bus, channels):
    recorded, codes = record_and_expect({"bus": bus, "channels": channels}, 0.1)
    assert recorded.info.streams[0].labels == tuple(f"ch{channel}" for channel in channels)
    assert np.array_equal(recorded.samples(), codes[:, channels])


def test_each_channel_gets_its_own_gain_bias_and_band():
    times_s = np.arange(9000) * FRAME_S
    tones = 100 * np.sin(2 * np.pi * 2000 * times_s) + 100 * np.sin(2 * np.pi * 20 * times_s)
    settings = {
        "chip": "array32",
        "channels": [9, 30, 1],
        "gain_db": [49.5, 66.4, 57.7],
        "bias": [3, 12, 0],
        "band": ["spike", "lfp", "spike"],
    }
    with SimulatedNode({"front_end": settings}) as node:
        node.firmware.start_recording()
        chip = node.models["front_end"]
        assert (chip.bias[[9, 30, 1]].tolist(), chip.gain[[9, 30, 1]].tolist()) == ([3, 12, 0], [0, 7, 5])
        assert chip.bias.sum() == 15
    recorded = record(settings, ArraySignal(np.tile(tones[:, None], 32), 31_250), 0.25)
    assert abs(phasors(recorded, 2000)) == pytest.approx([100, 14, 100], abs=2)
    assert abs(phasors(recorded, 20)) == pytest.approx([6, 100, 6], abs=2)


def test_it_clips_at_the_declared_range():
    recorded = record({"chip": "array32"}, Sine(5000, 2000), 0.02)
    assert (recorded.samples().min(), recorded.samples().max()) == recorded.info.streams[0].ranges[0]


@pytest.mark.parametrize("bit", [16, 24, 159, 176, 319])
def test_a_parity_error_costs_its_frame_and_no_more(bit):
    recorded, codes = record_and_expect(
        {"channels": 32}, 0.03, lambda chip: chip.flip(400 * FRAME_S + bit * 1e-7)
    )
    assert [(gap.first_index, gap.frames, gap.cause) for gap in recorded.gaps] == [(400, 1, "parity-error")]
    assert [(event.kind, event.sample_index) for event in recorded.events] == [("parity-error", 400)]
    assert np.array_equal(recorded.samples()[present(recorded)], codes[present(recorded)])


@pytest.mark.parametrize("seed", range(12))
def test_a_slipped_bit_anywhere_costs_two_frames_and_shifts_nothing(seed):
    random = np.random.default_rng(seed)
    # Around the end of the ring, which is where a search is hardest.
    at_s, bits = random.uniform(595, 610) * FRAME_S, int(random.choice([-2, -1, 1, 2]))
    recorded, codes = record_and_expect({"channels": 32}, 0.04, lambda chip: chip.slip(at_s, bits))
    kept = present(recorded)
    assert kinds(recorded) == ["sync-lost"]
    assert (~kept).sum() == 2
    assert np.array_equal(recorded.samples()[kept], codes[kept])


def test_slips_that_add_up_to_more_than_a_frame_keep_the_count():
    def slip_often(chip):
        for number in range(200):
            chip.slip((100.3 + 7 * number) * FRAME_S, -2)

    recorded, codes = record_and_expect({"channels": [17]}, 0.06, slip_often)
    kept = present(recorded)
    assert recorded.status["front_end_faults"] == {"sync-lost": 200}
    assert kinds(recorded) == ["sync-lost"]
    assert np.array_equal(recorded.samples()[kept, 0], codes[kept, 17])


@pytest.mark.parametrize(("offset_clocks", "clocks"), [(47, 4), (52, 2)], ids=["missed", "extra"])
def test_a_wrong_strobe_on_the_parallel_bus_moves_no_sample_to_another_channel(offset_clocks, clocks):
    def fault(chip):
        chip.flip(400 * FRAME_S + offset_clocks * 1e-7, pin=13, clocks=clocks if clocks > 2 else 1)

    recorded, codes = record_and_expect({"channels": 32, "bus": "parallel"}, 0.03, fault)
    assert [(gap.first_index, gap.frames, gap.cause) for gap in recorded.gaps] == [(400, 2, "sync-lost")]
    assert np.array_equal(recorded.samples()[present(recorded)], codes[present(recorded)])


def test_adaptive_biasing_gives_each_channel_the_least_current_that_stays_below_its_background():
    backgrounds_uv = np.array([2, 7.05, 9, 25, 9, 25])
    microvolts = np.random.default_rng(1).standard_normal((16_000, 6))
    # The spike band passes 82 % of white noise's RMS. Large spikes must not count as background.
    microvolts *= backgrounds_uv / 0.82
    microvolts[::300, 4] -= 300
    settings = {"chip": "array32", "channels": 6, "bias": "auto", "gain_db": 60.8}
    recorded = record(settings | {"band": ["spike"] * 5 + ["lfp"]}, ArraySignal(microvolts, 31_250), 0.5)
    chosen = {event.channel: event.fields for event in recorded.events if event.kind == "bias"}
    assert list(chosen) == ["ch0", "ch1", "ch2", "ch3", "ch4"]
    for fields, background_uv in zip(list(chosen.values())[1:], backgrounds_uv[1:], strict=False):
        assert fields["background_uv"] == pytest.approx(background_uv, rel=0.1)
        assert model.spike_noise_uv(fields["bias"]) <= fields["background_uv"] + 0.1
        assert fields["bias"] == 0 or model.spike_noise_uv(fields["bias"] - 1) > fields["background_uv"] - 0.1
    assert (chosen["ch0"]["bias"], chosen["ch3"]["bias"]) == (15, 0)
    assert not recorded.gaps


def test_adaptive_biases_reach_the_chip_and_outlast_an_unplugging():
    source = ArraySignal(30 * np.random.default_rng(1).standard_normal((31_250, 1)), 31_250)
    with SimulatedNode(
        {"front_end": {"chip": "array32", "channels": 2, "bias": "auto"}}, source=source
    ) as node:
        chip = node.models["front_end"]
        chip.unplug(0.25, 0.05)
        node.firmware.start_recording()
        assert chip.bias[:2].tolist() == [15, 15]
        node.run_for(0.5)
        assert chip.bias[:2].tolist() == [0, 15]


def test_calibration_visits_the_banks_in_turn_each_in_its_own_stream():
    settings = {"chip": "array32", "mode": "calibration", "gain_db": [54] * 24 + [60.8] * 8}
    recorded = record(settings, Sine(200, 2000, 26), 8.5, lambda chip: chip.unplug(2.05, 0.1))
    assert [stream.labels[0] for stream in recorded.info.streams] == ["ch0", "ch8", "ch16", "ch24"]
    index = np.arange(265_625)
    outage = (index >= recorded.events[0].sample_index) & (index < recorded.events[-1].sample_index)
    for bank in range(4):
        assert np.array_equal(present(recorded, bank), (index // 65_536 % 4 == bank) & ~outage)
    assert abs(phasors(recorded, 2000, 6.4, 8.3, stream=3)) == pytest.approx(
        [0, 0, 200, 0, 0, 0, 0, 0], abs=4
    )
    assert recorded.status["lost_frames"] == outage.sum()


def test_calibration_cannot_be_filtered():
    with pytest.raises(InputError, match="calibration mode"):
        SimulatedNode({"front_end": {"chip": "array32", "mode": "calibration"}, "filter": {"decimate": 2}})


@pytest.mark.parametrize(
    ("board", "settings", "advice"),
    [
        (
            "pico-w",
            {"channels": 32},
            "too short for 32 channels of array32's serial bus; use 10 channels",
        ),
        ("pico-w", {"bus": "parallel"}, "use the serial bus"),
        ("pico", {"bus": "parallel", "channels": 32}, "use 28 channels"),
    ],
)
def test_a_ring_that_a_garbage_collection_would_overrun_is_refused(board, settings, advice):
    with pytest.raises(InputError, match=advice):
        SimulatedNode({"front_end": {"chip": "array32"} | settings}, board=board)


def test_wifi_beside_it_is_refused_on_a_pico_w():
    with pytest.raises(InputError, match="beside WiFi"):
        SimulatedNode({"front_end": {"chip": "array32"}, "wifi": WIFI}, board="pico-w")


@pytest.mark.parametrize("sections", [{}, {"stim": {"device": "ttl"}}], ids=["alone", "stimulating"])
def test_a_pico_w_gives_it_a_ring_that_outlasts_a_garbage_collection(sections):
    with SimulatedNode({"front_end": {"chip": "array32", "channels": 2}} | sections, board="pico-w") as node:
        node.firmware.start_recording()
        assert node.firmware.front_end.ring.capacity_frames * FRAME_S > 0.027


def test_decode_mode_fits_a_pico_and_finds_spikes_on_all_32_channels():
    microvolts = 10 * np.random.default_rng(0).standard_normal((20_000, 32))
    for channel in range(32):
        microvolts[15_000 + 100 * channel :][:15, channel] -= 300 * np.hanning(15)
    detect = {"kind": "spike", "send": "times", "learn_s": 0.2, "threshold": 6}
    source = ArraySignal(microvolts, 31_250)
    recorded = record(
        {"chip": "array32", "channels": 32}, source, None, sections={"detect": detect}, board="pico"
    )
    assert [event.channel for event in recorded.events] == [f"ch{channel}" for channel in range(32)]
    assert [event.sample_index for event in recorded.events] == pytest.approx(
        15_006 + 100 * np.arange(32), abs=3
    )
