"""`neurotap record`."""

import functools
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from host_tools.cli.common import (
    duration_option,
    force_option,
    json_option,
    outputs_option,
    print_result,
    say,
    settings_options,
    summary_line,
)
from host_tools.cli.reading import say_remarks
from host_tools.errors import InputError, NeurotapError

_GIVE_UP_S = 60.0


@click.command()
@click.argument("nodes", nargs=-1, required=True, metavar="NODE...")
@outputs_option
@duration_option
@click.option("--lsl", is_flag=True, help="Publish signal and markers on the Lab Streaming Layer.")
@click.option("--view", is_flag=True, help="Show the signal in a window.")
@click.option("--arm", is_flag=True, help="Arm the stimulator once the recording runs.")
@click.option(
    "--autonomous",
    "autonomous_s",
    type=click.FloatRange(0, min_open=True),
    metavar="S",
    help="Arm it for this many seconds, whether or not this computer is heard.",
)
@click.option("--wait", is_flag=True, help="Let the node's button start the recording.")
@click.option(
    "--give-up",
    "give_up_s",
    type=click.FloatRange(0, min_open=True),
    default=_GIVE_UP_S,
    show_default=True,
    metavar="S",
    help="End the recording once a node has been silent for this many seconds.",
)
@settings_options
@force_option
@json_option
def command(**options: Any) -> None:
    """Record from nodes into .ntap and .edf files.

    NODE is tcp://HOST:PORT, ble://NAME, a serial port, listen://HOST:PORT or uart://PORT?baud=RATE.
    A typed line becomes a marker. Ctrl-C ends the recording.
    """
    run(**options)


def run(
    nodes: tuple[str, ...],
    settings: dict[str, Any],
    outputs: tuple[Path, ...] = (),
    duration_s: float | None = None,
    lsl: bool = False,
    view: bool = False,
    arm: bool = False,
    autonomous_s: float | None = None,
    wait: bool = False,
    give_up_s: float = _GIVE_UP_S,
    force: bool = False,
    as_json: bool = False,
) -> None:
    from host_tools.files import check_output
    from host_tools.link.connection import Connection
    from host_tools.recording.recorder import Listener, Recorder
    from host_tools.recording.terminal import LiveDisplay, take_markers_from_keyboard
    from host_tools.stimulation import Stimulation
    from host_tools.transports import transport_for

    if not (outputs or lsl or view):
        raise InputError("nothing would be kept; give -o FILE.ntap or -o FILE.edf")
    if len(set(nodes)) < len(nodes):
        raise InputError("the same node is given twice")
    for path in outputs:
        check_output(path, force, live=True)
    listeners: list[Listener] = []
    if lsl:
        from host_tools.recording.lsl import LslPublisher

        listeners.append(LslPublisher())
    if view:
        from host_tools.viewer.feed import ViewerFeed

        listeners.append(feed := ViewerFeed(stops_recording=not (outputs or lsl)))
    transports = [transport_for(address) for address in nodes]
    for transport in transports:
        if transport.takes_calls:
            say(f"Waiting for a node to call {transport.address}.")
    with ExitStack() as stack:
        connections = [stack.enter_context(Connection(transport, give_up_s)) for transport in transports]
        recorder = Recorder(connections, outputs, settings, duration_s, force, listeners)
        if view:
            stack.enter_context(feed.showing(recorder))
        if wait:
            say("Waiting for the node's button.")
        recorder.start(wait)
        display = LiveDisplay(recorder)
        with _stopping_on_signals(recorder):
            for node in range(len(nodes)) if arm or autonomous_s else ():
                Stimulation(functools.partial(recorder.command, node)).arm(autonomous_s)
            say("Recording. Type a marker and press Enter, or press Ctrl-C to stop.")
            take_markers_from_keyboard(recorder, display)
            while not recorder.wait(0.2):
                display.update()
    summary = recorder.summary()
    say_remarks(recorder.warnings + recorder.outputs.remarks)
    lines = [summary_line(node) for node in summary["nodes"]] + [f"Wrote {path}" for path in summary["files"]]
    print_result(summary | {"errors": recorder.errors}, as_json, "\n".join(lines))
    if recorder.errors:
        raise NeurotapError("; ".join(recorder.errors))


@contextmanager
def _stopping_on_signals(recorder: Any) -> Iterator[None]:
    """The first Ctrl-C, `kill` or hang-up ends the recording cleanly. The next has its usual effect."""
    names = ("SIGINT", "SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.getsignal(number) for name in names if (number := getattr(signal, name, None))}
    if previous.get(getattr(signal, "SIGHUP", None)) is signal.SIG_IGN:
        del previous[signal.SIGHUP]  # under nohup

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def stop(*_: object) -> None:
        restore()
        recorder.stop()

    for number in previous:
        signal.signal(number, stop)
    try:
        yield
    except Exception:
        # Whatever failed, the node must stop, and the files need their last seconds.
        recorder.stop()
        recorder.wait()
        raise
    finally:
        restore()
