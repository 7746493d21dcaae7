"""Damaged tables are refused, or else run cleanly.

The judge shares nothing with the node's checks. It is the simulator's viper, which raises on an index
outside a buffer (a negative one too), a division by zero and a shift outside 0 to 31.
`NEUROTAP_DAMAGES=5000` tries more damages on each design.
"""

import base64
import copy
import json
import os
import random

import numpy as np
import pytest

from host_tools import design
from host_tools.codecs.table import Table
from host_tools.errors import InputError
from host_tools.link.connection import Connection
from host_tools.recording.offline import capture
from host_tools.simulator import node_module
from host_tools.simulator.node import SimulatedNode
from tests.support.codec_runs import SIGNALS, random_table, signal
from tests.support.recordings import stream_info
from tests.support.replays import node_for, tone, white
from tests.support.unix_port import run_micropython

DAMAGES = int(os.environ.get("NEUROTAP_DAMAGES", "150"))
KINDS = ("threshold", "spike", "fast-ripple", "seizure", "beta")
QUICK = {"learn_s": 0.05, "adapt_s": 0.5}
DECODER = {"decoder_weights": [[[1, 2], [3, 4]], [[0, 1], [1, 0]]], "channels": [2, 0]}
# Rate, frames, the frequency of the bursts, and the settings.
DESIGNS = {
    "fixed": (1000, 600, 40, {"filter": {"engine": "fixed", "decimate": 12, "notch_hz": 20}}),
    "ulab": (1000, 600, 40, {"filter": {"engine": "ulab", "decimate": 12, "notch_hz": 20}}),
    "fft": (1000, 600, 40, {"filter": {"engine": "ulab", "lowpass_hz": 100, "linear_phase": True}}),
    "split": (
        1000, 600, 40,
        {"filter": {"reference": "average", "split_hz": 100}, "codec": {"name": "fitted", "max_error": 1}},
    ),
    "threshold": (
        1000, 600, 40,
        {"detect": {"kind": "threshold", "high_hz": 200, "channels": [2, 1], "send": "triggered"} | QUICK},
    ),
    "interrupt": (
        1000, 100, 200,
        {"filter": {"bipolar": "adjacent"}, "detect": {"kind": "threshold", "level_uv": [200, 300]}},
    ),
    "spike": (20_000, 4000, 1500, {"detect": {"kind": "spike", "send": ["snippets", "counts"]} | QUICK}),
    "decoder": (
        10_000, 2000, 1500,
        {"detect": {"kind": "spike", "send": ["times", "decoder"], "level_uv": 50} | DECODER},
    ),
    "fast-ripple": (4000, 2400, 350, {"detect": {"kind": "fast-ripple"} | QUICK}),
    "seizure": (250, 2000, 7, {"detect": {"kind": "seizure", "min_ms": 0, "learn_s": 2, "threshold": 1.5}}),
    "beta": (500, 1200, 20, {"detect": {"kind": "beta", "send": ["triggered", "envelope"]} | QUICK}),
}  # fmt: skip
DROPPED = object()
WRONG_TYPES = [None, True, 1.5, "x", [], {}, [[1]]]
EXTREMES = [0, 1, 2, -1, 31, 32, 255, 1024, 32767, 65535, -32768, 2**28, 2**31 - 1, -(2**31), 2**64, 1e39]
# What a stream's description could be made to say, and what other kinds of table hold.
EXTRA_KEYS = {
    "labels": list("abcdefgh"),
    "rate": [1, 0],
    "range": [[0, 1]],
    "expand": [0],
    "max_error": -1,
    "columns": [0, 1, 0],
    "gains": [1],
    "trigger": [0.01, 0.01],
}


