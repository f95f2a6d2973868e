"""What the result of every analysis can do: report itself to people, as JSON, and as a Dataset."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from html import escape
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple

from ..model.errors import printable

if TYPE_CHECKING:
    import xarray as xr


class Table(NamedTuple):
    headers: Sequence[str]
    rows: Sequence[Sequence[object]]


class Result(ABC):
    @abstractmethod
    def _summary(self) -> Mapping[str, Any]:
        """The content of `summary`. It may hold arrays, complex numbers, NaN and other results."""

    @abstractmethod
    def _report(self) -> Sequence[str | Table]:
        """Paragraphs and tables, the first being a heading."""

    @abstractmethod
    def to_dataset(self) -> "xr.Dataset":
        """The result as it is saved and plotted."""

    def summary(self) -> dict[str, Any]:
        """What the command prints with --json."""
        return {key: plain(value) for key, value in self._summary().items()}

    def __str__(self) -> str:
        parts = [part if isinstance(part, str) else _text_table(part) for part in self._report()]
        return printable("\n\n".join(parts))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        parts = [
            _html_table(part) if isinstance(part, Table) else _tag("p" if index else "h4", part)
            for index, part in enumerate(self._report())
        ]
        # The classes keep a notebook from reading a user's dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def plain(value: Any) -> Any:
    """A value as JSON holds it: arrays as lists, a complex number as [re, im], None for the non-finite."""
    if isinstance(value, Result):
        return value.summary()
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return plain([value.real, value.imag])
    return None if isinstance(value, float) and not math.isfinite(value) else value


def number(value: object, digits: int = 6) -> str:
    """A number for people, with a dash for what is missing. Anything else is shown as it is."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if isinstance(value, complex):
        pair = f" ± {abs(value.imag):.{digits}g}i" if value.imag else ""
        return f"{value.real:.{digits}g}{pair}"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _text_table(table: Table) -> str:
    columns = []
    for index, header in enumerate(table.headers):
        values = [row[index] for row in table.rows]
        cells = [header, *map(number, values)]
        align = str.rjust if any(isinstance(value, Number) for value in values) else str.ljust
        if not values or any(cells[1:]):
            columns.append([align(cell, max(map(len, cells))) for cell in cells])
    return "\n".join(("  " + "   ".join(line)).rstrip() for line in zip(*columns, strict=True))


def _html_table(table: Table) -> str:
    lines = ["".join(_tag("th", header) for header in table.headers)]
    lines += ["".join(_tag("td", number(cell)) for cell in row) for row in table.rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(printable(text))}</{name}>"
