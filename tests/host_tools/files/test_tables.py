"""CSV as people save it."""

from fractions import Fraction

import numpy as np
import pytest

from host_tools.errors import InputError
from host_tools.files import open_reader
from host_tools.model import Gap
from tests.support.recordings import marker, read

VALUES = np.round(np.random.default_rng(0).normal(0, 40, (60, 2)), 2)
ROWS = "".join(f"{n / 250:.3f},{a:.2f},{b:.2f}\n" for n, (a, b) in enumerate(VALUES))
PLAIN = "time,Fp1,Rücken\n" + ROWS
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def read_as(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return read(tmp_path / "a.csv")


SAVED = {
    "plain": (PLAIN,),
    "byte-order mark": (PLAIN, "utf-8-sig"),
    "UTF-16 with tabs": (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
    "code page": (PLAIN, "cp1252"),
    "semicolons and decimal commas": (GERMAN.replace("time", "Zeit [s]"), "cp1252"),
    "quoted decimal commas": (
        "".join('"' + line.replace(";", '","') + '"\n' for line in GERMAN.splitlines()),
    ),
    "upper case": (PLAIN.replace("time", " TIME_S "),),
    "empty rows": (PLAIN.replace("\n0.1", "\n\n,,\n0.1") + "\n\n",),
    "title": ("Session 3, 12 March 2024\nSubject,17,\n,,\n" + PLAIN,),
    "separator hint": ("sep=;\n" + GERMAN,),
    "row of units": ("time,Fp1,Rücken\ns,µV,uV\n" + ROWS,),
    "trailing separators": (PLAIN.replace("\n", ",\n"),),
    "no last line end": (PLAIN.rstrip(),),
    "spaces": (PLAIN.replace(",", "   "),),
    "numpy's header": ("# " + PLAIN,),
    "pandas' index": (
        "".join(f"{n - 1 if n else ''},{line}\n" for n, line in enumerate(PLAIN.splitlines())),
    ),
    "stated rate": (
        "# Sample rate: 250 Hz\n" + "".join(f"{s.partition(',')[2]}\n" for s in PLAIN.splitlines()),
    ),
    "dates": (PLAIN.replace("\n0.", "\n2024-03-05 14:07:09."),),
    "times of day": (GERMAN.replace("\n0,", "\n14:07:09,"),),
    "footer": (PLAIN + "End of data\n",),
    "typographic minus": (PLAIN.replace("-", "\u2212"),),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_same_samples_however_the_file_was_saved(tmp_path, form):
    back = read_as(tmp_path, *SAVED[form])
    (stream,) = back.info.streams
    assert (stream.labels, stream.units, stream.rate, back.gaps) == (("Fp1", "Rücken"), ("uV", "uV"), 250, [])
    np.testing.assert_allclose(back.scaled(), VALUES, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b\n1,2\n3,4\n", "does not give its sample rate"),
        ("time,a\n0,1\n4,2\n8,3\n", r"ambiguous.*`time \(ms\)`"),
        ("# rate = 9\na;b\n1,234;5\n2,345;6\n", "ambiguous: 1,234"),
        ("time;a\n0,0;1.5\n0,1;2.5\n", "mixes decimal points"),
        ("time,a\n0.0,1\n0.1,1\n0.2,1\n0.0,1\n", "backwards at line 5"),
        ("time,a\n0.1,1\n0.1,1\n", "do not rise"),
        ("time\n0.0\n0.1\n", "no column of samples"),
        ("just some words\n", "no rows of numbers"),
        ("1," * 600_000, "a row for each sample"),
    ],
    ids=lambda value: value[:30],
)
def test_a_refusal_names_its_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_as(tmp_path, text)


def test_missing_rows_and_cells_are_gaps_and_a_cut_row_is_left_out(tmp_path):
    lines = PLAIN.splitlines()
    lines[31], lines[41], lines[51] = "0.120,,1.00", "0.160,oops,1.00", "?,?,?"
    back = read_as(tmp_path, "\n".join(lines[:11] + lines[14:])[:-1])
    gaps = [
        Gap(0, 10, 3, "skipped"),
        Gap(0, 30, 1, "blank"),
        Gap(0, 40, 1, "blank"),
        Gap(0, 50, 1, "skipped"),
    ]
    assert (back.gaps, back.info.streams[0].rate) == (gaps, 250)
    np.testing.assert_allclose(back.scaled()[51:], VALUES[51:59], atol=1e-9)
    assert all(words in " ".join(back.remarks) for words in ("line 39 has 'oops'", "last row is cut off"))


def test_a_bad_cell_in_the_first_row_does_not_make_it_the_header(tmp_path):
    back = read_as(tmp_path, "rate = 9\na,b,c\n#DIV/0!,5,6\n7,8,9\n4,4,4\n")
    assert (back.info.streams[0].labels, back.gaps) == (("a", "b", "c"), [Gap(0, 0, 1, "blank")])
    assert read_as(tmp_path, "rate = 9\n0,1,2\n7,8,9\n").samples[0].tolist() == [[7, 8, 9]]


def test_rounded_times_give_the_round_rate_and_no_gaps(tmp_path):
    back = read_as(
        tmp_path, "t (ms),a (mV),event\n" + "".join(f"{n / 0.256:.0f},0.001,\n" for n in range(999))
    )
    assert (back.info.streams[0].rate, back.info.streams[0].units, back.gaps) == (256, ("mV",), [])


def test_markers_grouped_digits_and_a_given_rate(tmp_path):
    (tmp_path / "a.csv").write_text("a;Marker\n1.234,5;0\n-2.000,25;go\n12,5;go\n3;\n")
    assert open_reader(tmp_path / "a.csv", rate_hz=173.61).info.streams[0].rate == Fraction("173.61")
    back = read_as(tmp_path, "fs = 10\n" + (tmp_path / "a.csv").read_text())
    assert back.events == [marker(Fraction(1, 10), "go")]
    np.testing.assert_allclose(back.scaled()[:, 0], [1234.5, -2000.25, 12.5, 3])


@pytest.mark.parametrize("rate_hz", [float("nan"), float("inf"), 0, -250])
def test_a_given_rate_must_be_within_the_limits(tmp_path, rate_hz):
    (tmp_path / "a.csv").write_text("# rate_hz = 250\nFz\n1\n2\n")
    with pytest.raises(InputError, match="the limits are"):
        open_reader(tmp_path / "a.csv", rate_hz)


def test_openbci_without_a_header_loses_no_time_where_packets_were_lost(tmp_path):
    counters = [*range(250, 256), 0, 1, 5, 6]
    rows = "".join(f"{n}, {', '.join([f'{n}.25'] * 8)}, 0.0, 0.1, 0.2, 12:00:53.329\n" for n in counters)
    back = read_as(tmp_path, "%OpenBCI Raw EEG Data\n%\n%Sample Rate = 250.0 Hz\n" + rows)
    assert (back.info.streams[0].channels, back.gaps) == (8, [Gap(0, 8, 3, "skipped")])
    assert back.scaled()[-1].tolist() == pytest.approx([6.25] * 8)
