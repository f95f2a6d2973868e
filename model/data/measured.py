"""Read a sample of individuals, or a histogram of them, for a population's `initial`."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import suggest
from ..definition import Array
from ..section import Section
from .columns import embed, open_table, skips_missing
from .table import DataTable, loose

BIN_COLUMNS = ("from", "to", "middle")
_MISSING = (
    "Fill it in, take the column out of 'columns', or leave such rows out with missing = \"skip\"; "
    "'total' then keeps the number."
)


class Sample(NamedTuple):
    table: DataTable
    columns: dict[str, Any]  # the table's column for each key
    values: dict[str, Array]  # by key, with a "number" for every row
    classes: list[int] | None


def read_sample(section: Section, keys: Mapping[str, str], classes: Sequence[str]) -> Sample:
    """The columns named under `columns`, which may be any of `keys`, a number and a class.

    Each key has the name and the units of what it measures.
    """
    section.require("columns", f'{{ {[*keys][-1]} = "the header of its column" }}')
    listed = section.table("columns").allow([*keys, "number", *["class"] * bool(classes)])
    if not listed.names():
        raise listed.error("", f"no column is named. Name one for {[*keys][-1]}.")
    table, columns = open_table(section, listed.content)
    for key in (key for key, column in columns.items() if isinstance(column, list)):
        raise listed.error(key, "this must name one column. Give its header.")
    if skips_missing(section):
        table = table.keep(~np.any([table.missing(column) for column in columns.values()], axis=0))
        if not len(table):
            raise section.error("missing", "every row has a missing value. Name fewer 'columns'.")
    values = {
        key: table.numbers(column, _MISSING, "count" if key == "number" else "", keys.get(key, ""))
        for key, column in columns.items()
        if key != "class"
    }
    for key in values.keys() & {"number", "age"}:
        table.require(values[key] >= 0, columns[key], "is negative. Correct it.")
    embedded: dict[str, Any] = {key: column.tolist() for key, column in values.items()}
    members = _classes(table, columns["class"], classes) if "class" in columns else None
    if members is not None:
        if "class" in section:
            raise section.error("class", "a column gives the class already. Remove one of them.")
        embedded["class"] = [classes[member] for member in members]
    embed(section, {"columns": embedded})
    return Sample(table, columns, {"number": np.ones(len(table)), **values}, members)


def bin_edges(section: Section, sample: Sample) -> tuple[Array, Array]:
    """The lower and upper end of each row's bin."""
    values, columns = sample.values, sample.columns
    given = {key for key in BIN_COLUMNS if key in values} | {"edges", "width"} & set(section.names())
    if given == {"edges"}:
        edges = np.array(section.numbers("edges"))
        if len(edges) != len(sample.table) + 1 or (np.diff(edges) <= 0).any():
            raise section.error(
                "edges", f"{len(sample.table)} bins need one edge more, in rising order. Give them."
            )
        return edges[:-1], edges[1:]
    if given == {"from", "to"}:
        low, high = values["from"], values["to"]
        sample.table.require(high > low, columns["to"], "is not above the bin's lower end. Correct it.")
    elif len(given) == 2 and "width" in given and "edges" not in given:
        (key,), width = given - {"width"}, section.number("width")
        if width <= 0:
            raise section.error("width", "a bin must have some width. Give a positive number.")
        low = values[key] - width * {"from": 0, "middle": 0.5, "to": 1}[key]
        high = low + width
    else:
        raise section.error(
            "",
            "the bins are not clear. Give columns 'from' and 'to', or 'from' or 'middle' with a 'width', "
            "or 'edges'.",
        )
    _refuse_overlaps(sample, low, high)
    return low, high


def _refuse_overlaps(sample: Sample, low: Array, high: Array) -> None:
    """Bins that come twice mean several samples in one file, which would be added up unnoticed."""
    members = np.array(sample.classes or [0] * len(low))
    order = np.lexsort((low, members))
    apart = np.ones(len(low), dtype=bool)
    overlap = high[order][:-1] - low[order][1:]
    apart[order[1:]] = (overlap <= 1e-9 * (high - low)[order][1:]) | (np.diff(members[order]) != 0)
    column = next(sample.columns[key] for key in BIN_COLUMNS if key in sample.columns)
    sample.table.require(apart, column, "is in a bin that overlaps another. Pick one sample with 'where'.")


def _classes(table: DataTable, column: str | int, classes: Sequence[str]) -> list[int]:
    known = {loose(name): index for index, name in enumerate(classes)}
    members = []
    for row, text in enumerate(table.texts(column)):
        if text not in classes and (loose(text) not in known or len(known) < len(classes)):
            remedy = suggest(text, classes, nearest=False)
            raise table.error(
                row, column, f"{text!r:.40} is not a class. {remedy} Or pick rows with 'where'."
            )
        members.append(classes.index(text) if text in classes else known[loose(text)])
    return members
