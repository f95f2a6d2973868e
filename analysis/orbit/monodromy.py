"""The derivative of the map over one period, known only by what it does to the changes tried so far."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...model.model import Model, Problem
from ...simulate.simulation import METHODS, Samples, Simulation
from ...simulate.state import State
from ..shared.perturbation import at_time
from .chart import Chart
from .noise import is_noisy

Condition = Callable[[Samples, float, float], float]

_CONDITION_SAMPLES = 16
_MOST_VECTORS = 40
_MOST_FOR_COHORTS = 400  # a change passes down a list by one cohort a year, and needs a vector for each


class Shot(NamedTuple):
    end: State  # moved back to the time of the start
    condition: float


class Shooter(NamedTuple):
    """Simulates single periods. `step` is the stepper's, as a share of the period."""

    model: Model
    method: str
    rtol: float
    step: float
    autonomous: bool
    free: str | None = None
    condition: Condition | None = None
    deadline: float = math.inf  # a value of `nominal_time`

    @property
    def is_noisy(self) -> bool:
        return is_noisy(Problem(self.model), self.method)

    @property
    def increment(self) -> float:
        """The size of a difference, which balances curvature against the stepper's error."""
        return 1e-3 if self.is_noisy else min(max(math.sqrt(self.rtol) / 3, 1e-5), 3e-4)

    def at(self, value: float) -> "Shooter":
        return self if self.free is None else self._replace(model=self.model.set({self.free: value}))

    @property
    def value(self) -> float:
        return 0.0 if self.free is None else self.model.parameters[self.free]

    def simulation(self, state: State, period: float) -> Simulation:
        return Simulation(
            self.model,
            state,
            method=self.method,
            rtol=self.rtol,
            step=self.step * period,
            deadline=self.deadline,
        )

    def shoot(self, state: State, period: float) -> Shot:
        simulation, miss = self.simulation(state, period), 0.0
        if self.condition is not None:
            # One sweep to the end, so that the steps are those of a shot without samples.
            times = state.t + period * np.linspace(0, 1, _CONDITION_SAMPLES + 1)
            samples = simulation.sample(times)
            values = {name: series[:-1] for name, series in samples.values.items()}
            samples = Samples(samples.t[:-1], values, samples.inputs[:-1], samples.classes[:-1])
            miss = float(self.condition(samples, self.value, period))
        simulation.advance(state.t + period)
        return Shot(at_time(simulation.state(), state.t), miss)

    def sizes(self, state: State, period: float) -> Array:
        """A typical size of each input: its present one or, if it changes sign, its largest."""
        if not Problem(self.model).definition.environment:
            return np.asarray(np.abs(state.inputs))
        rough = self._replace(rtol=max(self.rtol, 1e-4)).simulation(state, period)
        inputs = rough.sample(state.t + period * np.linspace(0, 1, 17)).inputs
        one_sign = (inputs.min(axis=0) > 0) | (inputs.max(axis=0) < 0)
        return np.asarray(np.where(one_sign, np.abs(inputs[0]), np.abs(inputs).max(axis=0)))


class Monodromy:
    """Holds an orthonormal `basis` of changes [vector, coordinate], and their `images` after a period.

    An autonomous orbit's first vector is its direction of motion.
    """

    def __init__(self, shooter: Shooter, state: State, period: float) -> None:
        self.shooter, self.period = shooter, period
        self.chart = Chart(Problem(shooter.model), state, shooter.sizes(state, period))
        self.shot = shooter.shoot(state, period)
        self.end = self.chart.read(self.shot.end)
        self.basis = self.images = np.zeros((0, len(self.end)))
        self.condition_slopes = np.zeros(0)
        self.central = False  # whether new vectors get central differences, and no slope of the condition
        if shooter.autonomous:
            self.motion = self._motion(state)
            self.extend(self.motion)

    def _motion(self, state: State) -> Array:
        """The change of state per period of time, from moments that all lie after the stepper's first tidying."""
        simulation, seen = self.shooter.simulation(state, self.period), []
        gap = self.shooter.step if METHODS[self.shooter.method].lumps_births else self.shooter.increment / 5
        for count in (1, 2, 3):
            simulation.advance(state.t + count * gap * self.period)
            seen.append(self.chart.read(simulation.state()))
        return np.asarray((-2.5 * seen[0] + 4 * seen[1] - 1.5 * seen[2]) / gap)

    @property
    def is_full(self) -> bool:
        return len(self.basis) >= (_MOST_FOR_COHORTS if self.chart.lists else _MOST_VECTORS)

    def extend(self, vector: Array) -> bool:
        """Add what is new in a vector to the basis, at the cost of a simulated period."""
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - self.basis @ vector @ self.basis
        if not np.linalg.norm(vector) > 1e-9 * size or self.is_full:
            return False
        vector, increment = vector / np.linalg.norm(vector), self.shooter.increment
        if self.central:
            self.images = np.vstack(
                [self.images, self._central(vector, self.shooter, 2 * increment, 0 * vector)]
            )
            self.basis = np.vstack([self.basis, vector])
            return True
        shot = self.shooter.shoot(self.chart.write(increment * vector), self.period)
        self.basis = np.vstack([self.basis, vector])
        self.images = np.vstack([self.images, (self.chart.read(shot.end) - self.end) / increment])
        self.condition_slopes = np.append(
            self.condition_slopes, (shot.condition - self.shot.condition) / increment
        )
        return True

    def polish(self, combinations: Array) -> None:
        """Make the images of some orthonormal combinations of the basis exact to second order."""
        self._polish(combinations, self.shooter, 8 * self.shooter.increment, np.zeros(len(self.end)), 1.0)

    def refine(self, combinations: Array) -> None:
        """The same with every source of error changed, so that what the images move by measures their error.

        The stepper is finer, the differences are shorter and are taken about the finer stepper's orbit, and a
        list of cohorts that was cut short is cut shorter.
        """
        shooter = self.shooter._replace(rtol=self.shooter.rtol / 10, step=self.shooter.step / 2)
        miss = self.chart.read(shooter.shoot(self.chart.base, self.period).end)
        # Along a family of cycles there is nothing to correct, and the system is singular.
        left, strengths, right = np.linalg.svd(self.basis - self.images, full_matrices=False)
        regular = strengths > 10 * self.shooter.increment
        weights = left[:, regular] @ (right[regular] @ miss / strengths[regular])
        # Newton's step would empty the year classes that hold just a trace.
        centre = (miss + weights @ self.images).clip(-0.7 * self.chart.weights, self.chart.weights)
        self._polish(
            combinations, shooter, self.shooter.increment, centre, np.where(self.chart.fringe, 0.0, 1.0)
        )

    def _polish(
        self, combinations: Array, shooter: Shooter, increment: float, centre: Array, kept: Array | float
    ) -> None:
        for weights in combinations:
            image = self._central(kept * (weights @ self.basis), shooter, increment, centre)
            self.images += np.outer(weights, image - weights @ self.images)

    def _central(self, vector: Array, shooter: Shooter, increment: float, centre: Array) -> Array:
        ahead, behind = (
            self.chart.read(shooter.shoot(self.chart.write(centre + size * vector), self.period).end)
            for size in (increment, -increment)
        )
        return (ahead - behind) / (2 * increment)

    def slopes(self, shooter: Shooter, period: float, change: float) -> tuple[Array, float]:
        """The derivatives of the end and of the condition, given a shooter or a period changed by `change`."""
        shot = shooter.shoot(self.chart.base, period)
        return (self.chart.read(shot.end) - self.end) / change, (
            shot.condition - self.shot.condition
        ) / change
