"""Nodes that are recording, and commands that run as processes of their own."""

import queue
import subprocess
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

from host_tools.link.connection import Connection
from host_tools.model import End, Event
from host_tools.recording.receiver import Receiver
from host_tools.simulator.serve import serve

ROOT = Path(__file__).parents[2]
SMALL = {"front_end": {"channels": 2, "rate_hz": 1000}, "codec": {"name": "raw"}}


def connected(node):
    connection = Connection(node.transport())
    connection.open()
    return connection


def recording(node, duration_s=None, **options):
    receiver = Receiver(connected(node), None, duration_s, **options)
    receiver.start()
    return receiver


def rest_of(receiver):
    items = []
    while not receiver.finished:
        items += receiver.poll()
    assert isinstance(items[-1], End)
    return items


def events_in(items, kind):
    return [item for item in items if isinstance(item, Event) and item.kind.startswith(kind)]


@contextmanager
def served(node, speed=None):
    """Yields the loopback address of a simulated node that runs in a thread."""
    ready, stop = queue.Queue(), threading.Event()
    thread = threading.Thread(target=serve, args=(node, "127.0.0.1", 0, speed, None, ready.put, stop))
    thread.start()
    try:
        yield ready.get(timeout=120)
    finally:
        stop.set()
        thread.join()
        node.close()


@contextmanager
def process(*arguments, **options):
    command = [sys.executable, "-m", "host_tools", *map(str, arguments)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, cwd=ROOT, text=True, encoding="utf-8", **pipes, **options) as child:
        try:
            yield child
        finally:
            child.kill()


def await_line(child, text):
    seen = []
    for line in child.stderr:
        if text in line:
            return line
        seen.append(line)
    raise AssertionError(f"the process ended without {text!r}: {''.join(seen)}")
