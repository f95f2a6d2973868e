"""Lineages so rare that they change nothing for anybody: copies of a population that no formula reads.

In an environment that changes, a lineage's growth rate is the limit of log N(t) / t, its dominant Lyapunov
exponent (Metz, Nisbet and Geritz 1992). It is measured in a simulation.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.definition import Array, Birth, Definition, Initial
from ...model.definition import substituted as substituted
from ...model.graph import ZERO, Node
from ...model.model import Problem
from ...simulate.defaults.scales import scales
from ...simulate.simulation import Simulation
from ...simulate.state import Members, State
from ..shared.perturbation import multiplied

Changes = Mapping[Node, Node]
_FIRST_COUNTS = 8
DOUBLINGS = 7  # of those counts, after which an estimate is as good as it gets
_LOG_RANGE = 40.0  # a lineage is scaled back to 1 once its log number has strayed this far


def own_formulas(definition: Definition, index: int) -> list[tuple[str, Node]]:
    """All that decides an individual's own life, by key."""
    population = definition.populations[index]
    prefix, births = f"populations.{population.name}.", list(population.births)
    found: list[tuple[str, Node | None]] = [
        *((f"growth.{name}", x) for name, x in zip(population.states, population.growth, strict=True)),
        ("mortality", population.mortality),
        ("max_age", population.max_age),
        *((move.key, move.formula) for move in population.transitions),
        *((f"{move.key}.state", x) for move in population.leaps for x in move.state or ()),
    ]
    for event in definition.events:
        for effect in (effect for effect in event.effects if effect.population == index):
            found += [(event.key, x) for x in effect.fates]
            births += effect.births
    for birth in births:
        found += [(f"{birth.key}.state", x) for piece in birth.pieces for x in piece.state]
        found += [(f"{birth.key}.fecundity", piece.share) for piece in birth.pieces if birth.spread]
        found += [(f"{birth.key}.fecundity", birth.fecundity), (f"{birth.key}.siring", birth.siring)]
    return [(key.removeprefix(prefix), formula) for key, formula in found if formula is not None]


def with_lineage(definition: Definition, index: int, label: str, changes: Changes) -> Definition:
    """The definition with a copy of one population added at the end, into which nobody immigrates.

    The copy's own formulas have `changes` made in them. The sums that they read remain the original's.
    """

    def clonal(births: Sequence[Birth]) -> tuple[Birth, ...]:
        return tuple(birth._replace(influx=ZERO, siring=None) for birth in births)

    original = definition.populations[index]
    copy = replace(
        original,
        name=f"{original.name} ({label})",
        births=clonal(original.births),
        integrals={f"{name} ({label})": weight for name, weight in original.integrals.items()},
        initial=Initial(),
        first_input=len(definition.inputs),
    )
    copy = replace(substituted(copy, changes), feels=original.feels)
    events = []
    for event in definition.events:
        copies = [
            effect._replace(population=len(definition.populations), births=clonal(effect.births))
            for effect in event.effects
            if effect.population == index
        ]
        events.append(event._replace(effects=event.effects + substituted(tuple(copies), changes)))
    return replace(definition, populations=(*definition.populations, copy), events=tuple(events))


def counting_interval(problem: Problem, period: float | None) -> float:
    """About half a lifetime, in whole periods so that a count does not see the cycle."""
    lifetime = scales(problem.model).lifetime
    return lifetime / 2 if period is None else period * max(1, round(lifetime / 2 / period))


class Lineages:
    """A simulation with lineages in it. `state` holds all the others, and `settings` are `Simulation`'s."""

    def __init__(self, problem: Problem, state: State, lineages: Sequence[Members], **settings: Any) -> None:
        self._problem, self._first = problem, len(state.members)
        self._totals = [population.first_input for population in problem.definition.populations]
        inputs = np.pad(state.inputs, (0, len(problem.definition.inputs) - len(state.inputs)))
        start = State(state.t, inputs, (*state.members, *lineages))
        self.simulation = Simulation(problem.model, start, **settings)

    def estimates(self, interval: float) -> Iterator[Array]:
        """Estimates of every population's growth rate, each from a run twice as long as the last."""
        start, gains, count = self.simulation.t, list[Array](), _FIRST_COUNTS
        last = self._log_numbers([start])[0]
        while True:
            while len(gains) < count:
                now = self._log_numbers([start + (len(gains) + 1) * interval])[0]
                gains.append(np.subtract(now, last, out=np.full(len(now), -math.inf), where=np.isfinite(now)))
                last = self._rescale(now)
            yield windowed_mean(np.array(gains[count // 4 :])) / interval  # the first quarter is transient
            count *= 2

    def numbers(self, duration: float) -> tuple[Array, Array]:
        """Further times, and the last lineage's number at each, relative to the first."""
        times = self.simulation.t + np.linspace(0, duration, 301)
        numbers = self._log_numbers(times)[:, -1]
        return times, np.exp(numbers - numbers[0])

    def rescale(self) -> float:
        """Keep the numbers within range. Returns the log of the factor on the last lineage."""
        now = self._log_numbers([self.simulation.t])[0]
        return float(self._rescale(now)[-1] - now[-1])

    def _log_numbers(self, times: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self.simulation.sample(times).inputs[:, self._totals], 0))

    def _rescale(self, log_numbers: Array) -> Array:
        shifts = np.where(np.isfinite(log_numbers), -log_numbers, 0)
        shifts[: self._first] = 0
        if np.abs(shifts).max() <= _LOG_RANGE:
            return log_numbers
        names = [population.name for population in self._problem.definition.populations]
        factors = dict(zip(names, np.exp(shifts), strict=True))
        state = multiplied(self._problem, self.simulation.state(), factors)
        self.simulation = self.simulation.restarted(state)
        return np.asarray(log_numbers + shifts)


def windowed_mean(gains: Array) -> Array:
    """A mean whose weights fade out at both ends, so that what oscillates drops out as 1 / length^7."""
    place = np.arange(1, len(gains) + 1) / (len(gains) + 1)
    weights = np.sin(np.pi * place) ** 6
    return np.asarray(weights @ gains / weights.sum())
