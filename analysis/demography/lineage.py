"""Lineages so rare that they change nothing for anybody: copies of a population that no formula reads."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...model.definition import Array, Birth, Definition, Effect, Initial, Population
from ...model.graph import ZERO, Node, substitute
from ...model.model import Problem
from ...simulate.defaults.scales import scales
from ...simulate.simulation import Simulation
from ...simulate.state import Members, State
from ..shared.perturbation import multiplied

Changes = Mapping[Node, Node]
_FIRST_SAMPLES = 8
_LOG_RANGE = 40.0  # a lineage is scaled back to 1 once its log number has strayed this far


def with_lineage(
    definition: Definition, index: int, label: str, changes: Changes | None = None
) -> Definition:
    """The definition with a copy of one population added at the end, into which nobody immigrates.

    The copy's own formulas have `changes` made in them. The sums that they read remain the original's.
    """
    changes, model = changes or {}, definition.populations[index]

    def own(formula: Node) -> Node:
        return substitute([formula], changes)[0]

    copy = Population(
        name=f"{model.name} ({label})",
        states=model.states,
        classes=model.classes,
        growth=tuple(map(own, model.growth)),
        mortality=own(model.mortality),
        max_age=None if model.max_age is None else own(model.max_age),
        transitions=tuple(move._replace(formula=own(move.formula)) for move in model.transitions),
        births=_own_births(model.births, changes),
        integrals={f"{name} ({label})": own(weight) for name, weight in model.integrals.items()},
        feels=model.feels,
        initial=Initial(),
        first_input=len(definition.inputs),
    )

    def copied(effect: Effect) -> Effect:
        state, births = tuple(map(own, effect.state)), _own_births(effect.births, changes)
        return Effect(len(definition.populations), own(effect.survival), state, births)

    events = tuple(
        event._replace(effects=(*event.effects, *(copied(e) for e in event.effects if e.population == index)))
        for event in definition.events
    )
    return replace(definition, populations=(*definition.populations, copy), events=events)


def _own_births(births: Sequence[Birth], changes: Changes) -> tuple[Birth, ...]:
    return tuple(
        birth._replace(
            state=tuple(substitute(birth.state, changes)),
            fecundity=substitute([birth.fecundity], changes)[0],
            influx=ZERO,
            siring=None,
        )
        for birth in births
    )


def counting_interval(problem: Problem, period: float | None) -> float:
    """About half a lifetime, in whole periods so that a count does not see the cycle."""
    lifetime = scales(problem.model).lifetime
    return lifetime / 2 if period is None else period * max(1, round(lifetime / 2 / period))


class Tracker:
    """A simulation with lineages in it. `state` holds all the others, and `settings` are `Simulation`'s."""

    def __init__(self, problem: Problem, state: State, lineages: Sequence[Members], **settings: Any) -> None:
        self._problem, self._settings, self._first = problem, settings, len(state.members)
        self._totals = [population.first_input for population in problem.definition.populations]
        inputs = np.pad(state.inputs, (0, len(problem.definition.inputs) - len(state.inputs)))
        self._simulation = Simulation(
            problem.model, State(state.t, inputs, (*state.members, *lineages)), **settings
        )

    def estimates(self, interval: float) -> Iterator[Array]:
        """Estimates of every population's growth rate, each from a run twice as long as the last."""
        start, gains, count = self._simulation.t, list[Array](), _FIRST_SAMPLES
        last = self._log_numbers([start])[0]
        while True:
            while len(gains) < count:
                now = self._log_numbers([start + (len(gains) + 1) * interval])[0]
                gains.append(np.subtract(now, last, out=np.full(len(now), -math.inf), where=np.isfinite(now)))
                last = self._rescale(now)
            yield _smooth_mean(np.array(gains[count // 4 :])) / interval
            count *= 2

    def course(self, duration: float) -> tuple[Array, Array]:
        """Further times, and the last lineage's number at each, relative to the first."""
        times = self._simulation.t + np.linspace(0, duration, 301)
        numbers = self._log_numbers(times)[:, -1]
        return times, np.exp(numbers - numbers[0])

    def _log_numbers(self, times: ArrayLike) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(self._simulation.sample(times).inputs[:, self._totals], 0))

    def _rescale(self, log_numbers: Array) -> Array:
        shifts = np.where(np.isfinite(log_numbers), -log_numbers, 0)
        shifts[: self._first] = 0
        if np.abs(shifts).max() <= _LOG_RANGE:
            return log_numbers
        names = [population.name for population in self._problem.definition.populations]
        state = multiplied(
            self._problem, self._simulation.state(), dict(zip(names, np.exp(shifts), strict=True))
        )
        self._simulation = Simulation(self._problem.model, state, **self._settings)
        return np.asarray(log_numbers + shifts)


def _smooth_mean(gains: Array) -> Array:
    """A mean whose weights fade out at both ends, so that what oscillates drops out faster than any power."""
    place = np.arange(1, len(gains) + 1) / (len(gains) + 1)
    weights = np.sin(np.pi * place) ** 6
    return np.asarray(weights @ gains / weights.sum())
