"""Turn the columns of a life table into hazards and birth rates."""

import math
import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from ..definition import Array
from ..errors import InputError, suggest
from .cells import as_text
from .life_columns import MORTALITY, ROLES, Spelling, ask, assign_roles, parts, resembles_death_rate
from .life_table import LifeTable
from .table import Table

# Besides the roles of the columns.
SETTINGS = {
    "ages": "'start' if each listed age starts its class, or 'middle' if it is the middle of it",
    "width": "the width of every class, if classes without deaths have no row",
    "daughters": "the share of the listed offspring that count, such as 0.488 for females among human births",
}
_AGE_CLASS = re.compile(
    r"(?P<under><\s*|under )?(?P<start>[0-9][0-9.,]*)"
    r"(?:\s*(?:-|–|to)\s*[0-9][0-9.,]*|(?P<open>\s*(?:\+|(?:and|or) (?:over|older|above|more))))?",
    re.IGNORECASE,
)


def read_life_table(
    table: Table,
    columns: Mapping[str, str | int] | None = None,
    *,
    ages: str = "",
    width: float | None = None,
    daughters: float = 1.0,
    spell: Spelling = repr,
) -> LifeTable:
    """`columns` maps some of `ROLES` to columns, and the headers must make the others clear.

    `spell` writes a role or a setting as the user would state it, for messages.
    """
    return LifeReader(table, columns or {}, ages, width, daughters, spell).read()


