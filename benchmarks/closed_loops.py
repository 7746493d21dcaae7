"""Closed loops on the emulator, from the electrodes to a stimulus: `python -m benchmarks.closed_loops`.

Names on the command line choose among the loops. All of them take about five minutes.
"""

import sys

from host_tools.design import Settings
from host_tools.emulator.node import EmulatedNode
from host_tools.link.connection import Connection
from host_tools.model import Event, Gap, Item
from host_tools.recording.receiver import Receiver
from host_tools.simulator.monitor import Rules
from host_tools.simulator.signals import Signal, Sine
from host_tools.simulator.tissue import Tissue
from host_tools.stimulation import Stimulation

AREA_MM2 = 0.5
STIMULATING_S = 1.0
PATIENCE_S = 30.0


def loop(front_end: dict[str, object], kind: str, **stim: object) -> Settings:
    pulse = {"amplitude_ua": 90, "phase_us": 100, "rate_hz": 125, "electrode_area_mm2": AREA_MM2}
    return {"front_end": front_end, "detect": {"kind": kind, "learn_s": 2}, "stim": pulse | stim}


def following_beta(chip: str, controller: str, **front_end: object) -> Settings:
    front_end |= {"chip": chip, "channels": 1}
    return loop(front_end, "beta", device=chip, controller=controller, beta_high_uv=60, trial_s=0.5)


# name: (settings, board, what is at the electrodes)
LOOPS: dict[str, tuple[Settings, str, Signal]] = {
    "seizure": (
        loop({"channels": 1, "rate_hz": 250}, "seizure", device="ttl", controller="responsive"),
        "pico-w",
        Tissue(first_seizure_s=4),
    ),
    "fast-ripple": (
        loop({"channels": 1, "rate_hz": 2000}, "fast-ripple", device="ttl", controller="responsive"),
        "pico",
        Tissue(first_seizure_s=4),
    ),
    "adaptive": (following_beta("rhs2116", "adaptive", rate_hz=5000), "pico", Sine(200, 20)),
    "adaptive-log-dbs": (following_beta("log-dbs", "adaptive"), "pico", Sine(200, 20)),
    "search": (following_beta("log-dbs", "search"), "pico", Sine(200, 20)),
}


def run(settings: Settings, board: str, source: Signal) -> dict[str, object]:
    node = EmulatedNode(settings, board=board, source=source)
    if isinstance(source, Tissue):
        node.analog.shapers.append(source.shape)
    monitor = node.models["stim"]
    items: list[Item] = []
    with Connection(node.transport()) as connection:
        receiver, stimulation = Receiver(connection, offline=True), Stimulation(connection.command)
        receiver.start()
        stimulation.arm()
        end_s = node.now_s + PATIENCE_S
        while node.now_s < end_s:
            items += receiver.poll(0.01)
            if monitor.phases[0]:
                end_s = min(end_s, monitor.phases[0][0].start_ns / 1e9 + STIMULATING_S)
        status = connection.command("status", heap=True)
        receiver.stop()
        while not receiver.finished:
            items += receiver.poll()
    is_biphasic = settings["stim"]["device"] != "ttl"
    return {
        "trains": sum(isinstance(item, Event) and item.kind == "stim-train" for item in items),
        "phases at the pins": len(monitor.phases[0]),
        "violations": monitor.violations(Rules(area_mm2=AREA_MM2, rate_hz=125.1, biphasic=is_biphasic)),
        "state": (status["stim"]["state"], status["stim"]["reason"]),
        "lost frames": sum(item.frames for item in items if isinstance(item, Gap)),
        "cpu load": round(status["cpu_load"], 2),
        "free bytes": status["heap_free"],
    }


if __name__ == "__main__":
    for name in sys.argv[1:] or LOOPS:
        print(name, run(*LOOPS[name]), flush=True)
