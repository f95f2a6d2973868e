"""A branch computed elsewhere: the rows of a table, under the model's names."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, NamedTuple

from ...base.errors import InputError, suggest
from ...model.data.table import DataTable, read_table, table_of
from ...model.model import Model, Problem
from ...simulate.values import value_names

_STABLE = "stable"
_WORDS = dict.fromkeys(("1", "true", "t", "yes", "y", "stable", "s"), True)
_WORDS |= dict.fromkeys(("0", "false", "f", "no", "n", "unstable", "u"), False)


class Claim(NamedTuple):
    row: int  # as in the file
    parameters: dict[str, float]
    values: dict[str, float]
    stable: bool | None


def read_claims(model: Model, source: Any, columns: Mapping[str, str | int] | None) -> list[Claim]:
    """Columns that `columns` does not name are taken by their headers, where those are the model's names."""
    table = read_table(source) if isinstance(source, str | PathLike) else table_of(source)
    parameters, variables = list(model.parameters), value_names(Problem(model).definition)
    places = _places(table, [*parameters, *variables, _STABLE], columns or {})
    for names, what in ((parameters, "parameter"), (variables, "variable")):
        if not places.keys() & set(names):
            raise InputError(
                f"{table.origin}: no column is a {what} of {model.name}. Map one to a header or a "
                f"column's number, as in {next(iter(names), 'K')}=1. {suggest('', names, nearest=False)}"
            )
    if not len(table):
        raise InputError(f"{table.origin}: the table has no rows. Give one row for each equilibrium.")
    units = {name: label.units for name, label in Problem(model).definition.labels.items()}
    numbers = {
        name: table.numbers(place, into=f"{name} {units.get(name, '')}").tolist()
        for name, place in places.items()
        if name != _STABLE
    }
    flags = _stabilities(table, places[_STABLE]) if _STABLE in places else [None] * len(table)
    return [
        Claim(
            row.number,
            {name: own[i] for name, own in numbers.items() if name in parameters},
            {name: own[i] for name, own in numbers.items() if name in variables},
            flags[i],
        )
        for i, row in enumerate(table.rows)
    ]


def _places(table: DataTable, known: list[str], columns: Mapping[str, str | int]) -> dict[str, str | int]:
    if not isinstance(columns, Mapping):
        raise InputError(f"{table.origin}: columns maps names to columns, as in {{{known[0]!r}: 1}}.")
    for name in columns:
        if name not in known:
            raise InputError(f"{table.origin}: the model has no {name!r} to map. {suggest(str(name), known)}")
    places, taken = dict(columns), [table.position(place) for place in columns.values()]
    rivals = {name: table.matches(name) for name in known}
    for name, found in rivals.items():
        # Of the names k and K, a header means the one that it spells.
        shared = sum(own == found for own in rivals.values()) > 1
        if name not in places and found and found[0] not in taken and (not shared or name in table.header):
            places[name] = name
    return places


def _stabilities(table: DataTable, place: str | int) -> list[bool | None]:
    flags: list[bool | None] = []
    for row, (text, missing) in enumerate(zip(table.texts(place), table.missing(place), strict=True)):
        word = text.strip().casefold().removesuffix(".0")
        if not missing and word not in _WORDS:
            raise table.error(row, place, f"{text!r:.40} is no stability. Write 1 or 0, or leave it empty.")
        flags.append(None if missing else _WORDS[word])
    return flags


def extent(claims: list[Claim], name: str) -> tuple[float, float]:
    values = [claim.parameters[name] for claim in claims]
    return min(values), max(values)
