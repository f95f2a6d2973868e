"""The numbers in the columns of a life table, by the role that each column has."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..definition import Array
from .age_classes import read_age_classes, require_rising
from .headers import DAYS_IN, time_unit_of
from .life_columns import Columns, Spelling, ask, parts, quantity_of
from .table import DataTable


class LifeValues:
    def __init__(self, table: DataTable, given: Mapping[str, Any], spell: Spelling) -> None:
        self.columns, self.spell = Columns(table, given, spell), spell
        self.stated = self.columns.stated
        self.roles = {"age": self.columns.age()}  # the columns that are used
        self.measures = self.columns.measures()  # all that give mortality
        self.notes: list[str] = []
        self.labels = read_age_classes(table, self.roles["age"])
        self.table = self.labels.table
        self.age_unit = self.labels.unit or time_unit_of(self.table.heading(self.roles["age"]))
        self.unreached = np.zeros(len(self.table), dtype=bool)  # the rows to which nobody survives
        require_rising(self.labels, self.roles["age"], spell("where"))
        if next(iter(self.measures)) != "survivorship" and self.may_be_person_years():
            del self.measures["survivorship"]

    def values(self, role: str) -> Array:
        """The numbers of a role's column. Printed tables leave cells empty in the last rows."""
        table, total = self.table, np.zeros(len(self.table))
        for column in parts(table, self.roles[role]):
            cells = table.cells(column)
            gaps = np.array(table.missing(column))
            closed = role.endswith("probability") and gaps[-1]
            if role != "time_lived":
                gaps[:-1] &= self.unreached[:-1]
                gaps[-1] &= closed or self.unreached[-1]
            filled = [0.0 if gap else cell for cell, gap in zip(cells, gaps, strict=True)]
            values = table.parse(filled, column, "Fill it in, with 0 if that is meant.")
            table.require(values >= 0, column, "is negative. Correct it.")
            values = table.scaled(values, column, quantity_of(role)) * self._per_age_unit(role, column)
            values[gaps] = np.nan if role == "time_lived" else float(role == "death_probability")
            if closed:
                self.notes.append(f"The last {table.name(column)} is empty, so nobody outlives that class.")
            self.notes += filter(None, [table.scale_note(column, quantity_of(role))])
            total += values
        return total

    def legible(self, role: str, column: str | int | None) -> Array:
        """A column that the reading can do without, with NaN wherever it is of no use."""
        if column is None or len(parts(self.table, column)) > 1:
            return np.full(len(self.table), np.nan)
        values = self.table.legible(column, quantity_of(role)) * self._per_age_unit(role, column)
        return np.where(values >= 0, values, np.nan)

    def _per_age_unit(self, role: str, column: str | int) -> float:
        """The factor for a rate per year in a table whose ages are in months, and the like."""
        unit = time_unit_of(self.table.heading(column), rate=True)
        if role not in ("hazard", "birth_rate") or not unit or self.age_unit in ("", unit):
            return 1.0
        self.notes.append(f"{self.name(column)} is converted to a rate per {self.age_unit}.")
        return DAYS_IN[self.age_unit] / DAYS_IN[unit]

    def name(self, column: str | int) -> str:
        return column if isinstance(column, str) and not column.isdecimal() else self.table.name(column)

    def require(self, holds: object, role: str, message: str) -> None:
        self.table.require(np.asarray(holds), parts(self.table, self.roles[role])[0], message)

    def require_count(self, role: str, rates: list[str]) -> None:
        """Deaths per 1000 are no count, unless they add up to a cohort of 1000, to rounding."""
        if role in self.roles and role not in self.stated:
            scale = self.table.scale(self.roles[role], "count")
            if scale and scale.exponent < 0 and (role == "births" or abs(self.values(role).sum() - 1) > 0.02):
                doubt = f"{self.name(self.roles[role])!r} looks like a rate, and not like a count"
                raise ask(self.table, doubt, [*rates, role], self.spell)

    def exposure(self) -> Array:
        exposure = self.values("exposure")
        self.require(
            exposure > 0, "exposure", "individuals give no rate. Merge the class with its neighbour."
        )
        return exposure

    def may_be_person_years(self) -> bool:
        """Lx is also written for lx, which starts at a power of ten."""
        column = self.measures.get("survivorship")
        is_guessed = "survivorship" not in self.stated and str(column).endswith("Lx")
        return is_guessed and math.log10(self.legible("survivorship", column)[0] or 1) % 1 > 0
