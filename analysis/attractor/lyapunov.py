"""The largest Lyapunov exponent, by the method of Benettin, Galgani and Strelcyn (1976).

A second run starts a distance d away. After each interval its distance d_i is noted and shrunk to d again, and the
exponent is the sum of log(d_i / d) divided by the time.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ..orbit.coordinates import StateChart
from ..shared.perturbation import perturbed

_ALIGNING = 3  # intervals in which the difference turns towards the direction that grows fastest
_BATCHES = 16  # few enough to be nearly independent, and enough for a standard error
_MOST_GROWTH = 4  # e-folds in an interval


class Exponent(NamedTuple):
    value: float
    error: float  # one standard error
    duration: float = math.inf  # of the run over which it was measured


class Separation:
    """Of a perturbed run from a given one. Below `floors`, changes in the environment are not relative ones."""

    def __init__(self, simulation: Simulation, floors: Array, interval: float) -> None:
        self.interval = interval  # after which it is best followed up
        self._problem, self._floors = simulation.problem, floors
        self._original = simulation
        self._gap = min(100 * simulation.settings.rtol, 1e-3)  # above the stepper's error, and still linear
        self._stretches: list[tuple[float, float]] = []
        state = simulation.state()
        chart = self._chart(state)
        self._start(chart, chart.read(perturbed(self._problem, state, 1e-3)))

    def follow(self, state: State) -> None:
        """Catch up with the run's state, note how the difference has grown, and shrink it to its first size."""
        elapsed = state.t - self._simulation.t
        self._simulation.advance(state.t)
        chart = self._chart(state)
        difference = chart.read(self._simulation.state())
        # A difference that has vanished has lost its direction too.
        if not (size := float(np.linalg.norm(difference))) > 1e-9 * self._gap:
            size, difference = 1e-9 * self._gap, chart.read(perturbed(self._problem, state, 1e-3))
        self._stretches.append((elapsed, growth := math.log(size / self._gap)))
        # A difference that grows too large saturates, and one that shrinks too far drowns in the stepper's error.
        if abs(growth) > _MOST_GROWTH:
            self.interval *= 0.4 if len(self._stretches) <= _ALIGNING else 0.9
        self._start(chart, difference)

    @property
    def exponent(self) -> Exponent | None:
        """The mean rate of separation, with its error from the scatter of batches."""
        stretches = np.array(self._stretches[_ALIGNING:])
        if len(stretches) < _BATCHES:
            return None
        times, growths = np.array([batch.sum(axis=0) for batch in np.array_split(stretches, _BATCHES)]).T
        rate = growths.sum() / times.sum()
        error = (growths - rate * times).std(ddof=1) * math.sqrt(_BATCHES) / times.sum()
        return Exponent(float(rate), float(max(error, 1 / times.sum())), float(times.sum()))

    def _chart(self, state: State) -> StateChart:
        return StateChart(self._problem, state, np.maximum(np.abs(state.inputs), self._floors))

    def _start(self, chart: StateChart, direction: Array) -> None:
        state = chart.write(direction * self._gap / np.linalg.norm(direction))
        self._simulation = self._original.restarted(state)
