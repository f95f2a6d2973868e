"""Turn the columns of a life table into hazards and birth rates."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.errors import InputError
from ..definition import Array
from .age_classes import read_age_classes, require_adjacent, require_rising
from .headers import DAYS_IN, time_unit_of
from .life_checks import (
    expectancy_doubt,
    matches_death_rate,
    resembles_death_rate,
    rounding,
    scale_doubt,
    survival_doubt,
    time_lived_by_the_dying,
)
from .life_columns import Columns, Spelling, ask, counts_survivors, is_commutation, parts, quantity_of
from .life_table import LifeTable, two_hazards
from .table import Table

# Besides the roles of the columns.
SETTINGS = {
    "ages": "'start' if each listed age starts its class, or 'middle' if it is the middle of it",
    "width": "the width of every class, if classes without deaths have no row",
    "daughters": "the share of the listed offspring that count, such as 0.488 for females among human births",
}


def read_life_table(
    table: Table,
    columns: Mapping[str, Any] | None = None,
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
        stated: Mapping[str, Any],
        ages: str,
        width: float | None,
        daughters: float,
        spell: Spelling,
    ) -> None:
        self.daughters, self.spell, self.ages, self.width = daughters, spell, ages, width
        self.notes: list[str] = []
        self.doubts: list[str] = []  # where the table contradicts the result
        self.columns = Columns(table, stated, spell)
        valid = {
            "ages": ages in ("", "start", "middle"),
            "width": width is None or 0 < width < math.inf,
            "daughters": 0 < daughters <= 1,
        }
        for setting in (setting for setting, holds in valid.items() if not holds):
            raise InputError(
                f"{table.origin}: {spell(setting)} cannot have that value. Give {SETTINGS[setting]}."
            )
        self.stated = self.columns.stated
        self.roles = {"age": self.columns.age()}
        self.measures = self.columns.measures()
        self.labels = read_age_classes(table, self.roles["age"])
        self.table, self.listed = self.labels.table, self.labels.starts
        self.age_unit = self.labels.unit or time_unit_of(self.table.heading(self.roles["age"]))
        self.marked_open = bool(np.isinf(self.labels.ends[-1]))
        self.unreached = np.zeros(len(self.table), dtype=bool)
        require_rising(self.labels, self.roles["age"], spell("where"))
        if next(iter(self.measures)) != "survivorship" and self._may_be_person_years():
            del self.measures["survivorship"]

    def read(self) -> LifeTable:
        hazard = self._first_mortality()
        self.unreached[1:] = np.isinf(np.cumsum(hazard[:-1]))
        self._assign_births(hazard)
        self._close_last_class(hazard)
        birth_rate, offspring = self._reproduction()
        pieces = self._pieces(hazard, self.lived, birth_rate)
        life = LifeTable(self.table.origin, *pieces, self.listed, offspring, self.starts, (), self.first_age)
        self._compare(life)
        self.notes += [
            f"The row {label!r} is left out, as it is no age class." for label in self.labels.left_out
        ]
        used = (f"{self._name(column)} as {role.replace('_', ' ')}" for role, column in self.roles.items())
        notes = dict.fromkeys([f"Read {', '.join(used)}.", *self.notes, *self.doubts])
        return replace(life, notes=tuple(notes))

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

    def _legible(self, role: str, column: str | int | None) -> Array:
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
        self.notes.append(f"{self._name(column)} is converted to a rate per {self.age_unit}.")
        return DAYS_IN[self.age_unit] / DAYS_IN[unit]

    def _name(self, column: str | int) -> str:
        return column if isinstance(column, str) and not column.isdecimal() else self.table.name(column)

    def _require(self, holds: object, role: str, message: str) -> None:
        self.table.require(np.asarray(holds), parts(self.table, self.roles[role])[0], message)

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
        self._require(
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
            self.measure, self.notes = role, []
            self.roles = {"age": self.roles["age"], role: column}
            try:
                hazard = self._mortality()
            except InputError as fault:
                if role in self.stated:
                    raise
                faults.append(fault)
                continue
            for earlier, failed in zip(faults, list(self.measures), strict=False):
                place = str(earlier).removeprefix(self.table.origin).lstrip(",: ")
                self.doubts.append(f"{self._name(self.measures.pop(failed))} is left out ({place})")
            return hazard
        raise faults[0]

    def _time_lived(self) -> Array:
        """NaN where it is not known. A column that was only guessed is left out if it does not fit."""
        if (column := self.columns.find("time_lived")) is None:
            return self._from_person_years()
        self.roles["time_lived"], guessed = column, "time_lived" not in self.stated
        try:
            lived = self.values("time_lived")
            self._require(
                ~(lived[:-1] > self.widths[:-1]), "time_lived", "is longer than its class. Correct it."
            )
        except InputError:
            if not guessed:
                raise
        else:
            if not guessed or not (counts_survivors(lived) or is_commutation(self.table, column)):
                return lived
        del self.roles["time_lived"]
        self.notes.append(f"{self._name(column)} is left out, as it does not fit the time lived in a class.")
        return self._from_person_years()

    def _person_years(self) -> tuple[str, str | int] | None:
        """The role and the column of nLx, or else of Tx."""
        found = ((role, self.columns.find(role)) for role in ("years_within", "years_above"))
        usable = ((role, column) for role, column in found if column and column not in self.measures.values())
        return None if "time_lived" in self.columns.off else next(usable, None)

    def _from_person_years(self) -> Array:
        unknown = np.full(len(self.widths), np.nan)
        if (found := self._person_years()) is None:
            return unknown
        printed, widths = self._legible(*found), self.widths[:-1]
        years = printed[:-1] if found[0] == "years_within" else -np.diff(printed)
        alive = self._legible("survivorship", self.measures.get("survivorship"))
        if np.isnan(alive).all() and self.measure.endswith("probability") and years[0] > 0:
            chance = self.values(self.measure)[:-1]
            radix = 10 ** np.ceil(np.log10(years[0] / widths[0]))
            alive = radix * np.cumprod([1, *(1 - chance if self.measure == "death_probability" else chance)])
        # A difference of Tx has two rounding errors, and six digits of qx leave 1e-6 of the rest.
        error = 2 * rounding(printed) + widths * (rounding(alive) + 1e-6 * alive[:-1])
        lived, name = time_lived_by_the_dying(years, alive, widths, error), self._name(found[1])
        if lived is None:
            self.notes.append(f"{name} is left out, as it does not fit the numbers alive.")
        elif np.isfinite(lived).any():
            self.notes.append(f"The time lived in a class by those who die in it follows from {name}.")
        return unknown if lived is None else np.append(lived, np.nan)

    def _mortality(self) -> Array:
        """Each class's mean hazard, infinite if nobody outlives it."""
        if self.measure == "deaths" and (exposure := self.columns.find("exposure", needed=True)) is not None:
            self.roles["exposure"] = exposure
        self._require_count("deaths", ["hazard", "death_probability"])
        self.is_cohort = self.measure == "deaths" and "exposure" not in self.roles
        self.starts, self.widths = self._classes(self.ages, self.width)
        values, widths = self.values(self.measure), self.widths
        lived = self.lived = self._time_lived()
        from_birth = self.is_cohort or (self.measure == "survivorship" and values[0] <= 1)
        self.first_age = 0.0 if from_birth else float(self.starts[0])
        if self.measure == "survivorship":
            return self._from_survivors(values)
        if self.is_cohort:
            self._require([values.any()], "deaths", "and all below it are 0. Give the numbers of deaths.")
            survival = 1 - values / np.maximum(np.cumsum(values[::-1])[::-1], 1e-300)
            self.lived = np.where(np.isnan(lived), widths / 2, lived)
            self.lived[-1] = lived[-1]
        elif self.measure.endswith("probability"):
            self._require(
                values <= 1,
                self.measure,
                "is above 1. Give probabilities, or write the scale in the header, as in 'qx (per 1000)'.",
            )
            survival = values if self.measure == "survival_probability" else 1 - values
        else:
            rate = values if self.measure == "hazard" else values / self._exposure()
            # A death rate is deaths over time lived, m = q / (w - q (w - a)).
            dying = np.minimum(widths * rate / (1 + (widths - lived) * rate), 1)
            with np.errstate(divide="ignore"):
                hazard = np.where(np.isnan(lived), rate, -np.log1p(-dying) / widths)
            return np.append(hazard[:-1], rate[-1])
        with np.errstate(divide="ignore"):
            return np.asarray(-np.log(survival) / widths + 0.0)

    def _require_count(self, role: str, rates: list[str]) -> None:
        """Deaths per 1000 are no count, unless they add up to a cohort of 1000, to rounding."""
        if role in self.roles and role not in self.stated:
            scale = self.table.scale(self.roles[role], "count")
            if scale and scale.exponent < 0 and (role == "births" or abs(self.values(role).sum() - 1) > 0.02):
                doubt = f"{self._name(self.roles[role])!r} looks like a rate, and not like a count"
                raise ask(self.table, doubt, [*rates, role], self.spell)

    def _exposure(self) -> Array:
        exposure = self.values("exposure")
        self._require(
            exposure > 0, "exposure", "individuals give no rate. Merge the class with its neighbour."
        )
        return exposure

    def _may_be_person_years(self) -> bool:
        """Lx is also written for lx, which starts at a power of ten."""
        column = self.measures.get("survivorship")
        is_guessed = "survivorship" not in self.stated and str(column).endswith("Lx")
        return is_guessed and math.log10(self._legible("survivorship", column)[0] or 1) % 1 > 0

    def _from_survivors(self, alive: Array) -> Array:
        column = self.roles["survivorship"]
        if self._may_be_person_years():
            doubt = f"{column!r} could be survivorship or the time lived in each class"
            raise ask(self.table, doubt, ["survivorship"], self.spell)
        self._require(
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
            self._require_count("births", ["birth_rate", "fecundity"])
            if (exposure := self.columns.find("exposure", needed=True)) is None:
                doubt = "a number of births needs the number of parents"
                raise ask(self.table, doubt, ["exposure", "fecundity", "birth_rate"], self.spell)
            self.roles["exposure"] = exposure
        column = self.roles.get("fecundity")
        if (
            "fecundity" not in self.stated
            and column
            and re.match(r"m\(?x", self._name(column), re.IGNORECASE)
        ):
            self._settle_mx(column, hazard)

    def _settle_mx(self, column: str | int, hazard: Array) -> None:
        """Demographers write mx for the death rate, and ecologists for fecundity."""
        name, values = self._name(column), self._legible("fecundity", column)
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
        if self.unreached[-1] or not (survivors or np.isinf(hazard[-1])) or self.lived[-1] > 0:
            return
        for column, time in self._times_left():
            # An ecologist's table closes with half a class, which is the default too.
            halfway = abs(time / self.widths[-1] - 0.5) < 0.01
            if 0 < time < math.inf and (survivors or self.marked_open or not halfway):
                self.lived[-1], self.marked_open = time, True
                self.notes.append(f"The last class is open, and by {self._name(column)} lasts {time:.4g}.")
                return
        if survivors:
            name = self._name(self.roles["survivorship"])
            self.notes.append(f"{name} does not reach 0, so the last hazard holds beyond the last age.")

    def _times_left(self) -> Iterator[tuple[str | int, float]]:
        """The life expectancy in an open last class: 1 / m = e = T / l (Preston et al. 2001, section 3.2)."""

        def last(role: str, column: str | int | None) -> float:
            return float(self._legible(role, column)[-1]) or math.nan

        if rate := self.measures.get("hazard"):
            yield rate, 1 / last("hazard", rate)
        if "time_lived" in self.columns.off:
            return
        if column := self.columns.find("life_expectancy"):
            yield column, last("life_expectancy", column)
        if found := self._person_years():
            yield found[1], last(*found) / last("survivorship", self.measures.get("survivorship"))

    def _compare(self, life: LifeTable) -> None:
        """Hold the result against the table's other measures of mortality, and its own life expectancy."""
        ours, doubts = self._name(self.roles[self.measure]), []
        for role, column in self.measures.items():
            values = self._legible(role, column)
            if role == "deaths":
                exposure = self._legible("exposure", self.columns.find("exposure"))
                role, values = "hazard", values / np.where(exposure > 0, exposure, np.nan)
            if column != self.roles[self.measure]:
                names = ours, self._name(column)
                rounded = self.measure == "survivorship"
                doubts.append(survival_doubt(life, role, values, self.lived, names, rounded))
        if own := self.columns.find("life_expectancy"):
            doubts.append(expectancy_doubt(life, self._legible("life_expectancy", own), self._name(own)))
        rates = (self.roles[role] for role in ("hazard", "birth_rate", "fecundity") if role in self.roles)
        doubts += [scale_doubt(self.table, part) for column in rates for part in parts(self.table, column)]
        self.doubts += filter(None, doubts)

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
            unknown = self.is_cohort or self.first_age
            before = 0 if unknown else -math.log(self.values("survivorship")[0]) / self.starts[0]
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
