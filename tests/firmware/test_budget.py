"""What the node accepts and refuses, and how it shares out its heap."""

import re

import pytest

from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.simulator.node import SimulatedNode

WIFI = {"wifi": {"ssid": "laboratory", "password": "not a secret"}}
CLOSED_LOOP = {
    "front_end": {"channels": 16, "rate_hz": 5000},
    "detect": {"kind": "threshold", "channels": [0]},
    "stim": {"device": "ttl"},
}
LOG_DBS_LOOP = {
    "front_end": {"chip": "log-dbs", "channels": 1},
    "detect": {"kind": "beta"},
    "stim": {"device": "log-dbs", "controller": "adaptive", "electrode_area_mm2": 1, "beta_high_uv": 60},
}


def recorder(channels, rate_hz, codec=None):
    return {"front_end": {"channels": channels, "rate_hz": rate_hz}, "codec": {"name": codec}}


def plan_of(settings, board="pico"):
    with SimulatedNode(settings, board=board) as node:
        return node.firmware.plan


@pytest.mark.parametrize(
    ("settings", "board"),
    [
        (recorder(64, 4000, "fitted"), "pico"),
        (recorder(32, 15_000, "fast"), "pico"),
        (recorder(32, 20_000, "fast"), "pico"),
        (recorder(64, 1000) | WIFI, "pico-w"),
        (CLOSED_LOOP, "pico"),
        (LOG_DBS_LOOP, "pico"),
        ({}, "esp32"),
    ],
)
def test_the_documented_settings_are_accepted(settings, board):
    assert 0 < plan_of(settings, board)["predicted"]["cpu_load"] < 1


def test_the_default_codec_is_the_best_that_the_cpu_affords():
    codecs = [plan_of(recorder(32, rate_hz))["streams"][0]["codec"] for rate_hz in (4000, 15_000)]
    assert codecs == ["fitted", "fast"]


@pytest.mark.parametrize("settings", [recorder(32, 20_000, "fitted"), recorder(64, 1000, "mcs")])
def test_a_refusal_names_the_limit_and_both_of_its_suggestions_fit(settings):
    with pytest.raises(InputError, match="CPU, and the limit is 96 %") as refusal:
        plan_of(settings)
    suggestions = re.findall(r"front_end\.(\w+) = (\d+)", str(refusal.value))
    assert len(suggestions) == 2
    for key, value in suggestions:
        plan_of(settings | {"front_end": settings["front_end"] | {key: int(value)}})


def test_what_the_heap_cannot_hold_is_refused():
    crowded = CLOSED_LOOP | WIFI | {"filter": {"decimate": 2}, "detect": {"kind": "spike"}}
    with pytest.raises(InputError, match="more memory than the pico-w has"):
        plan_of(crowded | {"front_end": {"channels": 4, "rate_hz": 20_000}}, "pico-w")


def test_the_stimulators_pin_is_installed_for_boot_py():
    with SimulatedNode(CLOSED_LOOP | {"stim": {"device": "ttl", "pin": 20}}) as node:
        assert node.hardware.files["safe_pins.txt"] == b"20\n"


def shared_bytes(predicted):
    return predicted["heap_free"] + predicted["resend_bytes"]


@pytest.mark.emulator
@pytest.mark.parametrize(
    ("settings", "board"),
    [
        (recorder(64, 1000), "pico-w"),
        (CLOSED_LOOP, "pico"),
        (LOG_DBS_LOOP, "pico"),
        ({"front_end": {"chip": "log-dbs"}}, "pico"),
    ],
)
def test_the_simulated_heap_is_near_the_emulated_one(settings, board):
    from host_tools.emulator.node import EmulatedNode

    with Connection(EmulatedNode(settings, board=board).transport()) as connection:
        real = connection.command("describe")["predicted"]
    assert shared_bytes(plan_of(settings, board)["predicted"]) == pytest.approx(shared_bytes(real), abs=8000)


@pytest.mark.emulator
def test_the_largest_documented_loop_starts_on_a_pico():
    from host_tools.emulator.node import EmulatedNode

    search = LOG_DBS_LOOP | {"stim": LOG_DBS_LOOP["stim"] | {"controller": "search"}}
    with Connection(EmulatedNode(search, board="pico").transport()) as connection:
        connection.start()
        assert connection.command("status")["state"] == "recording"


@pytest.mark.emulator
def test_a_pico_w_records_after_several_changes_of_settings():
    from host_tools.emulator.node import EmulatedNode

    filtered = recorder(8, 1000) | {
        "filter": {"decimate": 2, "notch_hz": 50},
        "detect": {"kind": "threshold", "channels": [0]},
    }
    with Connection(EmulatedNode(recorder(64, 1000), board="pico-w").transport()) as connection:
        first = connection.command("describe")["predicted"]
        for settings in (filtered, filtered, recorder(8, 1000, "mcs")):
            connection.configure(settings)
        last = connection.configure(recorder(64, 1000))
        assert last["streams"][0]["codec"] == "fitted"
        # Only the names in the dropped modules are left behind.
        assert shared_bytes(last["predicted"]) > shared_bytes(first) - 16_000
        connection.start()
        status = connection.command("status", heap=True)
    assert status["state"] == "recording"
    assert status["heap_free"] >= 30_000
