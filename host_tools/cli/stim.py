"""`neurotap stim`: arm, disarm and command a node's stimulator."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from host_tools.cli.common import json_option, print_result, say, settings_options
from host_tools.errors import NeurotapError
from host_tools.stimulation import Status, Stimulation, describe

if TYPE_CHECKING:
    from host_tools.link.connection import Connection

_node_argument = click.argument("node")
_WATCH_EVERY_S = 0.1


@click.group()
def command() -> None:
    """Arm, disarm and command a node's stimulator.

    NODE is tcp://HOST:PORT, ble://NAME or a serial port.
    """


@contextmanager
def _connected(address: str) -> Iterator[tuple["Connection", Stimulation]]:
    from host_tools.link.connection import Connection
    from host_tools.transports import transport_for

    with Connection(transport_for(address)) as connection:
        yield connection, Stimulation(connection.command)


def _watch(connection: "Connection", stimulation: Stimulation) -> Iterator[Status]:
    """The status, again and again. Asking for it keeps the node armed."""
    while True:
        yield stimulation.status()
        until_s = connection.transport.now_s() + _WATCH_EVERY_S
        while connection.transport.now_s() < until_s:
            connection.poll(_WATCH_EVERY_S)


def _report(status: Status, as_json: bool) -> None:
    print_result(status, as_json, "\n".join(describe(status)))


def _require_no_fault(status: Status) -> None:
    if status["state"] == "fault":
        raise NeurotapError(f"a fault is latched ({status['reason']}); see to it, then `neurotap stim clear`")


@command.command()
@_node_argument
@click.option("--autonomous", type=float, metavar="SECONDS", help="Run without a host, for this long.")
@click.option("--hold", is_flag=True, help="Stay connected to keep it armed. Ctrl-C disarms.")
@settings_options
@json_option
def arm(node: str, autonomous: float | None, hold: bool, settings: dict[str, Any], as_json: bool) -> None:
    """Let the controller run.

    Arming lapses within seconds unless a host is recording from the node, or --hold or --autonomous is given.
    """
    with _connected(node) as (connection, stimulation):
        if settings:
            connection.configure(settings)
        status = stimulation.arm(autonomous)
        if hold:
            try:
                say("Armed. Press Ctrl-C to disarm.")
                next(
                    each for each in _watch(connection, stimulation) if each["state"] in ("disarmed", "fault")
                )
            except KeyboardInterrupt:
                pass
            status = stimulation.disarm()
    _report(status, as_json)
    _require_no_fault(status)


@command.command()
@_node_argument
@json_option
def disarm(node: str, as_json: bool) -> None:
    """Stop stimulating now."""
    with _connected(node) as (_, stimulation):
        _report(stimulation.disarm(), as_json)


@command.command()
@_node_argument
@click.option("--train-s", type=float, help="The train's length.")
@click.option("--amplitude-ua", type=float, help="The current.")
@click.option("--phase-us", type=float, help="The width of one phase.")
@click.option("--rate-hz", type=float, help="Pulses a second.")
@click.option("--contact", "contacts", type=int, multiple=True, help="Use only these of stim.contacts.")
@json_option
def train(node: str, contacts: tuple[int, ...], as_json: bool, **changes: float | None) -> None:
    """Deliver one train on an armed node, and wait for its end.

    What is not given comes from the node's settings. Ctrl-C disarms.
    """
    with _connected(node) as (connection, stimulation):
        try:
            number = stimulation.train(contacts=list(contacts) or None, **changes)["trains"]
            status = next(
                each
                for each in _watch(connection, stimulation)
                if each["state"] != "stimulating" or each["trains"] != number
            )
        except KeyboardInterrupt:
            status = stimulation.disarm()
    _report(status, as_json)
    _require_no_fault(status)
    if (status.get("last_train") or {}).get("ended") != "complete":
        raise NeurotapError(f"the train was cut short ({status['reason']})")


@command.command()
@_node_argument
@json_option
def status(node: str, as_json: bool) -> None:
    """Show the state, the delivered values, the limits and the dose."""
    with _connected(node) as (_, stimulation):
        _report(stimulation.status(), as_json)


@command.command()
@_node_argument
@json_option
def clear(node: str, as_json: bool) -> None:
    """Clear a latched fault. The node stays disarmed."""
    with _connected(node) as (_, stimulation):
        _report(stimulation.clear(), as_json)
