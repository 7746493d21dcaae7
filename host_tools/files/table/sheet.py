"""Finds the table in a text file, whatever saved it: its separator, its header, its decimal mark."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from host_tools.errors import InputError
from host_tools.files import limits
from host_tools.text import open_text

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 2000
_MAX_LINE_CHARACTERS = 1 << 20
_CHUNK_CHARACTERS = 1 << 20
_PLAIN_SIGNS = str.maketrans("\xa0\u2212\u2013\u2019\uff08\uff09", " --'()", "\u200b\ufeff")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_LOOKS_NUMERIC = re.compile(r"[+-]?(\d[\d.,' ]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
# Could be a thousand and something, or one and a bit.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A line such as `rate = 250`, which is no header even over a single column.
_SETTING = re.compile(r"[#%\s\"]*\w[\w ()]*(=\s*|:\s+)\S")
# But not a spreadsheet's error value.
_COMMENT = re.compile(r'[ "]*(%|#(?!N/A|[A-Z/0]+[!?]))')
_TIME_OF_DAY = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, other in (".,", ",.")
}


def _tidy(cell: str) -> str:
    """Without the spaces and signs that word processors and spreadsheets put in."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_PLAIN_SIGNS)
    return cell.strip()


def is_number(cell: str) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(_tidy(cell)))


def is_missing(cell: str) -> bool:
    return _tidy(cell).lower() in _MISSING


def moment_in(cell: str) -> datetime | None:
    """A date and time, as in `2024-03-05 14:07:09.250`."""
    try:
        return datetime.fromisoformat(cell.strip()) if ":" in cell else None
    except ValueError:
        return None


