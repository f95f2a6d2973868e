"""Turn the columns of a life table into hazards and birth rates."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..definition import Array
from .age_classes import require_adjacent
from .life_checks import (
    expectancy_doubt,
    matches_death_rate,
    resembles_death_rate,
    scale_doubt,
    survival_doubt,
)
from .life_columns import Spelling, ask, is_commutation, parts
from .life_table import LifeTable, two_hazards
from .life_values import LifeValues
from .table import DataTable
from .time_lived import time_lived, times_left

# Besides the roles of the columns.
SETTINGS = {
    "ages": "'start' if each listed age starts its class, or 'middle' if it is the middle of it",
    "width": "the width of every class, if classes without deaths have no row",
    "daughters": "the share of the listed offspring that count, such as 0.488 for females among human births",
}


def read_life_table(table: DataTable, columns: Mapping[str, Any] | None = None, **settings: Any) -> LifeTable:
    return LifeReader(table, columns or {}, **settings).read()


class LifeReader:
    """`columns` maps some of `ROLES` to columns, and the headers must make the others clear.

    `spell` writes a role or a setting as the user would state it, for messages.
    """

    def __init__(
        self,
        table: DataTable,
        columns: Mapping[str, Any],
        ages: str = "",
        width: float | None = None,
        daughters: float = 1.0,
        spell: Spelling = repr,
    ) -> None:
        self.daughters, self.spell, self.ages, self.width = daughters, spell, ages, width
        valid = {
            "ages": ages in ("", "start", "middle"),
            "width": width is None or 0 < width < math.inf,
            "daughters": 0 < daughters <= 1,
        }
        for key in (key for key, holds in valid.items() if not holds):
            raise InputError(f"{table.origin}: {spell(key)} cannot have that value. Give {SETTINGS[key]}.")
        self.given = given = LifeValues(table, columns, spell)
        self.table, self.columns, self.labels, self.listed = (
            given.table,
            given.columns,
            given.labels,
            given.labels.starts,
        )
        self.stated, self.roles, self.measures, self.notes = (
            given.stated,
            given.roles,
            given.measures,
            given.notes,
        )
        self.doubts: list[str] = []  # where the table contradicts the result
        self.marked_open = bool(np.isinf(self.labels.ends[-1]))

    def read(self) -> LifeTable:
        hazard = self._first_mortality()
        self.given.unreached[1:] = np.isinf(np.cumsum(hazard[:-1]))
        self._assign_births(hazard)
        self._close_last_class(hazard)
        birth_rate, offspring = self._reproduction()
        pieces = self._pieces(hazard, self.lived, birth_rate)
        life = LifeTable(self.table.origin, *pieces, self.listed, offspring, self.starts, (), self.first_age)
        self._compare(life)
        self.notes += [
            f"The row {label!r} is left out, as it is no age class." for label in self.labels.left_out
        ]
        used = (
            f"{self.given.name(column)} as {role.replace('_', ' ')}" for role, column in self.roles.items()
        )
        notes = dict.fromkeys([f"Read {', '.join(used)}.", *self.notes, *self.doubts])
        return replace(life, notes=tuple(notes))

    def _classes(self, ages: str, width: float | None) -> tuple[Array, Array]:
        """Each class's start and width. Unless it is stated, the last is as wide as the one before it."""
        gaps, stated = np.diff(self.listed), self.labels.ends - self.listed
        require_adjacent(self.labels, self.roles["age"], gaps_allowed=self.is_cohort and width is not None)
        ages = ages or ("" if np.isnan(stated).any() else "start")
        if self.is_cohort and not ages and (self.listed[0] > 0 or (width is None and np.ptp(gaps) > 1e-9)):
            raise InputError(
                f"{self.table.origin}: it is not clear when these deaths happened. Give "
                f"{self.spell('ages')}: {SETTINGS['ages']}. With 'start', a class lasts until the next row, "
                f"unless {self.spell('width')} gives {SETTINGS['width']}."
            )
        if ages == "middle":
            width = width or float(gaps.min())
        if width is None:
            return self.listed, np.append(gaps, stated[-1] if 0 < stated[-1] < math.inf else gaps[-1])
        starts = self.listed - width / 2 * (ages == "middle")
        fits = np.append(starts[0] > -1e-9 * width, gaps > width * (1 - 1e-9))
        if not self.is_cohort:
            fits[1:] &= gaps < width * (1 + 1e-9)
        self.given.require(
            fits, "age", f"does not fit classes of width {width:g}. Give the ages at which they start."
        )
        return np.maximum(starts, 0), np.full(len(starts), width)

    def _first_mortality(self) -> Array:
        """The hazards from the first measure that fits. One that the user has named must fit."""
        faults: list[InputError] = []
        for role, column in self.measures.items():
            # A cohort's deaths are no stand-in, as the table may stop before all have died.
            if faults and role == "deaths":
                break
            self.measure, self.roles[role] = role, column
            try:
                hazard = self._mortality()
            except InputError as fault:
                if role in self.stated:
                    raise
                faults.append(fault)
                self.notes.clear()
                for used in self.roles.keys() - {"age"}:
                    del self.roles[used]
                continue
            for earlier, failed in zip(faults, list(self.measures), strict=False):
                place = str(earlier).removeprefix(self.table.origin).lstrip(",: ")
                self.doubts.append(f"{self.given.name(self.measures.pop(failed))} is left out ({place})")
            return hazard
        raise faults[0]

    def _mortality(self) -> Array:
        """Each class's mean hazard, infinite if nobody outlives it."""
        if self.measure == "deaths" and (exposure := self.columns.find("exposure", needed=True)) is not None:
            self.roles["exposure"] = exposure
        self.given.require_count("deaths", ["hazard", "death_probability"])
        self.is_cohort = self.measure == "deaths" and "exposure" not in self.roles
        self.starts, self.widths = self._classes(self.ages, self.width)
        values, widths = self.given.values(self.measure), self.widths
        lived = self.lived = time_lived(self.given, self.measure, widths)
        from_birth = self.is_cohort or (self.measure == "survivorship" and values[0] <= 1)
        self.first_age = 0.0 if from_birth else float(self.starts[0])
        if self.measure == "survivorship":
            return self._from_survivors(values)
        if self.is_cohort:
            self.given.require(
                [values.any()], "deaths", "and all below it are 0. Give the numbers of deaths."
            )
            survival = 1 - values / np.maximum(np.cumsum(values[::-1])[::-1], 1e-300)
            self.lived = np.where(np.isnan(lived), widths / 2, lived)
            self.lived[-1] = lived[-1]
        elif self.measure.endswith("probability"):
            self.given.require(
                values <= 1,
                self.measure,
                "is above 1. Give probabilities, or write the scale in the header, as in 'qx (per 1000)'.",
            )
            survival = values if self.measure == "survival_probability" else 1 - values
        else:
            rate = values if self.measure == "hazard" else values / self.given.exposure()
            # A death rate is deaths over time lived, m = q / (w - q (w - a)).
            dying = np.minimum(widths * rate / (1 + (widths - lived) * rate), 1)
            with np.errstate(divide="ignore"):
                hazard = np.where(np.isnan(lived), rate, -np.log1p(-dying) / widths)
            return np.append(hazard[:-1], rate[-1])
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(survival) / widths + 0.0)

    def _from_survivors(self, alive: Array) -> Array:
        column = self.roles["survivorship"]
        if self.given.may_be_person_years():
            doubt = f"{column!r} could be survivorship or the time lived in each class"
            raise ask(self.table, doubt, ["survivorship"], self.spell)
        self.given.require(
            np.diff(alive, prepend=np.inf) <= 0, "survivorship", "is above the value before it. Correct it."
        )
        if alive[0] == 0 or (self.starts[0] == 0 and alive[0] < 1):
            raise self.table.error(
                0, column, "everybody is alive at birth. Start at 1, or at the cohort's size."
            )
        if self.starts[0] > self.first_age:
            self.notes.append(
                f"The table starts at age {self.starts[0]:g}, so {column} counts from 1 at birth."
            )
        with np.errstate(all="ignore"):
            hazard = np.where(alive[1:] > 0, np.log(alive[:-1] / alive[1:]), np.inf) / self.widths[:-1]
        return np.append(hazard, hazard[-1])

    def _assign_births(self, hazard: Array) -> None:
        self.roles |= self.columns.reproduction()
        if "births" in self.roles:
            self.given.require_count("births", ["birth_rate", "fecundity"])
            if (exposure := self.columns.find("exposure", needed=True)) is None:
                doubt = "a number of births needs the number of parents"
                raise ask(self.table, doubt, ["exposure", "fecundity", "birth_rate"], self.spell)
            self.roles["exposure"] = exposure
        column = self.roles.get("fecundity")
        if (
            "fecundity" not in self.stated
            and column
            and re.match(r"m\(?x", self.given.name(column), re.IGNORECASE)
        ):
            self._settle_mx(column, hazard)

    def _settle_mx(self, column: str | int, hazard: Array) -> None:
        """Demographers write mx for the death rate, and ecologists for fecundity."""
        name, values = self.given.name(column), self.given.legible("fecundity", column)
        resembles = resembles_death_rate(values, hazard)
        if is_commutation(self.table, column):
            self.notes.append(f"{name} is left out, as it stands among an actuary's commutation columns.")
        elif matches_death_rate(values, hazard, self.widths) or (resembles and self.measure in self.stated):
            self.notes.append(f"{name} matches the death rate, so it is not read as fecundity.")
            if "hazard" not in self.columns.off:
                self.measures.setdefault("hazard", column)
        # Newborns seldom breed, but they always die. That also catches rates per thousand.
        elif resembles or (self.starts[0] == 0 and (values > 0).all()):
            doubt = f"{name!r} is fecundity in ecologists' tables, but here it looks like the death rate"
            raise ask(self.table, doubt, ["hazard", "fecundity"], self.spell)
        else:
            return
        del self.roles["fecundity"]

    def _close_last_class(self, hazard: Array) -> None:
        """Where the measure says only that all die in the last class, other columns may say how soon."""
        survivors = self.measure == "survivorship"
        if self.measure == "hazard" or (self.measure == "deaths" and not self.is_cohort):
            return
        if self.given.unreached[-1] or not (survivors or np.isinf(hazard[-1])) or self.lived[-1] > 0:
            return
        for column, time in times_left(self.given):
            # An ecologist's table closes with half a class, which is the default too.
            halfway = abs(time / self.widths[-1] - 0.5) < 0.01
            if 0 < time < math.inf and (survivors or self.marked_open or not halfway):
                self.lived[-1], self.marked_open = time, True
                self.notes.append(
                    f"The last class is open, and by {self.given.name(column)} lasts {time:.4g}."
                )
                return
        if survivors:
            name = self.given.name(self.roles["survivorship"])
            self.notes.append(f"{name} does not reach 0, so the last hazard holds beyond the last age.")

    def _compare(self, life: LifeTable) -> None:
        """Hold the result against the table's other measures of mortality, and its own life expectancy."""
        ours, doubts = self.given.name(self.roles[self.measure]), []
        for role, column in self.measures.items():
            values = self.given.legible(role, column)
            if role == "deaths":
                exposure = self.given.legible("exposure", self.columns.find("exposure"))
                role, values = "hazard", values / np.where(exposure > 0, exposure, np.nan)
            if column != self.roles[self.measure]:
                names = ours, self.given.name(column)
                rounded = self.measure == "survivorship"
                doubts.append(survival_doubt(life, role, values, self.lived, names, rounded))
        if own := self.columns.find("life_expectancy"):
            doubts.append(
                expectancy_doubt(life, self.given.legible("life_expectancy", own), self.given.name(own))
            )
        rates = (self.roles[role] for role in ("hazard", "birth_rate", "fecundity") if role in self.roles)
        doubts += [scale_doubt(self.table, part) for column in rates for part in parts(self.table, column)]
        self.doubts += filter(None, doubts)

    def _reproduction(self) -> tuple[Array, Array]:
        none = np.zeros(len(self.starts))
        if "births" in self.roles:
            return self.daughters * self.given.values("births") / self.given.exposure(), none
        birth_rate, offspring = (
            self.daughters * self.given.values(role) if role in self.roles else none
            for role in ("birth_rate", "fecundity")
        )
        return birth_rate, offspring

    def _pieces(self, hazard: Array, lived: Array, birth_rate: Array) -> tuple[Array, Array, Array]:
        """The edges, hazards and birth rates of the pieces into which the classes fall."""
        pieces, end = [], 0.0
        if self.starts[0] > 0:
            unknown = self.is_cohort or self.first_age
            before = 0 if unknown else -math.log(self.given.values("survivorship")[0]) / self.starts[0]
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
                pieces += [
                    (start + a, h, birth_rate[row]) for a, h in two_hazards(hazard[row], width, lived[row])
                ]
                end = start + width
        starts, hazards, rates = np.array(pieces).T
        return np.append(starts, end), hazards, rates

    def _open_hazard(self, hazard: Array, lived: float) -> float:
        if self.measure == "survivorship" or np.isinf(hazard[-1]):
            if lived > 0:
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
