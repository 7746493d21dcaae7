"""`neurotap scan`: list the nodes that can be found."""

from dataclasses import asdict

import click

from host_tools.cli.common import json_option, print_result, say

_PLACES = ("serial", "ble", "network")


@click.command()
@click.option("--only", "places", multiple=True, type=click.Choice(_PLACES), help="Look only here.")
@click.option(
    "--ask", "hosts", multiple=True, metavar="HOST", help="Ask only this host or broadcast address."
)
@click.option("--all-ports", is_flag=True, help="Also ask USB serial adapters, as on most ESP32 boards.")
@click.option(
    "--duration",
    "duration_s",
    type=float,
    default=3.0,
    metavar="S",
    help="How long to listen; 3 s by default.",
)
@json_option
def command(
    places: tuple[str, ...], hosts: tuple[str, ...], all_ports: bool, duration_s: float, as_json: bool
) -> None:
    """List the nodes on serial ports, BLE and the local network."""
    from host_tools.errors import InputError
    from host_tools.link import scan
    from host_tools.transports import host_and_port
    from protocols.links.wire import TCP_PORT

    if not 0.1 <= duration_s <= 600:
        raise InputError(f"--duration is {duration_s:g}, but must be from 0.1 to 600 seconds")
    targets = [host_and_port(host, TCP_PORT) for host in hosts]
    searches = {
        "serial": lambda: scan.on_serial_ports(duration_s, all_ports),
        "ble": lambda: scan.on_ble(duration_s),
        "network": lambda: scan.on_network(duration_s, targets),
    }
    chosen = {*places, "network"} if hosts else set(places or _PLACES)
    findings = scan.together([searches[place] for place in _PLACES if place in chosen])
    for remark in findings.remarks:
        say(remark)
    width = max((len(node.name) for node in findings.nodes), default=0)
    lines = [f"{node.name:{width}}  {node.address}  {node.detail}".rstrip() for node in findings.nodes]
    print_result(asdict(findings), as_json, "\n".join(lines) or "No node was found.")
