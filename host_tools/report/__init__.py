"""One self-contained HTML page about one or several recordings."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from host_tools.errors import InputError
from host_tools.extras import require
from host_tools.files import check_destination, open_reader


def write_report(
    paths: Sequence[str | Path],
    out: str | Path,
    force: bool = False,
    rate_hz: float | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> dict[str, Any]:
    """Returns the page's findings as JSON values. `on_progress` is told the share that is done, up to 1."""
    out = Path(out)
    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {out}: a report's name must end in .html")
    check_destination(out, force)
    require("jinja2", "report")
    require("matplotlib", "report")
    from host_tools.report import page, sections
    from host_tools.report.study import Study, named_parts

    parts = named_parts([(Path(path), open_reader(path, rate_hz)) for path in paths])

    def tell_progress(parts_done: int, share: float) -> None:
        on_progress((parts_done + min(1, share)) / len(parts))

    chapters, findings, ripple_rates = [], [], []
    for number, part in enumerate(parts):
        # One at a time, so that memory does not grow with the number of nodes.
        with closing(Study(part, partial(tell_progress, number))) as study:
            chapters.append(page.Chapter(part.name, sections.about(study)))
            findings.append(study.findings())
            ripple_rates += study.ripple_rates()
    ripple_rates.sort(key=lambda rate: -rate.per_minute)
    if ripple_rates:
        chapters.insert(0, page.Chapter("All channels", [sections.ripple_ranking(ripple_rates)]))
    out.write_text(page.render(", ".join(Path(path).name for path in paths), chapters), "utf-8", "replace")
    return {
        "file": str(out),
        "recordings": findings,
        "fast_ripples": [rate._asdict() for rate in ripple_rates],
    }
