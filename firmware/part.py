"""An optional part of the node, switched on by its section of the settings.

A part's module has `KEYS` (see `firmware.settings`) and `create(node, settings, tables)`, which
gets the section's checked values and what the host designed for it, which the part must check
itself. A part lives until its section changes. A pipeline is built anew for every recording, and
once more whenever settings are checked, so state that belongs to one recording is made in `attach`.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from firmware.pipeline import Pipeline
    from firmware.recording import Recording


class Part:
    # A method called `command_x(request, session)` serves the wire command `x`.

    # The causes of `alarm` that this part sees holding now.
    alarms: "tuple[str, ...]" = ()

    def attach(self, pipeline: "Pipeline") -> None:
        """Add stages and their costs to a pipeline. Raises ValueError to refuse it."""

    def before_recording(self) -> None:
        """Raises ValueError if no recording may start now."""

    def started(self, recording: "Recording") -> None:
        """Sampling has begun."""

    def stopping(self, reason: str) -> None:
        """The recording is about to end. Sampling still runs, and events can still be emitted."""

    def poll(self, now_ms: int) -> None:
        """Called on every turn of the main loop."""

    def alarm(self, cause: str) -> bool:
        """Stop every output, for `magnet`, `button`, `low-battery` or `charging`. True if one was live."""
        return False

    def failed(self, message: str) -> None:
        """An exception reached the main loop."""

    def status(self, status: "dict[str, Any]") -> None:
        """Add to the node's status."""

    def close(self) -> None:
        """Leave the hardware safe and free: the settings changed, or the program is ending."""
