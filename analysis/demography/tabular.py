"""The demography of a life table, in closed form: its hazard and birth rate are constant on each piece of age."""

import math

import numpy as np

from ...model.data.life_table import LifeTable
from ...model.definition import Array
from .curves import AGES, BINS, TAIL
from .vitals import Curves, Histogram, Vitals, generation_times, is_stationary


def of_table(table: LifeTable) -> tuple[Vitals, Curves]:
    ages = np.union1d(np.linspace(table.first_age, _last_age(table, 0.0), AGES), table.ages)
    survival = table.survivorship(ages)
    curves = Curves(ages, survival[None, None], {})
    expectancy = table.life_expectancy if math.isfinite(table.life_expectancy) else None
    if table.first_age:
        note = (
            f"Survival up to age {table.first_age:g} is not given, so the life expectancy is the time left at "
            "that age, and R0 and the growth rate are unknown."
        )
        return Vitals(life_expectancy=expectancy, notes=[*table.notes, note]), curves
    if not table.has_births:
        notes = [*table.notes, "The table has no births, so there is no R0 and no growth rate."]
        return Vitals(life_expectancy=expectancy, notes=notes), curves
    R0, rate = table.reproduction(), table.growth_rate
    offspring = _Discounted(table, 0.0).births_until(ages)
    curves = curves._replace(
        fecundity=table.birth_rate[table.piece_of(ages)][None], offspring=offspring[None]
    )
    if not math.isfinite(rate):
        notes = [*table.notes, "Lotka's equation has no root for this table, so there is no growth rate."]
        return Vitals(R0, life_expectancy=expectancy, notes=notes), curves
    stable = _Discounted(table, rate)
    times = generation_times(R0, rate, _Discounted(table, 0.0).mean_age(), stable.mean_age())
    sensitivities, proportional = stable.sensitivities()
    listed = {"age": table.ages}
    elasticities = None
    if not is_stationary(rate, stable.mean_age()):
        elasticities = listed | {name: x / rate for name, x in proportional.items()}
    notes, matrix = list(table.notes), np.array([[R0]])
    vitals = Vitals(R0, rate, expectancy, times, listed | sensitivities, elasticities, matrix, notes=notes)
    if not math.isfinite(table.edges[-1]) and table.hazard[-1] + rate <= 0:
        vitals.notes.append("Births decline faster than the old die, so no distribution is stable.")
        return vitals, curves
    alive = survival * np.exp(-rate * ages)
    value = stable.births_from(ages) / np.where(alive > 0, alive, np.nan)
    return vitals, curves._replace(reproductive_value=value[None], stable={"age": stable.distribution()})


def _last_age(table: LifeTable, rate: float) -> float:
    if math.isfinite(table.edges[-1]):
        return float(table.edges[-1])
    start, decay = float(table.edges[-2]), table.hazard[-1] + rate
    left = float(table.survivorship(np.array([start]))[0]) * math.exp(-rate * start)
    return start + (max(1.0, math.log(max(left / TAIL, 1))) / decay if decay > 0 else start or 1.0)


class _Discounted:
    """Integrals over age of exp(-rate * age) * survivorship."""

    def __init__(self, table: LifeTable, rate: float) -> None:
        self.table, self.rate = table, rate
        self.lived = table.time_lived(rate)
        self.flowing = table.birth_rate * np.where(table.birth_rate > 0, self.lived, 0)
        self.pulsed = table.offspring * self.alive(table.ages)

    def alive(self, ages: Array) -> Array:
        return np.asarray(np.exp(-self.rate * ages) * self.table.survivorship(ages))

    def _lived_within(self, ages: Array) -> Array:
        """From the start of each age's piece up to that age."""
        from scipy.special import exprel

        piece = self.table.piece_of(ages)
        start = self.table.edges[piece]
        span = np.minimum(ages, self.table.edges[-1]) - start
        return np.asarray(self.alive(start) * span * exprel(-(self.table.hazard[piece] + self.rate) * span))

    def births_until(self, ages: Array) -> Array:
        """With those at that very age."""
        piece = self.table.piece_of(ages)
        listed = np.searchsorted(self.table.ages, ages, "right")
        whole = np.append(0, np.cumsum(self.flowing))[piece] + np.append(0, np.cumsum(self.pulsed))[listed]
        return np.asarray(whole + self.table.birth_rate[piece] * self._lived_within(ages))

    def births_from(self, ages: Array) -> Array:
        """With those at that very age. Summed from the end, so that nothing cancels."""
        piece, listed = self.table.piece_of(ages), np.searchsorted(self.table.ages, ages)
        whole = _tails(self.flowing)[piece] + _tails(self.pulsed)[listed]
        return np.asarray(np.maximum(whole - self.table.birth_rate[piece] * self._lived_within(ages), 0))

    def _delays(self) -> Array:
        """The mean time since its start, of the time lived in each piece."""
        decay, width = self.table.hazard + self.rate, np.diff(self.table.edges)
        with np.errstate(all="ignore"):
            x = decay * width
            # The series takes over where the closed form would lose half its digits.
            closed = np.where(np.abs(x) < 1e-4, width * (0.5 - x / 12), 1 / decay - width / np.expm1(x))
            return np.asarray(np.where(np.isinf(width), 1 / decay, closed))

    def mean_age(self) -> float:
        fertile = self.flowing > 0
        ages = (self.table.edges[:-1] + self._delays())[fertile]
        return float(
            (self.flowing[fertile] @ ages + self.pulsed @ self.table.ages)
            / (self.flowing.sum() + self.pulsed.sum())
        )

    def sensitivities(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """By the hazard and the fecundity of each listed class (Hamilton 1966), and by their logarithms."""
        table, generation = self.table, self.mean_age()
        # A hazard costs the births of its own piece by the time spent in it, and all later ones by its width.
        later = _tails(self.flowing)[1:] + _tails(self.pulsed)[np.searchsorted(table.ages, table.edges[1:])]
        cost = np.where(later > 0, np.diff(table.edges), 0) * later
        cost += np.where(self.flowing > 0, self._delays(), 0) * self.flowing
        piece = table.piece_of(table.ages)
        inside = table.ages < table.edges[piece + 1]
        np.add.at(cost, piece[inside], ((table.ages - table.edges[piece]) * self.pulsed)[inside])
        member = np.searchsorted(table.starts, table.edges[:-1], side="right")  # 0 before the first class

        def by_class(values: Array) -> Array:
            return np.asarray(np.bincount(member, values, len(table.ages) + 1)[1:] / generation + 0.0)

        fertility = self.alive(table.ages) / generation if table.offspring.any() else by_class(self.lived)
        return (
            {"hazard": by_class(-cost), "fecundity": fertility},
            {
                "hazard": by_class(-cost * table.hazard),
                "fecundity": by_class(self.flowing) + self.pulsed / generation,
            },
        )

    def distribution(self) -> Histogram:
        edges = np.linspace(0, _last_age(self.table, self.rate), BINS + 1)
        below = np.append(0, np.cumsum(self.lived))[self.table.piece_of(edges)] + self._lived_within(edges)
        below[-1] = self.lived.sum()
        return Histogram(edges, (np.diff(below) / np.diff(edges) / below[-1])[None])


def _tails(values: Array) -> Array:
    """The sum from each entry on, and then 0."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)
