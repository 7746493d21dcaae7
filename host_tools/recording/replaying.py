"""Runs a simulated node into files, at full speed and with the same result every time."""

from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from host_tools.errors import NeurotapError
from host_tools.link.connection import Connection
from host_tools.recording.outputs import Outputs
from host_tools.recording.receiver import Receiver
from host_tools.recording.tally import Tally
from host_tools.simulator.node import SimulatedNode
from host_tools.stimulation import Stimulation


def run_into_files(
    node: SimulatedNode,
    paths: Sequence[str | Path],
    duration_s: float | None = None,
    force: bool = False,
    on_progress: Callable[[float], object] = lambda duration_s: None,
    arm: bool = False,
) -> dict[str, Any]:
    """Returns a summary, with the files' `remarks`."""
    outputs = Outputs(paths, [""], force, live=False)
    start_time = node.reader.info.start_time if node.reader else datetime.now().astimezone()
    with Connection(node.transport()) as connection:
        receiver = Receiver(connection, None, duration_s, offline=True, start_time=start_time)
        receiver.start()
        if arm:
            Stimulation(connection.command).arm()
        tally = Tally(receiver.info)
        outputs.open_logs()
        outputs.open_writers(0, receiver.info)
        receiver.on_packet = outputs.append
        try:
            while not receiver.finished and not outputs.failures:
                for item in receiver.poll():
                    tally.add(item)
                    outputs.write(0, item)
                on_progress(tally.duration_s)
        finally:
            outputs.close()
    errors = list(outputs.failures.values()) + ([tally.end.error] if tally.end and tally.end.error else [])
    if errors:
        raise NeurotapError("; ".join(errors))
    files = [str(path) for path in outputs.paths]
    return {"files": files} | tally.summary(receiver.received_bytes) | {"remarks": outputs.remarks}
