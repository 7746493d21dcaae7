"""Links carry bytes between the node and a host. None of their calls may wait."""


class Link:
    """One connection to one host. A call on a connection that has ended raises OSError."""

    name = ""
    # Whoever holds the cable can reflash the board anyway, so a cable needs no key.
    is_cable = False
    # A UART outlives its hosts, as a cable does. Other links are closed when theirs falls silent.
    is_permanent = False
    # The other end's address, where the link has one.
    peer: object = None
    # What the link is expected to carry, for refusing settings that would not fit.
    bytes_per_second = 0

    def receive(self) -> bytes:
        """What has arrived, often nothing."""
        raise NotImplementedError

    def send(self, data: memoryview) -> int:
        """Send what fits, and return how many bytes that was."""
        raise NotImplementedError

    def close(self) -> None:
        pass

    def turn_away(self) -> None:
        """Close on a peer that did not show the key."""
        self.close()
