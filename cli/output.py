"""What a command hands back: a report or JSON on standard output, and files."""

import json
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.result import number, plain
from ..model.errors import printable
from ..model.progress import announce

if TYPE_CHECKING:
    from rich.console import RenderableType
    from rich.table import Table


def check_writable(output: Path | None = None, plot: Path | None = None) -> None:
    """Refuse now, and not after long work, a result file or a figure that could not be written."""
    if output is not None:
        from ..simulate.files import check_result_path

        check_result_path(output)
    if plot is not None:
        from ..plots.drawing import check_figure_path

        check_figure_path(plot)


def deliver(
    result: Any, *, output: Path | None = None, plot: Path | None = None, as_json: bool = False
) -> None:
    """Print the report or the summary, then save and draw. The answer is shown even if a file then fails."""
    from ..analysis.reports import as_result, report

    try:
        if as_json:
            print_json(as_result(result).summary())
        else:
            show(report(result))
    finally:  # a closed pipe must not cost the result
        if output is not None:
            from ..simulate.files import save

            save(result, output)
            announce(f"Saved {output}")
    if plot is not None:
        from ..plots.drawing import plot as draw

        draw(result, plot)
        announce(f"Drew {plot}")


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(plain(summary), allow_nan=False))


def show(*parts: "RenderableType") -> None:
    """Print text and tables. Text is never read as markup."""
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:  # a file or a pipe has no edge at which to fold a table
        console.width = 200
    for part in parts:
        if isinstance(part, str):
            part = part.replace("─", "-") if console.options.ascii_only else part
            console.print(printable(part), soft_wrap=not console.is_terminal)
        else:
            console.print(part)


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> "Table":
    """A table whose columns of numbers are set to the right. Empty columns are left out."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    cells = [list(row) for row in rows]
    kept = [i for i in range(len(headers)) if not cells or any(row[i] != "" for row in cells)]
    result = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for i in kept:
        numeric = any(isinstance(row[i], Real) for row in cells)
        result.add_column(
            Text(printable(headers[i])), justify="right" if numeric else "left", overflow="fold"
        )
    for row in cells:
        result.add_row(*(Text(printable(number(row[i]))) for i in kept))
    return result