def node_with(name):
    rate, frames, frequency_hz, sections = DESIGNS[name]
    samples, burst = white(30, frames, 3), tone(900, frequency_hz, rate, 8 / frequency_hz)
    for share, channel in ((0.45, 2), (0.5, 1), (0.75, 0)):
        samples[round(share * frames) :, channel][: len(burst)] += burst[: round((1 - share) * frames)]
    samples[-frames // 20 :, 1] = 32767
    described = {"step": [1.0, 0.5, 1.0]}
    gaps, block_ms = [(frames * 9 // 10, 5)], min(1000, 170 * frames / rate)
    node = node_for(samples, rate, gaps=gaps, block_ms=block_ms, described=described, **sections)
    if name == "interrupt":
        detect = node.sandbox.load("firmware.detectors").Detect
        attach = detect.attach

        def attach_as_the_closed_loop_does(part, pipeline):
            attach(part, pipeline)
            part.detector.watch(lambda position, column: None, 400)

        detect.attach = attach_as_the_closed_loop_does
    return node


def replacements(value):
    if isinstance(value, dict):
        return [value | {key: extra} for key, extra in EXTRA_KEYS.items()]
    if isinstance(value, list):
        return [value[:1], value[1:], value[:-1], value + value[-1:], value * 2, value * 9, value[::-1]]
    if isinstance(value, str):
        packed = [base64.b64encode(b"\x7f" * size).decode() for size in (0, 1, 2, 100, 1022, 1024)]
        return [value[:-1], value[8:], value * 2, "fir", "iir", "cic", "counts", "envelope", *packed]
    return [*EXTREMES, value - 1, value + 1, value // 2, value * 2, -value, float(value), [value] * 2]


def damages(value, path=()):
    """Every (path, replacement). Of a long list, only the ends are entered."""
    if path:
        yield from ((path, other) for other in [DROPPED, *WRONG_TYPES, *replacements(value)])
    if isinstance(value, dict | list):
        keys = value if isinstance(value, dict) else range(len(value)) if len(value) <= 12 else (0, -1)
        for key in keys:
            yield from damages(value[key], (*path, key))


def damaged(tables, path, replacement):
    tables = inner = copy.deepcopy(tables)
    for key in path[:-1]:
        inner = inner[key]
    if replacement is DROPPED:
        del inner[path[-1]]
    else:
        inner[path[-1]] = replacement
    return tables


def is_accepted(node, tables):
    """Any failure but a refusal raises."""
    with Connection(node.transport()) as connection:
        try:
            connection.command("configure", settings=node.firmware.given, tables=tables)
        except InputError as refusal:
            assert any(words in str(refusal) for words in ("tables cannot be used", "designed", "bytes"))
            return False
    return True


def outcome(node):
    result = capture(node)
    assert result.end.error is None, result.end.error
    return result.events, [result.samples(stream).tolist() for stream in range(len(result.info.streams))]


@pytest.mark.parametrize("name", DESIGNS)
def test_a_damaged_table_is_refused_or_runs_cleanly(name):
    chance, verdicts = random.Random(name), []
    with node_with(name) as node:
        designed = sound = node.firmware.tables
        expected = outcome(node)
        assert expected[0] or "detect" not in designed, "the signal must reach the code behind an event"
        choices = list(damages(sound))
        for number in range(DAMAGES):
            path, replacement = chance.choice(choices)
            tables = damaged(sound, path, replacement)
            print(path, replacement)
            verdicts.append(is_accepted(node, tables))
            if verdicts[-1]:
                outcome(node)
                # Damage adds up, since two values may be harmless apart and not together.
                sound, choices = tables, list(damages(tables))
            if number % 50 == 49:
                sound, choices = designed, list(damages(designed))
        assert is_accepted(node, designed)
        assert not is_accepted(node, {})
        assert outcome(node) == expected
    assert set(verdicts) == {False, True}


HARMFUL = [
    ("fixed", ("filter", "streams", 0, "fixed", 2, 1, 0), [1, 1, 1, 1], "IndexError"),
    ("fixed", ("filter", "streams", 0, "fixed", 0, 3), 0, "a shift outside"),
    ("split", ("filter", "reference", "gains"), [1, 1], "IndexError"),
    ("split", ("filter", "reference", "pairs", 0, 0), -1, "IndexError"),
    ("split", ("filter", "streams", 0, "info", "labels"), list("abcdefgh"), "IndexError|structures"),
    ("interrupt", ("detect", "polarity"), [1], "IndexError"),
    ("threshold", ("detect", "background", 2), 0, "ZeroDivisionError"),
    ("threshold", ("detect", "columns", 0), 3, "IndexError"),
    ("spike", ("detect", "shape", 4), 99, "IndexError"),
    ("spike", ("detect", "shape", 6), 900, "IndexError"),
    ("spike", ("detect", "levels"), -(2**20), "IndexError"),
    ("fast-ripple", ("detect", "shape", 0), 100, "IndexError"),
    ("seizure", ("detect", "memory_hops"), 0, "ZeroDivisionError"),
    ("seizure", ("detect", "weights"), [1, 1], "IndexError"),
    ("beta", ("detect", "band", 4), "AAA=", "IndexError"),
]


@pytest.mark.parametrize(("name", "path", "replacement", "harm"), HARMFUL)
def test_what_is_refused_would_do_harm_without_the_checks(name, path, replacement, harm):
    with node_with(name) as node:
        expected, tables = outcome(node), damaged(node.firmware.tables, path, replacement)
        assert not is_accepted(node, tables)
        assert outcome(node) == expected
        for package in ("filters", "detectors"):
            node.sandbox.load(f"firmware.{package}.checks").check = lambda *_: None
        with pytest.raises(Exception, match=harm):
            is_accepted(node, tables)
            outcome(node)


@pytest.mark.unix_port
def test_micropython_gives_the_same_verdicts():
    cases, verdicts = [], ""
    for name in DESIGNS:
        with node_with(name) as node:
            tables, settings = node.firmware.tables, node.firmware.settings
        for section, package, key in (("filter", "filters", "engine"), ("detect", "detectors", "kind")):
            module = f"firmware.{package}.checks"
            choices = list(damages(tables.get(section, {})))
            for damage in random.Random(name).sample(choices, min(len(choices), DAMAGES // 2)):
                cases.append([module, settings[section][key], damaged(tables[section], *damage)])
                try:
                    node_module(module).check(*cases[-1][1:])
                    verdicts += "+"
                except ValueError:
                    verdicts += "-"
    script = """
        import json
        from drivers.board import load
        for line in open("cases"):
            module, kind, tables = json.loads(line)
            try:
                load(module).check(kind, tables)
                print("+", end="")
            except ValueError:
                print("-", end="")
    """
    assert run_micropython(script, files={"cases": "\n".join(map(json.dumps, cases))}) == verdicts


def test_a_table_that_only_equals_a_sound_one_is_not_kept_for_later():
    with node_with("seizure") as node:
        expected, tables = outcome(node), node.firmware.tables
        assert is_accepted(node, damaged(tables, ("detect", "hop"), float(tables["detect"]["hop"])))
        assert not is_accepted(node, damaged(tables, ("detect", "hop"), 0))
        assert outcome(node) == expected


def test_a_damaged_file_leaves_the_node_reachable_and_says_what_is_wrong():
    with SimulatedNode({"detect": {"kind": "threshold"}}) as node:
        stored = json.loads(node.hardware.files["neurotap.json"])
    stored["tables"]["detect"]["background"][0] = 0
    with SimulatedNode(files={"neurotap.json": json.dumps(stored).encode()}) as node:
        assert "detect.background.0 is 0, but must be from 1 to 1024" in node.firmware.error
        assert capture(node, {"detect": {"kind": "threshold"}}, 0.1).end.error is None


@pytest.mark.parametrize(("channels", "max_error"), [(1, 0), (3, 2), (20, 0), (20, 255)])
def test_no_codec_table_takes_the_encoder_outside_its_room(channels, max_error):
    longest = Table.empty(channels)
    longest.distances[:] = np.arange(1, 17) * channels
    longest.weights[:], longest.shifts[:] = -32768, 14
    encoder = node_module("protocols.codecs").create("fitted", channels, 100, max_error, False)
    encoder.load_table(longest.to_bytes())
    chance, refusals = random.Random(channels), 0
    for number in range(DAMAGES):
        frames = chance.choice([1, 2, 30])
        samples = signal(chance.choice(list(SIGNALS)), frames, channels, number)
        room = memoryview(bytearray(1 + encoder.max_bytes(frames)))
        assert encoder.encode(memoryview(samples.flatten()), frames, room, 1) <= len(room)
        table = bytearray(chance.choice([longest.to_bytes(), random_table(channels, number)]))
        at = chance.randrange(len(table))
        table[at : at + 1] = chance.choice([b"", b"\0", b"\xff", bytes(3), bytes([table[at] ^ 4])])
        try:
            encoder.load_table(bytes(table))
        except ValueError:
            refusals += 1
    assert 0 < refusals < DAMAGES


def any_settings(chance, rate, channels):
    """Each value is a default, a limit or somewhere between."""

    def some(**limits):
        values = {}
        for key, (low, high) in limits.items():
            between = low * (high / low) ** chance.random()
            value = chance.choice([None, low, high, between])
            values[key] = value if value is None or type(low) is float else round(value)
        return values

    top = 0.48 * rate
    notch = some(notch_hz=(top / 20, top), notch_harmonics=(1, 8), notch_q=(1.0, 45.0))
    shared = chance.choice([{}, {"reference": "average"}, {"reference": "S0"}, {"bipolar": "adjacent"}])
    kind = chance.choice(["filter", "filter", *KINDS])
    if kind == "filter":
        factor = chance.choice([1, 2, 7, 29, 250, 2048, 4096])
        top /= factor
        values = some(highpass_hz=(top / 4e5, top / 8), lowpass_hz=(top / 7, top), notch_hz=(top / 9, top))
        values |= some(highpass_order=(1, 8), lowpass_order=(1, 8)) | {"decimate": factor}
        values |= {"engine": chance.choice(["auto", "ulab", "fixed"]), "linear_phase": chance.random() < 0.3}
        values |= some(split_hz=(top / 4, top)) if chance.random() < 0.3 else {}
        return {"filter": notch | shared | values}
    values = some(threshold=(0.1, 30.0), learn_s=(0.01, 600.0), adapt_s=(0.5, 3600.0))
    values |= {"kind": kind, "channels": chance.choice([None, [0]]), "send": "triggered"}
    if kind != "seizure":
        values |= some(level_uv=(1.0, 32766.0))
    if kind in ("threshold", "fast-ripple"):
        values |= some(dead_ms=(1e-6, 60_000.0))
    if kind == "spike":
        values |= some(low_hz=(100.0, min(1000.0, rate / 10)), high_hz=(2000.0, top), dead_ms=(0.4, 10.0))
        values |= some(bin_ms=(5.0, 1000.0)) | {"send": chance.choice(["snippets", "counts", "decoder"])}
        watched = 1 if values["channels"] else channels - (shared not in ({}, {"reference": "average"}))
        values["decoder_weights"] = np.ones((*chance.choice([(1, 384 // watched), (32, 1)]), watched))
    else:
        high_hz = some(high_hz=(top / 1e5, top))["high_hz"] or top / 3
        values |= {"high_hz": high_hz, "low_hz": high_hz * chance.choice([0.041, 0.5, 0.959])}
        values |= some(before_s=(1e-6, 20.0), after_s=(0.01, 20.0))
    if kind in ("fast-ripple", "seizure", "beta"):
        values |= some(min_ms=(1e-6, 60_000.0))
    if kind == "seizure":
        values |= some(longest_s=(10.0, 86_400.0))
    if kind == "beta":
        values["send"] = ["signal", "envelope"]
    return {"filter": notch | shared, "detect": values}


def test_whatever_the_host_designs_is_accepted():
    chance, kinds = random.Random(0), set()
    for _ in range(2 * DAMAGES):
        rate, channels = chance.choice([1, 250, 5000, 30_000, 100_000, 500_000]), chance.choice([2, 5, 131])
        settings = any_settings(chance, rate, channels)
        try:
            given = design.checked(settings)
            tables = design.tables(given, stream_info(channels, rate, step=1.0).to_wire())
        except InputError:
            continue
        print(rate, channels, given)
        resolved = node_module("firmware.settings").resolve(given)
        for section, module in (("filter", "firmware.filters"), ("detect", "firmware.detectors")):
            if section in given:
                node_module(module).create(None, resolved[section], json.loads(json.dumps(tables[section])))
        kinds.add(given.get("detect", {}).get("kind"))
    assert kinds == {None, *KINDS}
