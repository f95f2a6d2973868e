"""Decide what each column of a life table means. Where a header could mean two things, ask."""

from collections.abc import Callable, Mapping

import numpy as np

from ..definition import Array
from ..errors import InputError
from .table import Table

# What a column can be, with the words that explain it to the user.
ROLES = {
    "age": "the age at which each class starts",
    "death_probability": "the chance to die within the class (qx)",
    "survival_probability": "the chance to live through the class (px)",
    "survivorship": "the share or number alive at that age (lx)",
    "hazard": "deaths per individual and unit of time",
    "deaths": "the number of deaths in the class",
    "exposure": "the number of individuals in the class, among which deaths and births were counted",
    "time_lived": "the mean time lived in the class by those who die in it (ax)",
    "fecundity": "offspring per individual, born at the listed age (mx)",
    "birth_rate": "offspring per individual and unit of time, throughout the class",
    "births": "the number of births in the class",
}
# The first of these that a table has is used. Probabilities come first, as lx is often rounded.
MORTALITY = ("death_probability", "survival_probability", "survivorship", "hazard", "deaths")
REPRODUCTION = ("fecundity", "birth_rate", "births")

_HEADERS = {
    "age": ("age", "x", "ages", "age class", "age group"),
    "death_probability": ("qx", "nqx", "q(x)"),
    "survival_probability": ("px", "npx", "p(x)"),
    "survivorship": ("lx", "l(x)", "survivors"),
    "hazard": ("death rate", "mortality rate", "nmx"),
    "deaths": ("dx", "ndx", "d(x)"),
    "exposure": ("nkx",),
    "time_lived": ("ax", "nax", "a(x)"),
    "fecundity": ("mx", "m(x)"),
}
_UNCLEAR_BIRTHS = ("bx", "b(x)", "nbx", "fx", "f(x)", "nfx", "fertility", "asfr", "offspring")

Spelling = Callable[[str], str]


def assign_roles(table: Table, stated: Mapping[str, str | int], spell: Spelling) -> dict[str, str | int]:
    """The column for the age, for one measure of mortality, and for what else the table gives.

    `spell` writes a role as the user would state it: as a flag, a key or an argument.
    """
    group: tuple[str, ...]
    for group in (MORTALITY, REPRODUCTION):
        if len(both := [role for role in group if role in stated]) > 1:
            raise InputError(
                f"{table.origin}: {' and '.join(map(spell, both))} exclude each other. Give one."
            )
    roles = dict(stated)
    for group in (("age",), MORTALITY, REPRODUCTION, ("exposure",), ("time_lived",)):
        for role in group:
            if not roles.keys() & group and (column := _find(table, _HEADERS.get(role, ()), role, roles)):
                roles[role] = column
    if "age" not in roles:
        raise ask(table, "it is not clear which column holds the age", ["age"], spell)
    if not roles.keys() & MORTALITY:
        raise ask(
            table, "it is not clear which column gives mortality, and how", [*MORTALITY, "exposure"], spell
        )
    if not roles.keys() & REPRODUCTION and (column := _find(table, _UNCLEAR_BIRTHS, "", roles)):
        raise ask(table, f"{column!r} could mean several things", list(REPRODUCTION), spell)
    if "time_lived" not in stated and "time_lived" in roles and _counts_survivors(table, roles["time_lived"]):
        del roles["time_lived"]
    if "births" in roles and "exposure" not in roles:
        raise ask(
            table, "a number of births needs the number of parents", ["exposure", *REPRODUCTION[:2]], spell
        )
    return roles


def resembles_death_rate(values: Array, hazard: Array) -> bool:
    """Demographers write mx for the death rate, and ecologists for fecundity. This tells when to ask."""
    known = np.isfinite(hazard) & (hazard > 0)
    return bool(known.any() and np.mean(np.abs(values[known] / hazard[known] - 1) < 0.25) > 0.6)


def ask(table: Table, doubt: str, roles: list[str], spell: Spelling) -> InputError:
    choices = "; ".join(f"{spell(role)} for {ROLES[role]}" for role in roles)
    columns = ", ".join(filter(None, table.header[:30]))
    return InputError(f"{table.origin}: {doubt}. Name a column with {choices}. The columns are {columns}.")


def parts(table: Table, column: str | int) -> list[str | int]:
    """A column may be a sum, as in "males + females"."""
    if isinstance(column, int) or table.matches(column) or "+" not in column:
        return [column]
    return [part.strip() for part in column.split("+")]


def _find(table: Table, headers: tuple[str, ...], role: str, roles: Mapping[str, str | int]) -> str:
    taken = {table.position(part) for column in roles.values() for part in parts(table, column)}
    for name in filter(None, (*headers, role)):
        if (found := table.matches(name)) and not taken.intersection(found):
            return table.name(name)
    return ""


def _counts_survivors(table: Table, column: str | int) -> bool:
    """Ecologists write ax for the number alive, which never rises and starts far above any class's width."""
    if any(table.missing(column)):
        return False
    values = table.numbers(column)
    return bool(values[0] >= 10 and (np.diff(values) <= 0).all() and values[-1] < values[0])
