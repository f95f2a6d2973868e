"""The demography of one population, as users get it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ...model.definition import Array, Birth

GENERATION_TIMES = {
    "cohort_mean_age": "Mean age of parents in a cohort",
    "stable_mean_age": "Mean age of parents in the stable population",
    "time_to_grow_by_R0": "Time to grow by the factor R0",
}


@dataclass(frozen=True)
class Vitals:
    """What has no meaning for the population or its environment is None, and `notes` says why.

    The matrices have a column for each `births` entry. `feedback` holds what a newborn adds in its life to
    the population's total and to each integral. In an environment that changes, `errors` holds the measured
    errors of the numbers, under their names.
    """

    R0: float | None = None
    growth_rate: float | None = None
    life_expectancy: float | None = None
    generation_times: Mapping[str, float] | None = None
    sensitivities: Mapping[str, Any] | None = None
    elasticities: Mapping[str, Any] | None = None
    next_generation: Array | None = None
    feedback: Mapping[str, Array] | None = None
    notes: list[str] = field(default_factory=list)
    errors: Mapping[str, Any] | None = None


class Histogram(NamedTuple):
    edges: Array
    density: Array  # [class, bin], or [phase, class, bin] through a period


class Curves(NamedTuple):
    """A life by age. The first axis of most is the kind of newborn."""

    ages: Array
    survival: Array  # [newborn, class, age]
    states: Mapping[str, Array]
    fecundity: Array | None = None  # per survivor
    offspring: Array | None = None  # expected up to that age
    reproductive_value: Array | None = None
    stable: Mapping[str, Histogram] | None = None  # by age, and by each state


class Cohorts(NamedTuple):
    """Lives by age in a periodic environment. The first axis of most is a `births` entry at one time of birth."""

    births: Sequence[Birth]
    phases: Array  # the time of birth, within the period
    ages: Array
    survival: Array
    states: Mapping[str, Array]
    reproductive_value: Array


class TimeSeries(NamedTuple):
    """The number of a rare lineage over time in an environment that changes, and more if that is periodic."""

    times: Array
    numbers: Array
    cohorts: Cohorts | None = None
    phases: Array | None = None  # the times within the period at which `stable` is given
    stable: Mapping[str, Histogram] | None = None


def generation_times(R0: float, rate: float, cohort_age: float, stable_age: float) -> dict[str, float]:
    # log(R0) / r lies between the two mean ages, and is 0 / 0 where they meet.
    by_growth = (cohort_age + stable_age) / 2 if abs(rate * stable_age) < 1e-6 else math.log(R0) / rate
    return dict(zip(GENERATION_TIMES, (cohort_age, stable_age, by_growth), strict=True))


def is_stationary(rate: float, generation: float) -> bool:
    """Whether the growth rate is 0 to its accuracy, ten times that of a life's sums, so that it has no elasticities."""
    return abs(rate * generation) < 1e-8
