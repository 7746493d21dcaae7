"""Which electrode is on which input: montages that are built in, and files as people save them."""

import csv
import json
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from host_tools.errors import InputError
from host_tools.text import read_text

Montage = dict[int, str]
Rows = list[list[str]]

# Front to back and left to right, from input 0 on.
BUILT_IN = {
    "10-20": "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2",
    "10-20-ears": "Fp1 Fp2 F7 F3 Fz F4 F8 T7 C3 Cz C4 T8 P7 P3 Pz P4 P8 O1 O2 A1 A2",
    "10-10-32": "Fp1 Fp2 AF3 AF4 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 "
    "P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2",
    "10-10-64": "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 "
    "FT8 T7 C5 C3 C1 Cz C2 C4 C6 T8 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 "
    "PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz",
    "double-banana": "Fp1-F7 F7-T7 T7-P7 P7-O1 Fp2-F8 F8-T8 T8-P8 P8-O2 "
    "Fp1-F3 F3-C3 C3-P3 P3-O1 Fp2-F4 F4-C4 C4-P4 P4-O2",
}

# Headings, the most telling first.
_LABEL_HEADINGS = (
    "label",
    "labels",
    "name",
    "channelname",
    "channellabel",
    "electrodename",
    "electrode",
    "site",
)
_NUMBER_HEADINGS = ("input", "channel", "channelnumber", "chan", "ch", "number", "index", "no", "nr", "")
_UNUSED = ("", "-", "n/a", "nc")
_LANDMARK = re.compile(r"fid\w*|nasion|nz|[lr]pa", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(?:A-)?(\d{1,4})(?:[.,]0+)?", re.ASCII)
_NUMBER = re.compile(r"[-+−]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
# Empty lines, comments, the fence around pasted text, a title with a colon, and Excel's hint.
_NOT_A_ROW = re.compile(r"""[\s,;"]*$|[\s"]*((#|//|```|sep=).*|[^,;\t]*:[\s,;"]*)?""", re.IGNORECASE)
_MOST_INPUTS = 1024


def load_montage(name: Any) -> Montage:
    """Labels by input, from the name of a built-in montage or of a file."""
    known = ", ".join(BUILT_IN)
    if not isinstance(name, str):
        raise InputError(f"front_end.montage is {name}, but must be a file or one of {known}")
    spelling = re.sub(r"[\s_/–]+", "-", name.strip().lower())
    if spelling in BUILT_IN:
        return dict(enumerate(BUILT_IN[spelling].split()))
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"front_end.montage is {name}, which is neither a file nor one of {known}")
    text = read_text(path)
    try:
        return _checked(_parse(text, path.suffix.lower()))
    except (ValueError, csv.Error, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{path} cannot be used as a montage: {error}") from error


def _parse(text: str, suffix: str) -> Montage:
    text = text.replace("\xa0", " ").replace("\u200b", "").replace("\ufeff", "")
    if suffix == ".bvef":
        electrodes = ElementTree.fromstring(text.strip().partition("?>")[2] or text).iter("Electrode")
        rows = [[each.findtext(tag, "").strip() for tag in ("Number", "Name")] for each in electrodes]
        return _by_number([row for row in rows if _WHOLE_NUMBER.fullmatch(row[0])], 0, 1, "")
    if suffix == ".json" or text.lstrip()[:1] in ("[", "{"):
        return _from_json(json.loads(text))
    if suffix == ".elc":
        text = re.split(r"^\s*Labels\s*$", text, flags=re.MULTILINE | re.IGNORECASE)[-1]
        return dict(enumerate(_without_landmarks(text.split())))
    rows = _rows(text)
    if suffix == ".sfp":
        rows = [row for row in rows if not _LANDMARK.fullmatch(row[0])]
    elif suffix in (".loc", ".locs"):
        rows = [[row[0], row[-1].rstrip(".")] for row in rows]
    return _from_rows(rows)


def _without_landmarks(labels: list[str]) -> list[str]:
    return [label for label in labels if not _LANDMARK.fullmatch(label)]


def _from_json(content: Any) -> Montage:
    if isinstance(content, list) and all(isinstance(label, str) for label in content):
        return dict(enumerate(content))
    if isinstance(content, dict) and all(isinstance(label, str) for label in content.values()):
        return _by_number([list(entry) for entry in content.items()], 0, 1, "")
    raise ValueError('JSON must be a list of labels, or labels by input, as in {"0": "Fp1"}')


def _rows(text: str) -> Rows:
    lines = [line for line in text.splitlines() if not _NOT_A_ROW.fullmatch(line)]
    # A title may stand above the table, so the last line has the say. Commas may be decimal ones.
    delimiter = next((mark for mark in "\t;|," if lines and mark in lines[-1].strip()), None)
    if delimiter is not None:
        rows = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        return [[cell.strip() for cell in row] for row in rows]
    words = [line.replace('"', " ").split() for line in lines]
    # Spaces part the columns of "1 Fp1" and of "Fp1 1", but belong to the labels "EEG 1" and "CA1 deep".
    has_numbers = all(any(map(_NUMBER.fullmatch, row)) for row in words[-2:])
    if len(words) == 1 or (has_numbers and len({row[0] for row in words}) == len(words)):
        return words
    return [[" ".join(row)] for row in words]


def _from_rows(rows: Rows) -> Montage:
    for position, row in enumerate(rows[:5]):
        headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in row]
        label = _find(headings, _LABEL_HEADINGS)
        if label is None and "channel" in headings:
            label = headings.index("channel") if len([each for each in headings if each]) == 1 else None
        if label is not None:
            body = [each + [""] * len(row) for each in rows[position + 1 :] if each != row]
            numbered = [
                heading
                if column != label and any(_WHOLE_NUMBER.fullmatch(each[column]) for each in body)
                else None
                for column, heading in enumerate(headings)
            ]
            number = _find(numbered, _NUMBER_HEADINGS)
            if number is None:
                # A table of positions may list the head's landmarks among its electrodes.
                has_landmarks = any(heading in ("x", "theta") for heading in headings)
                labels = [each[label] for each in body]
                return dict(enumerate(_without_landmarks(labels) if has_landmarks else labels))
            return _by_number(body, number, label, headings[number])
    return _from_bare_rows(rows)


def _from_bare_rows(rows: Rows) -> Montage:
    """Labels on one line, or a label on each line, perhaps with its number and its position."""
    if len(rows) == 1 and not any(map(_NUMBER.fullmatch, rows[0])):
        return dict(enumerate(rows[0]))
    filled = [[cell for cell in row if cell] for row in rows]
    widths = {len(row) for row in filled}
    if widths <= {1} and not any(mark in row[0] for row in filled for mark in ",;"):
        return dict(enumerate(row[0] for row in filled))
    if 1 not in widths:
        if all(_WHOLE_NUMBER.fullmatch(row[0]) for row in filled):
            label = next((at for at, cell in enumerate(filled[0]) if at and not _NUMBER.fullmatch(cell)), 1)
            return _by_number([row + [""] * label for row in filled], 0, label, "")
        if widths == {2} and all(_WHOLE_NUMBER.fullmatch(row[1]) for row in filled):
            return _by_number(filled, 1, 0, "")
        if all(len(row) > 2 and all(map(_NUMBER.fullmatch, row[1:])) for row in filled):
            return dict(enumerate(row[0] for row in filled))
    raise ValueError("its columns are unclear; head them `input` and `label`")


def _find(headings: list[Any], wanted: tuple[str, ...]) -> int | None:
    return next((headings.index(heading) for heading in wanted if heading in headings), None)


def _by_number(rows: Rows, number_column: int, label_column: int, heading: str) -> Montage:
    """Being one off would give every signal its neighbour's name, so the count must be beyond doubt."""
    montage: Montage = {}
    for row in rows:
        found = _WHOLE_NUMBER.fullmatch(row[number_column].strip())
        if not found:
            raise ValueError(
                f"{row[number_column]!r}, beside {row[label_column]!r}, is no number of an input"
            )
        if int(found[1]) in montage:
            raise ValueError(f"it names input {found[1]} twice")
        montage[int(found[1])] = row[label_column]
    if heading == "input" or 0 in montage or all(row[number_column].startswith("A-") for row in rows):
        return montage
    if sorted(montage) == list(range(1, len(montage) + 1)):
        return {number - 1: label for number, label in montage.items()}
    raise ValueError("its numbers may count from 0 or from 1; count from 0, and head that column `input`")


def _checked(montage: Montage) -> Montage:
    used = {
        number: label.strip() for number, label in montage.items() if label.strip().lower() not in _UNUSED
    }
    if not 1 <= len(used) <= _MOST_INPUTS:
        raise ValueError(f"it has {len(used)} labels, and needs 1 to {_MOST_INPUTS}")
    seen: set[str] = set()
    for label in used.values():
        if label in seen or len(label) > 40 or not label.isprintable():
            raise ValueError(
                f"{label[:40]!r} is given twice" if label in seen else f"{label[:40]!r} is no label"
            )
        seen.add(label)
    return used
