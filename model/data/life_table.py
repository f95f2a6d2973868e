"""Survival and reproduction by age, as a life table gives them."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..definition import Array, Indices


@dataclass(frozen=True, eq=False)
class LifeTable:
    """Between consecutive `edges` the hazard and the birth rate are constant.

    The edges start at 0. The last is the age at which all die, or infinity after an open class. A class of
    the user's table may be cut in two, so that it keeps the mean age of its deaths.
    """

    origin: str
    edges: Array
    hazard: Array
    birth_rate: Array
    ages: Array  # the listed ages
    offspring: Array  # born at exactly each listed age, per individual that reaches it
    starts: Array  # the age at which each listed class starts
    notes: tuple[str, ...] = ()  # how the table was read, for the user
    first_age: float = 0.0  # before it survival is not known, and counts as 1

    @property
    def has_births(self) -> bool:
        return bool(self.birth_rate.any() or self.offspring.any())

    def piece_of(self, ages: Array) -> Indices:
        return np.clip(np.searchsorted(self.edges, ages, side="right") - 1, 0, len(self.hazard) - 1)

    def survivorship(self, ages: Array) -> Array:
        """The chance to reach each age."""
        piece = self.piece_of(ages)
        alive = np.exp(-self.cumulative_hazard[piece] - self.hazard[piece] * (ages - self.edges[piece]))
        return np.where(ages <= self.edges[-1], alive, 0.0)

    @cached_property
    def cumulative_hazard(self) -> Array:
        """At the start of each piece."""
        return np.concatenate([[0.0], np.cumsum(self.hazard[:-1] * np.diff(self.edges)[:-1])])

    def time_lived(self, rate: float = 0.0) -> Array:
        """The integral of exp(-rate * age) * survivorship over each piece."""
        decay, widths = self.hazard + rate, np.diff(self.edges)
        with np.errstate(all="ignore"):
            span = np.where(decay == 0, widths, -np.expm1(-decay * widths) / decay)
            return np.asarray(np.exp(-self.cumulative_hazard - rate * self.edges[:-1]) * span)

    def reproduction(self, rate: float = 0.0) -> float:
        """Lotka's sum of a newborn's offspring, discounted at `rate`. At 0 it is R0."""
        steady, pulsed = self.birth_rate > 0, self.offspring > 0
        with np.errstate(over="ignore"):
            reached = np.exp(-rate * self.ages[pulsed]) * self.survivorship(self.ages[pulsed])
        return float(
            self.time_lived(rate)[steady] @ self.birth_rate[steady] + reached @ self.offspring[pulsed]
        )

    @property
    def life_expectancy(self) -> float:
        """At `first_age`."""
        return float(self.time_lived().sum()) - self.first_age

    @cached_property
    def growth_rate(self) -> float:
        """The root of the Euler-Lotka equation, or NaN if it has none."""
        from scipy.optimize import brentq

        def excess(rate: float) -> float:
            return min(self.reproduction(rate), 1e300) - 1

        side = 1 if excess(0) > 0 else -1
        bounds = (side * 2.0**power / max(self.ages[-1], 1e-9) for power in range(40))
        bound = next((rate for rate in bounds if side * excess(rate) < 0), None)
        return (
            np.nan if bound is None else float(brentq(excess, 0, bound, xtol=1e-300, rtol=1e-15, maxiter=500))
        )


def two_hazards(hazard: float, width: float, lived: float) -> list[tuple[float, float]]:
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
