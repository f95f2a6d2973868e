"""The derivative of the map over one period, known only by what it does to the changes tried so far."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.definition import Array
from ...model.model import Bound, Model
from ...simulate.simulation import Samples, Simulation
from ...simulate.state import State
from ..nudge import at_time, nudged
from .chart import Chart

Condition = Callable[[Samples, float, float], float]
Complex = NDArray[np.complex128]

_CONDITION_SAMPLES = 16
_MOST_VECTORS = 40
_WANTED = 4  # multipliers, a conjugate pair counting once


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

    @property
    def nudge(self) -> float:
        """The size of a difference, which balances curvature against the stepper's error."""
        return min(max(math.sqrt(self.rtol), 3e-5), 3e-4)

    def at(self, value: float) -> "Shooter":
        return self if self.free is None else self._replace(model=self.model.set({self.free: value}))

    @property
    def value(self) -> float:
        return 0.0 if self.free is None else self.model.parameters[self.free]

    def simulation(self, state: State, period: float) -> Simulation:
        return Simulation(self.model, state, method=self.method, rtol=self.rtol, step=self.step * period)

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
        if not Bound(self.model).definition.environment:
            return np.abs(state.inputs)
        rough = self._replace(rtol=max(self.rtol, 1e-4)).simulation(state, period)
        inputs = rough.sample(state.t + period * np.linspace(0, 1, 17)).inputs
        one_sign = (inputs.min(axis=0) > 0) | (inputs.max(axis=0) < 0)
        return np.where(one_sign, np.abs(inputs[0]), np.abs(inputs).max(axis=0))


class Multipliers(NamedTuple):
    values: Complex  # largest first, one of each conjugate pair, without the trivial one
    errors: Array
    trivial: float | None


class Monodromy:
    """Holds an orthonormal `basis` of changes [vector, coordinate], and their `images` after a period.

    An autonomous orbit's first vector is its direction of motion.
    """

    def __init__(self, shooter: Shooter, state: State, period: float, central: bool = False) -> None:
        self.shooter, self.period, self._central = shooter, period, central
        self.chart = Chart(Bound(shooter.model), state, shooter.sizes(state, period))
        self.shot = shooter.shoot(state, period)
        self.end = self.chart.read(self.shot.end)
        self.basis = self.images = np.zeros((0, len(self.end)))
        self.condition_slopes = np.zeros(0)
        if shooter.autonomous:
            self.motion = self._motion(state)
            self.extend(self.motion)

    def _motion(self, state: State) -> Array:
        """The change of state per period of time, from moments that all lie after the stepper's first tidying."""
        simulation, gap, seen = self.shooter.simulation(state, self.period), self.shooter.nudge / 3, []
        for count in (1, 2, 3):
            simulation.advance(state.t + count * gap * self.period)
            seen.append(self.chart.read(simulation.state()))
        return np.asarray((-2.5 * seen[0] + 4 * seen[1] - 1.5 * seen[2]) / gap)

    def extend(self, vector: Array) -> bool:
        """Add what is new in a vector to the basis, at the cost of a simulated period."""
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - self.basis @ vector @ self.basis
        if not np.linalg.norm(vector) > 1e-9 * size or len(self.basis) >= _MOST_VECTORS:
            return False
        vector, nudge = vector / np.linalg.norm(vector), self.shooter.nudge
        ahead = self.shooter.shoot(self.chart.write(nudge * vector), self.period)
        behind, start = self.shot, self.end
        if self._central:
            behind = self.shooter.shoot(self.chart.write(-nudge * vector), self.period)
            start, nudge = self.chart.read(behind.end), 2 * nudge
        self.basis = np.vstack([self.basis, vector])
        self.images = np.vstack([self.images, (self.chart.read(ahead.end) - start) / nudge])
        self.condition_slopes = np.append(self.condition_slopes, (ahead.condition - behind.condition) / nudge)
        return True

    def slopes(self, shooter: Shooter, period: float, change: float) -> tuple[Array, float]:
        """The derivatives of the end and of the condition, given a shooter or a period changed by `change`."""
        shot = shooter.shoot(self.chart.base, period)
        return (self.chart.read(shot.end) - self.end) / change, (shot.condition - self.shot.condition) / change

    def multipliers(self) -> Multipliers:
        """Arnoldi's method, from a nudge of every number, until the leading multipliers stand still."""
        chart, skipped = self.chart, int(self.shooter.autonomous)
        noise = 1e-7 if self._central else self.shooter.nudge
        self.extend(chart.read(nudged(chart.bound, chart.base, 1e-3)))
        earlier = np.zeros(0, dtype=np.complex128)
        while True:
            values, residuals, missing = self._ritz(skipped)
            drift = np.abs(values[:, None] - earlier).min(axis=1, initial=1.0)
            errors = np.maximum(drift, np.minimum(residuals, 10 * drift))
            # The lesser multipliers are worth fewer digits, and those far below the first none.
            allowed = np.where(np.arange(len(values)) == 0, noise, 10 * noise)
            wanted = (np.abs(values) > 0.15 * np.abs(values[:1])) & (np.arange(len(values)) < _WANTED)
            if not (wanted & (errors > allowed)).any() or not any(map(self.extend, missing)):
                break
            earlier = values
        trivial = self._trivial(values) if skipped else None
        errors = np.maximum(errors, max(noise, abs((trivial or 1) - 1)) * np.maximum(np.abs(values), 0.1))
        # Once one is in doubt, so is the rank of all that follow.
        count = max(1, int(np.cumprod(errors < 0.02 * np.abs(values))[:_WANTED].sum()))
        return Multipliers(values[:count], errors[:count], trivial)

    def _ritz(self, skipped: int) -> tuple[Complex, Array, Array]:
        """The Ritz values across the orbit, their residuals, and the directions that the basis most lacks."""
        projected = self.images[skipped:] @ self.basis.T
        outside = self.images[skipped:] - projected @ self.basis
        values, vectors = np.linalg.eig(projected[:, skipped:].T)
        order = [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]
        lacking = vectors[:, order].T @ outside
        missing = np.linalg.svd(np.vstack([lacking[:_WANTED].real, lacking[:_WANTED].imag]), False)[2][:2]
        return values[order].astype(np.complex128), np.linalg.norm(lacking, axis=1), missing

    def _trivial(self, others: Complex) -> float:
        """The multiplier along the orbit. Where others are near it, only their sum with it is well defined."""
        every = np.linalg.eigvals(self.images @ self.basis.T)
        near = np.concatenate([others, others[others.imag > 0].conj()])
        near = near[np.abs(near - 1) < 0.1]
        return float((every[np.argsort(np.abs(every - 1))[: len(near) + 1]].sum() - near.sum()).real)