def clock_seconds(cell: str) -> float | None:
    """A date and time, or a time of day, as seconds."""
    if match := _TIME_OF_DAY.fullmatch(cell.strip().replace(",", ".")):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    moment = moment_in(cell)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def _split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == " " else line.rstrip("\n").split(separator)
    try:
        return next(csv.reader([line.strip(" \n")], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


class Sheet:
    def __init__(self, path: Path) -> None:
        self.path = path
        with open_text(path) as file:
            lines, characters = [], 0
            for line in islice(
                self._bounded(iter(lambda: file.readline(_MAX_LINE_CHARACTERS), "")), _SAMPLE_LINES
            ):
                lines.append(line)
                characters += len(line)
                if characters > limits.MAX_HEADER_BYTES:
                    break
        self.separator = max(_SEPARATORS, key=lambda separator: _fitness(lines, separator))
        rows = [[] if _is_comment(line) else _split(line, self.separator) for line in lines]
        self._first_line, self.width = self._find_data(rows)
        limits.check_channels(path, self.width)
        self.sample = [
            row for row in rows[self._first_line :] if len(row) == self.width and not _is_empty(row)
        ]
        self.names, self.units = self._find_header(lines[: self._first_line])
        # Titles and comments above the data.
        self.preamble = "".join(lines[: self._first_line])
        self.decimal_mark = "."

    def choose_decimal_mark(self, columns: list[int]) -> None:
        cells = [_tidy(row[column]) for row in self.sample for column in columns if is_number(row[column])]
        marked = [cell for cell in cells if "." in cell or "," in cell]
        votes: dict[str, str] = {}
        for cell in marked:
            last = cell[max(cell.rfind("."), cell.rfind(","))]
            if not _EITHER.fullmatch(cell):
                votes.setdefault(last if cell.count(last) == 1 else ".,"[last == "."], cell)
        if len(votes) > 1:
            raise InputError(
                f"{self.path} mixes decimal points ({votes['.']}) and decimal commas ({votes[',']}); use one"
            )
        doubtful = [cell for cell in marked if "," in cell or self.separator == ";"]
        if not votes and doubtful:
            raise InputError(
                f"{self.path} is ambiguous: {doubtful[0]} could have decimals or grouped thousands."
                " Save it with commas between the columns, a decimal point and no grouping of digits"
            )
        self.decimal_mark = next(iter(votes), ".")

    def chunks(self, columns: list[int]) -> Iterator[tuple[NDArray[np.float64], list[tuple[int, str]]]]:
        """The numbers in the columns, NaN where there is none, with each row's line number and text.

        Empty rows, comments and repeats of the header are skipped. So is a last row that was cut off,
        which sets `cut_off`. `unreadable` counts the other rows that are not as they should be.
        """
        self.cut_off = False
        self.unreadable = 0
        self.first_unreadable = ""
        with open_text(self.path) as file:
            above = {file.readline(_MAX_LINE_CHARACTERS) for _ in range(self._first_line)}
            number, rest = self._first_line + 1, ""
            while True:
                text = file.read(_CHUNK_CHARACTERS)
                *lines, rest = self._bounded((rest + text).split("\n"))
                if not text and self._is_whole(rest := rest.strip("\x1a\0")):
                    lines.append(rest)
                rows = [
                    (n, line)
                    for n, line in enumerate(lines, number)
                    if line.strip(' \t,;|"') and not _is_comment(line) and f"{line}\n" not in above
                ]
                number += len(lines)
                if rows:
                    yield self._parse(rows, columns), rows
                if not text:
                    return

    def cells(self, line: str) -> list[str]:
        return _split(line, self.separator)

    def _is_whole(self, last_line: str) -> bool:
        """A last line without a line end is usual. It was cut if it is short of cells or of decimals."""
        cells = self.cells(last_line)
        above = [row[-1].strip() for row in self.sample[:-1] if is_number(row[-1])]
        decimals = {len(cell.partition(self.decimal_mark)[2]) for cell in above}
        self.cut_off = not _is_empty(cells) and (
            len(cells) < self.width
            or (
                len(above) > 20
                and len(decimals) == 1
                and len(cells[-1].strip().partition(self.decimal_mark)[2]) < max(decimals)
            )
        )
        return not self.cut_off

    def _parse(self, rows: list[tuple[int, str]], columns: list[int]) -> NDArray[np.float64]:
        lines = [line for _, line in rows]
        plain = self.separator != " " and all(line.count(self.separator) == self.width - 1 for line in lines)
        if plain and self.decimal_mark == ",":
            plain = self.separator != "," and not any("." in line for line in lines)
            lines = [line.replace(",", ".") for line in lines]
        if plain:
            try:
                return np.loadtxt(
                    lines, delimiter=self.separator, usecols=columns, ndmin=2, comments=None, quotechar='"'
                )
            except ValueError:
                pass  # cell by cell, then
        return np.array([self._parse_row(number, line, columns) for number, line in rows])

    def _parse_row(self, number: int, line: str, columns: list[int]) -> list[float]:
        cells = self.cells(line)
        if len(cells) <= max(columns) or not _is_empty(cells[self.width :]):
            self._note_unreadable(f"line {number} has {len(cells)} cells instead of {self.width}")
            return [math.nan] * len(columns)
        values = [self._number(cells[column]) for column in columns]
        if None in values:
            self._note_unreadable(
                f"line {number} has {cells[columns[values.index(None)]][:40]!r} for a number"
            )
        return [math.nan if value is None else value for value in values]

    def _note_unreadable(self, what: str) -> None:
        self.unreadable += 1
        self.first_unreadable = self.first_unreadable or what

    def _number(self, cell: str) -> float | None:
        cell = _tidy(cell)
        if ":" in cell:
            return clock_seconds(cell)
        if _GROUPED[self.decimal_mark].fullmatch(cell):
            cell = re.sub(rf"[^\d+\-{self.decimal_mark}]", "", cell)
        if self.decimal_mark == ",":
            cell = cell.translate({ord(","): ".", ord("."): "?"})
        try:
            return float(cell)
        except ValueError:
            return math.nan if is_missing(cell) else None

    def _bounded(self, lines: Iterable[str]) -> Iterator[str]:
        for line in lines:
            if len(line) >= _MAX_LINE_CHARACTERS:
                raise InputError(
                    f"{self.path} has a line beyond the limit of {_MAX_LINE_CHARACTERS:,} characters;"
                    " it needs a row for each sample and a column for each channel"
                )
            yield line

    def _find_data(self, rows: list[list[str]]) -> tuple[int, int]:
        """The first line that has its numbers where most lines have them, and the usual number of cells."""
        numeric = [row for row in rows if any(map(is_number, row))]
        if not numeric:
            raise InputError(f"{self.path} has no rows of numbers in its first {len(rows)} lines")
        width = Counter(len(row) for row in reversed(numeric)).most_common(1)[0][0]
        numeric = [row for row in numeric if len(row) == width]
        filled = [[row[c] for row in numeric if not is_missing(row[c])] for c in range(width)]
        columns = [c for c, cells in enumerate(filled) if 2 * sum(map(is_number, cells)) > len(cells)]
        for index, row in enumerate(rows):
            cells = [row[column] for column in columns if column < len(row)]
            fits = len(cells) == len(columns) and all(is_number(cell) or is_missing(cell) for cell in cells)
            if fits and any(map(is_number, cells)) and not _numbers_columns(cells):
                # Below a header, a row of mostly numbers is data with a bad cell.
                while index > 1 and 2 * sum(map(is_number, rows[index - 1])) >= len(columns):
                    if len(rows[index - 1]) != width or len(rows[index - 2]) != width:
                        break
                    index -= 1
                return index, width
        raise InputError(f"{self.path} has no columns of numbers")

    def _find_header(self, above: list[str]) -> tuple[list[str], list[str]]:
        """The columns' names, and their units if a row of those follows. Empty where there are none."""
        above = [line for line in above if not _SETTING.match(line)]
        rows = [self.cells(line.lstrip("#% ") if _is_comment(line) else line) for line in above]
        rows = [[_tidy_name(cell) for cell in row] for row in rows if not _is_empty(row)]
        used = max(c for row in self.sample for c, cell in enumerate(row) if cell.strip()) + 1
        rows = [
            [*row, *[""] * self.width][: self.width]
            for row in rows
            if len(row) >= used and _is_empty(row[self.width :]) and 2 * sum(map(bool, row)) >= used
        ]
        blank = [""] * self.width
        unit = re.compile(r"[(\[]?([nuµμm]?[sv]|sec|-|)[)\]]?", re.IGNORECASE)
        if len(rows) > 1 and all(map(unit.fullmatch, rows[-1])):
            return rows[-2], [cell.strip("()[]-") for cell in rows[-1]]
        return rows[-1] if rows else blank, blank


def _tidy_name(cell: str) -> str:
    name = unicodedata.normalize("NFC", cell).translate(_PLAIN_SIGNS).strip()
    # The apostrophe that keeps a spreadsheet from taking a name for a formula.
    return re.sub(r"^'(?=[=+\-@])", "", name)


def _numbers_columns(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2 ... or 1, 2, 3 ..., as pandas heads unnamed columns."""
    given = [cell.strip() for cell in cells if cell.strip()]
    return len(given) > 2 and any(given == [str(first + n) for n in range(len(given))] for first in (0, 1))


def _is_empty(row: list[str]) -> bool:
    return not any(cell.strip() for cell in row)


def _fitness(lines: list[str], separator: str) -> tuple[bool, float, int]:
    """How well a separator splits the lines: evenly into several cells, that are numbers, like the header."""
    rows = [_split(line, separator) for line in lines if not (_is_comment(line) or _SETTING.match(line))]
    rows = [row for row in rows[:100] + rows[100:][-20:] if not _is_empty(row)]
    if not rows:
        return False, 0, 0
    width, count = Counter(map(len, reversed(rows))).most_common(1)[0]
    numbers = sum(any(map(is_number, row)) for row in rows if len(row) == width)
    worded = [row for row in rows if not any(map(is_number, row))]
    # Commas that split the rows but not the header above them are decimal commas.
    if (separator, width) == (",", 2) and worded and all(len(row) == 1 for row in worded):
        return False, 0, 0
    return width > 1 and 2 * numbers >= count >= len(rows) / 2, numbers > 0, -_SEPARATORS.index(separator)
