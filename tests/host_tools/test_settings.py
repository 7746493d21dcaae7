import pytest

from host_tools import design
from host_tools.errors import InputError
from host_tools.settings import load_settings

TEXT = '[node]\nname = "Zoë"\n\n[front_end]\nrate_hz = 250.5\nchannels = [0, 3]\n'
EXPECTED = {"node": {"name": "Zoë"}, "front_end": {"rate_hz": 250.5, "channels": [0, 3]}}


def load(folder, content, *assignments):
    (folder / "node.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_settings(folder / "node.toml", assignments)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("front_end", "Front_End").replace("rate_hz", "RATE_HZ"),
        TEXT.replace('"Zoë"', "“Zoë”"),
        "version = 1\n" + TEXT,
    ],
)
def test_a_file_loads_as_people_save_it(tmp_path, content):
    assert load(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("[front_end]\nrate_hz = 250,5", "decimal point"),
        ("[front_end]\nchip = rhd2132", "quotes"),
        ("My settings\n[node]", "starts with #"),
        ("rate_hz = 1", "section heading"),
        ("", "no settings"),
        ("version = 2", "version 2"),
        ("[node]\nname = 'a'\nName = 'b'", "twice"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, content)


def test_a_code_page_is_assumed_aloud(tmp_path):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert load(tmp_path, TEXT.encode("cp1252")) == EXPECTED


def test_a_faulty_line_is_not_quoted_since_it_may_hold_a_password(tmp_path):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, "[wifi]\npassword = hunter2hunter2")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("assignment", "value"),
    [
        ("a.b=1000", 1000),
        ("a.b = .5", 0.5),
        ("a.b=rhd2132", "rhd2132"),
        ("a.b=0,3,5", [0, 3, 5]),
        ("a.b=[Fz, Cz]", ["Fz", "Cz"]),
        ("a.b=True", True),
        ("a.b=off", None),
        ("a.password=12345678", "12345678"),
        ("a.name=a,b=c", "a,b=c"),
    ],
)
def test_an_assignment_needs_no_quotes(assignment, value):
    assert list(load_settings(None, [assignment])["a"].values()) == [value]


def test_assignments_win_over_the_file(tmp_path):
    settings = load(tmp_path, TEXT, "front_end.rate_hz=500", "node=off")
    assert design.checked(settings) == {"front_end": {"rate_hz": 500, "channels": [0, 3]}}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("front_end.rate=1", r"did you mean front_end\.rate_hz"),
        ("frontend.rate_hz=1", "did you mean front_end"),
        ("front_end.chip=rhd2123", "one of .*rhd2132"),
        ("codec.max_error=1.5", "whole number from 0 to 255"),
        ("front_end.rate_hz=nan", "front_end.rate_hz"),
        ("front_end.rate_hz=2020-01-01", "front_end.rate_hz"),
        ("rate_hz", "section.key=value"),
    ],
)
def test_a_mistake_is_explained(assignment, message):
    with pytest.raises(InputError, match=message):
        design.checked(load_settings(None, [assignment]))


def test_another_chip_does_not_inherit_the_installed_chips_keys():
    installed = {"front_end": {"chip": "analog", "gain": 10}, "codec": {"name": "raw"}}
    assert design.overlay(installed, {"front_end": {"chip": "rhd2132"}})["front_end"] == {"chip": "rhd2132"}
    assert design.overlay(installed, {"front_end": {"rate_hz": 5}})["front_end"]["gain"] == 10
    unnamed, named = {"front_end": {"rate_hz": 5}}, {"front_end": {"chip": "log-dbs"}}
    assert design.overlay(unnamed, named) == named
