"""Decide what each column of a life table means. Where a header could mean two things, ask."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.errors import InputError, suggest
from ..definition import Array
from .headers import without_scale
from .table import DataTable, Quantity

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
# Columns that only serve the time lived in a class, and the checks.
_PERSON_YEARS = {"years_within": ("nLx", "Lx", "L(x)"), "years_above": ("Tx", "T(x)")}
_HEADERS |= {"life_expectancy": ("ex", "e(x)"), **_PERSON_YEARS}
# Headers in words, as the UN, the WHO and national offices write them, less any symbol and scale.
_PHRASES = {
    "age": r"(?:exact )?age(?: ?gr(?:ou)?p| class| interval| band)?"
    r"(?: start| name| label| in)?(?: years| months| days)?",
    "death_probability": "probability of (?:dying|death)(?: between ages.*)?|death probability",
    "survival_probability": "probability of surviv(?:ing|al)",
    "survivorship": "number (?:of survivors|of lives|surviving|of people left alive)(?: (?:to|at) age.*)?",
    "hazard": "(?:central |age-specific )(?:death|mortality) rate(?: between ages.*)?",
    "time_lived": "average number of years lived",
    "years_within": "(?:number of )?person.years lived(?: between ages.*)?",
    "years_above": "(?:total )?(?:number of )?person.years lived above age.*",
    "life_expectancy": "(?:expectation of life|life expectancy)(?: at age.*)?",
}
_SYMBOL = r"n?[a-z](?:x|\(x(?:, ?n)?\))"
_UNCLEAR_BIRTHS = ("bx", "b(x)", "nbx", "fx", "f(x)", "nfx", "fertility", "asfr", "offspring")

Spelling = Callable[[str], str]


def is_off(column: Any) -> bool:
    """Whether the user has switched a guess off."""
    return column is False or (isinstance(column, str) and column.lower() in ("", "none"))


def quantity_of(role: str) -> Quantity:
    return "count" if role in ("deaths", "exposure", "births", "survivorship", *_PERSON_YEARS) else "rate"


class Columns:
    """The columns that the user has named, and those that the headers suggest for the other roles.

    `spell` writes a role as the user would state it: as a flag, a key or an argument.
    """

    def __init__(self, table: DataTable, given: Mapping[str, Any], spell: Spelling) -> None:
        for role in given.keys() - ROLES.keys():
            raise InputError(f"{table.origin}: a column cannot be {role!r}. {suggest(role, ROLES)}")
        self.table, self.spell = table, spell
        self.off = {role for role, c in given.items() if is_off(c) and not (c and c in table.header)}
        self.stated: dict[str, str | int] = {
            role: column for role, column in given.items() if role not in self.off and column is not None
        }
        for group in (MORTALITY, REPRODUCTION):
            if len(both := [role for role in group if role in self.stated]) > 1:
                raise InputError(
                    f"{table.origin}: {' and '.join(map(spell, both))} exclude each other. Give one."
                )
        self._taken = {table.position(part) for c in self.stated.values() for part in parts(table, c)}
        self._block = self._own_block()

    def age(self) -> str | int:
        if (column := self.find("age", needed=True)) is None:
            raise ask(self.table, "it is not clear which column holds the age", ["age"], self.spell)
        return column

    def measures(self) -> dict[str, str | int]:
        """Every measure of mortality, the one to use first."""
        ranked = sorted(
            (role for role in MORTALITY if role in self.stated or self._places(role)),
            key=lambda role: (role not in self.stated, not self._by_symbol(role)),
        )
        if not ranked:
            doubt = "it is not clear which column gives mortality, and how"
            raise ask(self.table, doubt, [*MORTALITY, "exposure"], self.spell)
        found = {role: self.find(role, needed=role == ranked[0]) for role in ranked}
        return {role: column for role, column in found.items() if column is not None}

    def reproduction(self) -> dict[str, str | int]:
        """The column for births, if there is one."""
        for role in sorted(REPRODUCTION, key=lambda role: role not in self.stated):
            if (column := self.find(role, needed=True)) is not None:
                return {role: column}
        for name in () if self.off.intersection(REPRODUCTION) else _UNCLEAR_BIRTHS:
            if found := self._free(self.table.matches(name) or self._by_words(re.escape(name))):
                doubt = f"{self.table.header[found[0]]!r} could mean several things"
                raise ask(self.table, doubt, list(REPRODUCTION), self.spell)
        return {}

    def find(self, role: str, needed: bool = False) -> str | int | None:
        """Where several columns have the header, one that is `needed` must be named."""
        if role in self.stated:
            return self.stated[role]
        places = self._places(role)
        if len(places) > 1 and needed:
            numbers = " or ".join(str(place + 1) for place in places)
            raise InputError(
                f"{self.table.origin}: {self.table.header[places[0]]!r} could be column {numbers}. "
                f"Give the column's number as {self.spell(role)}."
            )
        if len(places) != 1:
            return None
        names = (row[places[0]] for row in (self.table.header, self.table.above) if row)
        unique = [name for name in names if self.table.matches(name) == places]
        return unique[-1 if self._named_above(role) else 0] if unique else places[0] + 1

    def _named_above(self, role: str) -> bool:
        return not Columns._symbols(replace(self.table, above=()), role) and bool(self._by_symbol(role))

    def _places(self, role: str) -> list[int]:
        if role in self.off:
            return []
        names = () if role in _PERSON_YEARS else (*_HEADERS.get(role, ()), role.replace("_", " "))
        pattern = "|".join(filter(None, [*map(re.escape, names), _PHRASES.get(role)]))
        return self._by_symbol(role) or self._free(self._by_words(pattern))

    def _by_symbol(self, role: str) -> list[int]:
        return next(filter(None, map(self._free, self._symbols(self.table, role))), [])

    @staticmethod
    def _symbols(table: DataTable, role: str) -> list[list[int]]:
        if role in _PERSON_YEARS:  # only their letter case tells them from lx and tx
            found = [[i for i, own in enumerate(table.header) if own == name] for name in _HEADERS[role]]
        else:
            found = [table.matches(name) for name in (*_HEADERS.get(role, ()), role)]
        return list(filter(None, found))

    def _by_words(self, pattern: str) -> list[int]:
        return [i for i, name in enumerate(self.table.header) if re.fullmatch(pattern, _words(name), re.I)]

    def _free(self, places: Sequence[int]) -> list[int]:
        """None if the user has given one of them another role."""
        places = [place for place in places if place in self._block]
        return [] if self._taken.intersection(places) else places

    def _own_block(self) -> range:
        """Of tables side by side, each starting with its ages, the one in which a column was named."""
        starts = next(iter(self._symbols(self.table, "age")), [])
        anchors = [place for place in self._taken if starts and place >= starts[0]]
        if len(starts) < 2 or not anchors:
            return range(len(self.table.header))
        after = [start for start in starts if start > max(anchors)]
        first = max(start for start in starts if start <= max(anchors))
        return range(first, after[0] if after else len(self.table.header))


def _words(header: str) -> str:
    name = re.sub(r"[\s_]+", " ", without_scale(header))
    name = re.sub(
        rf"^{_SYMBOL} ?[-–:] | \(?{_SYMBOL}\)?$", lambda m: m[0] * _is_product(name), name, flags=re.I
    )
    return re.sub(r"(?: |(?<=\w\w))[(\[].*[)\]]$", "", name).strip()


def _is_product(name: str) -> bool:
    """As in "lx mx", which is neither."""
    return bool(re.fullmatch(rf"(?:x|{_SYMBOL})(?: {_SYMBOL})+", name, re.IGNORECASE))


def ask(table: DataTable, doubt: str, roles: list[str], spell: Spelling) -> InputError:
    choices = "; ".join(f"{spell(role)} for {ROLES[role]}" for role in roles)
    columns = ", ".join(filter(None, table.header[:30]))
    way_out = f' To read no births, give {spell("fecundity")} as "none".' * ("fecundity" in roles)
    return InputError(
        f"{table.origin}: {doubt}. Name a column with {choices}.{way_out} The columns are {columns}."
    )


def parts(table: DataTable, column: str | int) -> list[str | int]:
    """A column may be a sum, as in "males + females"."""
    if isinstance(column, int) or table.matches(column) or "+" not in column:
        return [column]
    return [part.strip() for part in column.split("+")]


def counts_survivors(values: Array) -> bool:
    """Ecologists write ax for the number alive, which never rises and starts far above any class's width."""
    return bool(values[0] >= 10 and (np.diff(values) <= 0).all() and values[-1] < values[0])


def is_commutation(table: DataTable, column: str | int) -> bool:
    """Actuaries print Mx and ax beside Dx and Nx, for the worth of an insurance and of an annuity."""
    symbols = {re.sub("[()]", "", name) for name in table.header}
    return {"Dx", "Nx", "Mx", "lx"} <= symbols and table.name(column)[0] in "MAa"