class LifeReader:
    def __init__(
        self,
        table: Table,
        stated: Mapping[str, str | int],
        ages: str,
        width: float | None,
        daughters: float,
        spell: Spelling,
    ) -> None:
        self.table, self.stated, self.daughters, self.spell = table, stated, daughters, spell
        self.notes: list[str] = []
        for role in stated.keys() - ROLES.keys():
            raise InputError(f"{table.origin}: a column cannot be {role!r}. {suggest(role, ROLES)}")
        valid = {
            "ages": ages in ("", "start", "middle"),
            "width": width is None or 0 < width < math.inf,
            "daughters": 0 < daughters <= 1,
        }
        for setting in (setting for setting, holds in valid.items() if not holds):
            raise InputError(
                f"{table.origin}: {spell(setting)} cannot have that value. Give {SETTINGS[setting]}."
            )
        self.roles = assign_roles(table, stated, spell)
        self.measure = next(role for role in MORTALITY if role in self.roles)
        self.is_cohort = self.measure == "deaths" and "exposure" not in self.roles
        self.listed = self._listed_ages()
        self.starts, self.widths = self._classes(ages, width)

    def read(self) -> LifeTable:
        hazard, lived = self._mortality()
        self._doubt_fecundity(hazard)
        birth_rate, offspring = self._reproduction()
        pieces = self._pieces(hazard, lived, birth_rate)
        used = ", ".join(f"{column} as {role.replace('_', ' ')}" for role, column in self.roles.items())
        notes = (f"Read {used}.", *self.notes)
        return LifeTable(self.table.origin, *pieces, self.listed, offspring, self.starts, notes)

    def values(self, role: str) -> Array:
        """The numbers of a role's column. Printed tables leave some cells of the last row empty."""
        table, total = self.table, np.zeros(len(self.table))
        for column in parts(table, self.roles[role]):
            cells = table.cells(column)
            if role.endswith("probability") and table.missing(column)[-1] and len(table) > 1:
                cells[-1] = float(role == "death_probability")
                self.notes.append(f"The last {table.name(column)} is empty, so nobody outlives that class.")
            values = table.parse(cells, column, "Fill it in, with 0 if that is meant.")
            table.require(values >= 0, column, "is negative. Correct it.")
            total += values
        return total

    def _require(self, holds: object, role: str, message: str) -> None:
        self.table.require(np.asarray(holds), parts(self.table, self.roles[role])[0], message)

    def _listed_ages(self) -> Array:
        """Labels such as <1, 1-4 and 85+ give the age at which their class starts."""
        table, column = self.table, self.roles["age"]
        cells = table.cells(column)
        labels = [_AGE_CLASS.fullmatch(cell) if isinstance(cell, str) else None for cell in cells]
        starts = [
            c if m is None else 0.0 if m["under"] else m["start"] for c, m in zip(cells, labels, strict=True)
        ]
        self.marked_open = bool(labels[-1] and labels[-1]["open"])
        ages = table.parse(starts, column)
        self._require(ages >= 0, "age", "is negative. Correct it.")
        rising = np.diff(ages, prepend=-1) > 0
        self._require(rising, "age", f"is not above the age before it. {self._choice_of_rows(rising)}")
        if len(ages) < 2:
            raise InputError(f"{table.origin}: a life table needs at least two ages. Add more rows.")
        return ages

    def _choice_of_rows(self, rising: NDArray[np.bool_]) -> str:
        """Ages that start again mean several tables in one file. Find the column that tells them apart."""
        again = int(np.argmin(rising))
        for position, name in enumerate(self.table.header):
            cells = [row.cells[position] for row in self.table.rows]
            if (
                len(set(cells[:again])) == 1
                and cells[again] != cells[0]
                and len(set(cells)) <= len(cells) / 2
            ):
                choices = ", ".join(list(dict.fromkeys(map(as_text, cells)))[:12])
                return f"There is a table for each {name} ({choices}). Pick one with {self.spell('where')}."
        return f"Sort the rows by age, or choose some of them with {self.spell('where')}."

    def _classes(self, ages: str, width: float | None) -> tuple[Array, Array]:
        """Each class's start and width. Unless it is stated, the last is as wide as the one before it."""
        gaps = np.diff(self.listed)
        if self.is_cohort and not ages and (self.listed[0] > 0 or (width is None and np.ptp(gaps) > 1e-9)):
            raise InputError(
                f"{self.table.origin}: it is not clear when these deaths happened. Give "
                f"{self.spell('ages')}: {SETTINGS['ages']}. With 'start', a class lasts until the next row, "
                f"unless {self.spell('width')} gives {SETTINGS['width']}."
            )
        if ages == "middle":
            width = width or float(gaps.min())
        if width is None:
            return self.listed, np.append(gaps, gaps[-1])
        starts = self.listed - width / 2 * (ages == "middle")
        fits = np.append(starts[0] > -1e-9 * width, gaps > width * (1 - 1e-9))
        if not self.is_cohort:
            fits[1:] &= gaps < width * (1 + 1e-9)
        self._require(
            fits, "age", f"does not fit classes of width {width:g}. Give the ages at which they start."
        )
        return np.maximum(starts, 0), np.full(len(starts), width)

    def _mortality(self) -> tuple[Array, Array]:
        """Each class's mean hazard, infinite if nobody outlives it, and the time lived by those who die."""
        values, widths = self.values(self.measure), self.widths
        lived = self.values("time_lived") if "time_lived" in self.roles else np.full(len(widths), np.nan)
        if "time_lived" in self.roles:
            self._require(~(lived[:-1] > widths[:-1]), "time_lived", "is longer than its class. Correct it.")
        if (
            self.starts[0] > 0
            and not self.is_cohort
            and not (self.measure == "survivorship" and values[0] <= 1)
        ):
            raise self.table.error(
                0, self.roles["age"], "survival up to this age is not given. Start at age 0."
            )
        if self.measure == "survivorship":
            return self._from_survivors(values), lived
        if self.is_cohort:
            self._require([values.any()], "deaths", "and all below it are 0. Give the numbers of deaths.")
            survival = 1 - values / np.maximum(np.cumsum(values[::-1])[::-1], 1e-300)
            lived = np.where(np.isnan(lived), widths / 2, lived)
        elif self.measure.endswith("probability"):
            self._require(
                values <= 1, self.measure, "is above 1. Give probabilities, not counts or per mille."
            )
            survival = values if self.measure == "survival_probability" else 1 - values
        else:
            rate = values if self.measure == "hazard" else values / self._exposure()
            # A death rate is deaths over time lived, m = q / (w - q (w - a)).
            dying = np.minimum(widths * rate / (1 + (widths - lived) * rate), 1)
            with np.errstate(divide="ignore"):
                hazard = np.where(np.isnan(lived), rate, -np.log1p(-dying) / widths)
            return np.append(hazard[:-1], rate[-1]), lived
        with np.errstate(divide="ignore"):
            return -np.log(survival) / widths + 0.0, lived

    def _exposure(self) -> Array:
        exposure = self.values("exposure")
        self._require(
            exposure > 0, "exposure", "individuals give no rate. Merge the class with its neighbour."
        )
        return exposure

    def _from_survivors(self, alive: Array) -> Array:
        column = self.roles["survivorship"]
        if "survivorship" not in self.stated and str(column).endswith("Lx") and math.log10(alive[0] or 2) % 1:
            doubt = f"{column!r} could be survivorship or the time lived in each class"
            raise ask(self.table, doubt, ["survivorship"], self.spell)
        self._require(
            np.diff(alive, prepend=np.inf) <= 0, "survivorship", "is above the value before it. Correct it."
        )
        if alive[0] == 0 or (self.starts[0] == 0 and alive[0] < 1):
            raise self.table.error(
                0, column, "everybody is alive at birth. Start at 1, or at the cohort's size."
            )
        if self.starts[0] > 0:
            self.notes.append(
                f"The table starts at age {self.starts[0]:g}, so {column} counts from 1 at birth."
            )
        with np.errstate(all="ignore"):
            hazard = np.where(alive[1:] > 0, np.log(alive[:-1] / alive[1:]), np.inf) / self.widths[:-1]
        if alive[-1] > 0:
            self.notes.append(f"{column} does not reach 0, so the last hazard holds beyond the last age.")
        return np.append(hazard, hazard[-1])

    def _doubt_fecundity(self, hazard: Array) -> None:
        column = self.roles.get("fecundity")
        if "fecundity" in self.stated or column is None or not re.match(r"m\(?x", str(column), re.IGNORECASE):
            return
        values = self.values("fecundity")
        resembles = resembles_death_rate(values, hazard)
        if resembles and self.measure in self.stated:
            del self.roles["fecundity"]
            self.notes.append(f"{column} is left out, as it matches the death rate.")
        # Newborns seldom breed, but they always die. That also catches rates per thousand.
        elif resembles or (self.starts[0] == 0 and (values > 0).all()):
            doubt = f"{column!r} is fecundity in ecologists' tables, but here it looks like the death rate"
            raise ask(self.table, doubt, ["hazard", "fecundity"], self.spell)

    def _reproduction(self) -> tuple[Array, Array]:
        none = np.zeros(len(self.starts))
        if "births" in self.roles:
            return self.daughters * self.values("births") / self._exposure(), none
        birth_rate, offspring = (
            self.daughters * self.values(role) if role in self.roles else none
            for role in ("birth_rate", "fecundity")
        )
        return birth_rate, offspring

    def _pieces(self, hazard: Array, lived: Array, birth_rate: Array) -> tuple[Array, Array, Array]:
        """The edges, hazards and birth rates of the pieces into which the classes fall."""
        pieces, end = [], 0.0
        if self.starts[0] > 0:
            before = 0 if self.is_cohort else -math.log(self.values("survivorship")[0]) / self.starts[0]
            pieces, end = [(0.0, before, 0.0)], self.starts[0]
        for row, (start, width) in enumerate(zip(self.starts, self.widths, strict=True)):
            if start > end + 1e-9 * width:
                pieces.append((end, 0.0, 0.0))  # classes without deaths, which have no row
            if row == len(hazard) - 1 and (self.marked_open or np.isfinite(hazard[row])):
                pieces.append((start, self._open_hazard(hazard, lived[row]), birth_rate[row]))
                end = math.inf
            elif np.isinf(hazard[row]):
                # Nobody outlives this class, so all die at the mean age of its deaths.
                pieces.append((start, 0.0, birth_rate[row]))
                end = start + (lived[row] if lived[row] > 0 else width / 2)
                break
            else:
                pieces += [(start + a, h, birth_rate[row]) for a, h in _cut(hazard[row], width, lived[row])]
                end = start + width
        starts, hazards, rates = np.array(pieces).T
        return np.append(starts, end), hazards, rates

    def _open_hazard(self, hazard: Array, lived: float) -> float:
        if self.measure == "survivorship" or np.isinf(hazard[-1]):
            if "time_lived" in self.roles and lived > 0:
                return 1 / lived
            if np.isinf(hazard[-1]):
                self.notes.append("The open last class has the hazard of the class before it.")
            last = hazard[-2]
        else:
            self.notes.append(f"The last class is open: its rates hold from age {self.starts[-1]:g} on.")
            last = hazard[-1]
        if last == 0:
            message = (
                "nobody dies in the open last class, so life would never end. Add a row in which all die."
            )
            raise self.table.error(len(hazard) - 1, self.roles["age"], message)
        return float(last)


def _cut(hazard: float, width: float, lived: float) -> list[tuple[float, float]]:
    """Two constant hazards with the class's survival, under which those who die have lived `lived` in it."""
    if not 0 < lived < width or hazard == 0:
        return [(0.0, hazard)]
    total = hazard * width
    wanted = lived * -math.expm1(-total) + width * math.exp(-total)

    def mean_survival(cumulative: float) -> float:
        return -math.expm1(-cumulative) / cumulative if cumulative else 1.0

    # The more of the hazard comes before the cut at `lived`, the less time is lived.
    low, high = 0.0, total
    for _ in range(50):
        early = (low + high) / 2
        time = lived * mean_survival(early) + (width - lived) * math.exp(-early) * mean_survival(
            total - early
        )
        low, high = (early, high) if time > wanted else (low, early)
    return [(0.0, early / lived), (lived, (total - early) / (width - lived))]
