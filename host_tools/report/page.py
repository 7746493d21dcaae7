"""What a report is made of, and how that becomes HTML. All text is escaped on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jinja2

from firmware import VERSION
from host_tools.files.event_table import visible


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    # If given, the table is folded away under this line.
    summary: str = ""


@dataclass(frozen=True)
class Picture:
    description: str
    png_base64: str


@dataclass(frozen=True)
class Section:
    title: str
    # A string is a paragraph, with `backticks` around code.
    contents: list[str | Table | Picture] = field(default_factory=list)


@dataclass(frozen=True)
class Chapter:
    title: str
    sections: list[Section]


def shown(value: Any) -> str:
    if value is None or value != value:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return ", ".join(map(shown, value))
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"
    return visible(str(value))


def render(title: str, chapters: list[Chapter]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["shown"] = shown
    return environment.get_template("page.html").render(title=title, chapters=chapters, version=VERSION)
