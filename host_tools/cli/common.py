"""Options and output that the commands share."""

import functools
import importlib
import json
import pkgutil
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from host_tools.boards import BOARD_FACTS

json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
force_option = click.option("--force", is_flag=True, help="Replace an output that exists.")
outputs_option = click.option(
    "-o",
    "--output",
    "outputs",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A file to write.",
)
duration_option = click.option(
    "--duration",
    "duration_s",
    type=click.FloatRange(0, 366 * 86400, min_open=True),
    metavar="S",
    help="End after this many seconds.",
)
BOARDS = tuple(BOARD_FACTS)
board_option = click.option(
    "--board", type=click.Choice(BOARDS), help="Refuse what this board could not run."
)


class ModuleGroup(click.Group):
    """Its commands are the modules of a package, each imported only when it is needed."""

    def __init__(self, *arguments: Any, package: str, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._package = package

    def list_commands(self, context: click.Context) -> list[str]:
        folder = importlib.import_module(self._package).__path__
        names = (module.name for module in pkgutil.iter_modules(folder))
        return sorted(name for name in names if self._command_in(name))

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        from host_tools.plugins import optional_module

        found = name.isidentifier() and optional_module(f"{self._package}.{name}")
        return self._command_in(name) if found else None

    def _command_in(self, name: str) -> click.Command | None:
        command = getattr(importlib.import_module(f"{self._package}.{name}"), "command", None)
        if command is not None:
            command.name = name
        return command


def settings_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Adds --config and --set, and passes their result as `settings`."""

    @click.option(
        "--config", type=click.Path(path_type=Path), metavar="FILE", help="A TOML file of settings."
    )
    @click.option("--set", "assignments", multiple=True, metavar="SECTION.KEY=VALUE", help="One setting.")
    @functools.wraps(function)
    def with_settings(
        *arguments: Any, config: Path | None, assignments: tuple[str, ...], **options: Any
    ) -> Any:
        from host_tools.settings import load_settings

        return function(*arguments, settings=load_settings(config, assignments), **options)

    return with_settings


def names_a_node(target: str) -> bool:
    """Whether a FILE|NODE argument is a node's address."""
    is_port = target.startswith("/dev/") or re.fullmatch(r"(\\\\\.\\)?COM\d+", target, re.IGNORECASE)
    return "://" in target or Path(target).is_char_device() or bool(is_port and not Path(target).is_file())


def summary_line(summary: dict[str, Any]) -> str:
    """A `Tally.summary` in words."""
    parts = [f"{summary['duration_s']:g} s"]
    if summary["bits_per_sample"]:
        channels = f"{summary['channels']} channel{'s' * (summary['channels'] != 1)}"
        parts[0] += f" of {channels} at {summary['rate_hz']:g} Hz"
        parts.append(f"{summary['bits_per_sample']:.2f} bits per sample")
    lost = f"{summary['lost_frames']} frames lost in {summary['gaps']} gaps" if summary["gaps"] else "no gaps"
    parts += [lost, f"{sum(summary['events'].values())} events", f"end: {summary['end']}"]
    return f"{_shown(summary['name'])}: {', '.join(parts)}"


def say(text: str) -> None:
    click.echo(text, err=True)


def print_result(result: dict[str, Any], as_json: bool, text: str | None = None) -> None:
    """Print `result` as JSON, or else `text`, or else `result` as a list for people to read."""
    if as_json:
        click.echo(json.dumps(result))
    else:
        click.echo("\n".join(_lines(result, "")) if text is None else text)


def _lines(table: dict[str, Any], indent: str) -> Iterator[str]:
    for name, value in table.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {str(number): entry for number, entry in enumerate(value)}
        if value is None or value in ({}, []):
            continue
        if isinstance(value, dict):
            yield f"{indent}{name}:"
            yield from _lines(value, indent + "  ")
        else:
            yield f"{indent}{name}: {_shown(value)}"


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple):
        shown = [_shown(entry) for entry in value]
        return ", ".join(
            shown if len(shown) <= 10 else [*shown[:6], "...", f"{shown[-1]} ({len(shown)} in all)"]
        )
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    # Labels and markers come from files, and must not steer the terminal.
    return text if text.isprintable() else repr(text)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal's standard error. Yields a function that is told how much is done so far."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(
        console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False
    ) as bar:
        task = bar.add_task(escape(description), total=total)
        yield lambda done: bar.update(task, completed=done)
