import base64
import json
from fractions import Fraction
from html.parser import HTMLParser

import numpy as np
import pytest

from host_tools.files.impedances import Impedance, as_notes
from host_tools.model import Block, End, Event, Gap
from host_tools.report import write_report
from tests.support.recordings import blocks, marker, noise, stream_info, write

HOSTILE = "<script>$\\x{$</script>"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.texts).split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_tells_everything_needs_nothing_else_and_keeps_text_as_text(cli, tmp_path):
    samples = noise(10_000) // 256
    samples[:, 2] = 0
    train = {"amplitude_ua": [50, 80], "pulses": 10, "charge_nc": 250.0}
    waveform = np.random.default_rng(0).normal([0, -90, 30, 0], 5, (40, 4)).tolist()
    items = [
        *blocks(samples[:9000]),
        Gap(0, 9000, 250, "link"),
        *blocks(samples[9250:], 0, 9250),
        *(marker(second, HOSTILE) for second in (1, 2, 3)),
        *(
            Event("stim-train", Fraction(s), Fraction(1, 10), fields=train | {"sham": s == 6})
            for s in (4, 5, 6)
        ),
        Event("stim-refused", Fraction(7), fields={"reason": HOSTILE}),
        Event("events-lost", Fraction(8), fields={"count": 12}),
        *(
            Event("spike", Fraction(n, 5), channel=HOSTILE, fields={"waveform": w})
            for n, w in enumerate(waveform)
        ),
        End("low-battery"),
    ]
    notes = as_notes([(HOSTILE, Impedance(47e3, -60.0)), ("B", Impedance(2e6, -85.0))])
    write(
        tmp_path / "a.ntap",
        stream_info(labels=[HOSTILE, "B", "刺激"]),
        items,
        notes=notes,
        node={"name": HOSTILE},
    )
    result = cli("report", tmp_path / "a.ntap", "--json")
    (found,) = json.loads(result.stdout)["recordings"]
    assert (found["bad_channels"], found["lost_frames"], len(found["units"])) == ({"刺激": ["flat"]}, 250, 1)

    page = Page(tmp_path / "a.html")
    bits = 8 * (tmp_path / "a.ntap").stat().st_size / (3 * 9750)
    for words in (
        "Ended by low-battery",
        "1 of 3 channels look bad: 1 flat",
        f"{HOSTILE} 47 -60 B 2,000 -85",
        "250 frames were lost, 2.500% of all. 12 events were lost.",
        f"{bits:.2f} bits per sample",
        "delivered 2 20 0.5 sham 1 10 0",
        f"stim-refused – reason: {HOSTILE}",
        "40 spikes on 1 channels were found by the node",
    ):
        assert words in page.text
    assert "script" not in page.tags
    pictures = [
        link.removeprefix("data:image/png;base64,") for link in page.links if not link.startswith("#")
    ]
    assert [base64.b64decode(picture)[:4] for picture in pictures] == [b"\x89PNG"] * 8
    assert cli("report", tmp_path / "a.ntap").exit_code == 2


def test_channels_of_several_nodes_are_ranked_by_rate_over_the_time_watched(tmp_path):
    def record(name, seconds, ripples, *more):
        events = [Event("fast-ripple", Fraction(0), channel=label) for label in ripples]
        samples = [Block(0, 0, noise(100 * seconds, 2) // 256), *more]
        write(tmp_path / name, stream_info(rate=100, labels=["a", "b"]), [*events, *samples])
        return tmp_path / name

    paths = [record("long.edf", 60, "aaaab"), record("short.edf", 20, "bb", Gap(0, 2000, 4000, "overrun"))]
    shares = []
    ranking = write_report(paths, tmp_path / "r.html", on_progress=shares.append)["fast_ripples"]
    assert [(rate["recording"], rate["channel"], round(rate["per_minute"], 6)) for rate in ranking] == [
        ("short.edf", "b", 6),
        ("long.edf", "a", 4),
        ("long.edf", "b", 1),
        ("short.edf", "a", 0),
    ]
    assert "b (short.edf) leads with 6 a minute" in Page(tmp_path / "r.html").text
    assert (shares == sorted(shares), shares[-1]) == (True, 1)


@pytest.mark.parametrize(
    ("streams", "items", "words"),
    [
        ([stream_info()], [], "holds no samples"),
        ([stream_info()], [Gap(0, 0, 500, "untriggered")], "No sample was lost"),
        ([stream_info(1, 30_000)], [Block(0, 0, np.zeros((3, 1), np.int16))], "too little signal"),
        ([stream_info(1, 1, units=("degC",))], [Block(0, 0, noise(100, 1))], "no samples of a voltage"),
        ([], [Event("spike", Fraction(n), channel="A") for n in range(30)], "A unsorted 30"),
    ],
)
def test_a_recording_with_next_to_nothing_still_gives_a_page(tmp_path, streams, items, words):
    write(tmp_path / "a.edf", streams, items)
    write_report([tmp_path / "a.edf"], tmp_path / "r.html")
    assert words in Page(tmp_path / "r.html").text
