import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.recording.offline import capture
from tests.support.radios import Noise, keyed_node, over_uart, poll_for, started


@pytest.mark.parametrize(
    ("baud", "channels", "rate_hz", "block_ms"),
    [
        (300, 1, 2, 1000),
        (1200, 1, 25, 1000),
        (9600, 1, 250, 250),
        (57600, 8, 250, 250),
        (921600, 32, 1000, 250),
    ],
)
def test_it_records_at_any_baud_rate_without_a_write_that_would_block(baud, channels, rate_hz, block_ms):
    source = Noise(12, channels, rate_hz)
    with keyed_node({"uart": {"baud": baud}, "node": {"block_ms": block_ms}}, source) as node:
        recorded = capture(over_uart(node))
    assert np.array_equal(recorded.samples(), source.samples)
    assert recorded.status["resent"] == 0


def test_a_slow_link_that_is_busy_is_not_called_silent():
    settings = {"uart": {"baud": 2400}, "node": {"block_ms": 1000}}
    with keyed_node(settings, Noise(60, 1, 70), board="pico") as node:
        connection, receiver = started(over_uart(node))
        while not receiver.finished:
            poll_for(receiver, 0.2)
            assert connection.link_state == "connected"


def test_a_module_with_a_slow_radio_is_fed_no_faster_than_that():
    settings = {"uart": {"bytes_per_second": 1000, "tx_pin": 25, "rx_pin": 26}}
    with keyed_node(settings, Noise(10, 1, 250), board="esp32") as node:
        transport = over_uart(node)
        started(transport)
        node.firmware.server.receiver.reply(bytes(5000))
        transport.read(0)
        node.run_for(2)
        assert 1800 < len(transport.read(0)) <= 2200


@pytest.mark.parametrize(
    ("uart", "board", "message"),
    [
        ({"tx_pin": 2}, "pico", "0 and 1, 4 and 5"),
        ({"tx_pin": 0, "rx_pin": 5}, "pico", "0 and 1, 4 and 5"),
        ({}, "esp32", "two free pins"),
        ({"baud": 9600, "bytes_per_second": 2000}, "pico", "9600 baud carry 940"),
    ],
)
def test_bad_settings_are_refused(uart, board, message):
    with pytest.raises(InputError, match=message):
        keyed_node({"uart": uart}, board=board)


def test_more_than_the_baud_rate_carries_is_refused():
    node = keyed_node({"uart": {"baud": 9600}}, board="pico")
    with node, pytest.raises(InputError, match="uart carries"):
        capture(over_uart(node))
