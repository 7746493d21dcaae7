"""The host's end of each kind of link, chosen by a node's address."""

from urllib.parse import urlsplit

from host_tools.errors import InputError
from host_tools.transport import Transport
from protocols.links.wire import TCP_PORT

_FORMS = "tcp://HOST:PORT, listen://HOST:PORT, ble://NAME, uart://PORT?baud=RATE or a serial port"
_PYSERIAL_SCHEMES = ("socket", "rfc2217", "spy", "hwgrep", "alt", "loop", "cp2110")


def transport_for(address: str) -> Transport:
    """The transport for an address, not yet open."""
    scheme, separator, rest = address.strip().partition("://")
    scheme = scheme.lower()
    if not address.strip():
        raise InputError(f"a node's address is {_FORMS}")
    if not separator or scheme in _PYSERIAL_SCHEMES:
        from host_tools.transports.serial_port import ConsoleTransport

        return ConsoleTransport(address.strip())
    if scheme == "tcp":
        from host_tools.transports.tcp import TcpTransport

        return TcpTransport(*host_and_port(rest, TCP_PORT))
    if scheme == "listen":
        from host_tools.transports.tcp import ListeningTransport

        return ListeningTransport(*host_and_port(rest, TCP_PORT))
    if scheme == "ble" and rest:
        from host_tools.transports.ble import BleTransport

        return BleTransport(rest)
    if scheme == "uart":
        from host_tools.transports.serial_port import UartTransport

        port, _, baud = rest.rpartition("?baud=")
        if not port or not baud.isdecimal() or not int(baud):
            raise InputError(f"{address} needs a port and a baud rate, as in uart:///dev/ttyUSB0?baud=57600")
        return UartTransport(port, int(baud))
    raise InputError(f"{address} is not a node's address, which is {_FORMS}")


def host_and_port(text: str, default_port: int | None = None) -> tuple[str, int]:
    """The parts of HOST:PORT. An IPv6 address goes in brackets."""
    try:
        parts = urlsplit("//" + text.rstrip("/"))
        host, port = parts.hostname, default_port if parts.port is None else parts.port
        if host and port is not None and not (parts.path or parts.query or parts.username):
            host.encode("idna")
            return host, port
    except ValueError:
        pass
    raise InputError(f"{text!r} is not HOST:PORT with a port from 0 to 65535, as in 127.0.0.1:7420")


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
