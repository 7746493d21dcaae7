"""The host's end of a link."""

import time


class Transport:
    """Bytes to and from one node. Every call raises OSError once the link is down."""

    # As a user would write it, for messages.
    address = ""
    # The USB console, which needs no key and takes packets as lines of base64.
    is_console = False
    # About what the link carries. It stretches the timeouts of a slow one.
    bytes_per_second = 100_000.0
    # How long the first connection may take.
    patience_s = 3.0
    # The node calls the host, and so may anyone else.
    takes_calls = False

    def open(self) -> None:
        """Connect, or connect again."""

    def read(self, timeout_s: float) -> bytes:
        """What has arrived, waiting at most `timeout_s` for the first byte."""
        raise NotImplementedError

    def write(self, data: bytes) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Disconnect. Safe to repeat."""

    def now_s(self) -> float:
        """The host's steady clock. A simulated or emulated link gives its own time instead."""
        return time.monotonic()

    def wait(self, duration_s: float) -> None:
        """Let time pass on that clock while the link is down."""
        time.sleep(duration_s)
