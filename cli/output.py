"""What a command hands back: a report or JSON on standard output, and files."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis.shared.result import Report, Table, columns, plain
from ..base.progress import announce

if TYPE_CHECKING:
    import rich.table


def check_writable(output: Path | None = None, plot: Path | None = None) -> None:
    """Refuse now, and not after long work, a result file or a figure that could not be written."""
    if output is not None:
        from ..simulate.io.files import check_result_path

        check_result_path(output)
    if plot is not None:
        from ..plots.drawing import check_figure_path

        check_figure_path(plot)


def deliver(
    result: Any, *, output: Path | None = None, plot: Path | None = None, as_json: bool = False
) -> None:
    """Print the report or the summary, then save and draw. The answer is shown even if a file then fails."""
    from ..analysis.report.public import as_result, report

    try:
        if as_json:
            print_json(as_result(result).summary())
        else:
            show(report(result))
    finally:  # a closed pipe must not cost the result
        if output is not None:
            from ..simulate.io.files import save

            save(result, output)
            announce(f"Saved {output}")
    if plot is not None:
        from ..plots.drawing import plot as draw

        draw(result, plot)
        announce(f"Drew {plot}")


def print_json(summary: Mapping[str, Any]) -> None:
    print(json.dumps(plain(summary), allow_nan=False))


def show(text: str) -> None:
    """Print text, which is never read as markup."""
    from rich.console import Console

    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:  # a file or a pipe has no edge at which to fold a table
        console.width = 100_000
    for index, part in enumerate(text.parts if isinstance(text, Report) and text.parts else [text]):
        if index:
            console.print()
        if isinstance(part, Table) and part.ruled and (console.is_terminal or console.options.ascii_only):
            console.print(_folding(part))
        else:
            console.print(str(Report.of([part])), soft_wrap=not console.is_terminal)


def _folding(table: Table) -> "rich.table.Table":
    """The table as its text has it, but fitted to the terminal's width and character set."""
    import rich.box
    import rich.table

    headers, right, cells = zip(*columns(table), strict=True)
    fitted = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header, numeric in zip(headers, right, strict=True):
        fitted.add_column(header, justify="right" if numeric else "left", overflow="fold")
    for row in zip(*cells, strict=True):
        fitted.add_row(*row)
    return fitted
