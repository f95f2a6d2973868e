"""The verdict on a run."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from ...model.definition import Array
from ...model.model import Model, Problem
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ...simulate.stepper import Settings
from ..equilibrium.point import Point
from ..orbit import Orbit
from ..orbit.profile import profile
from ..shared.forcing import forcing
from .extremes import TOLERANCE, WindowRecord, extremes
from .lyapunov import Exponent
from .returns import Returns
from .series import Series

Kind = Literal["equilibrium", "cycle", "quasiperiodic", "chaos", "extinction", "unbounded", "undecided"]


@dataclass(frozen=True)
class Attractor:
    kind: Kind
    reason: str  # a sentence: what was seen
    series: Series  # the whole run
    tail: Series  # the part that stands for the attractor; of a cycle, whole periods
    state: State  # the last
    method: str
    settings: Settings
    model: Model
    record: WindowRecord
    extinct: tuple[str, ...] = ()  # populations and environment variables that died out or never were there
    period: float | None = None
    returns: Returns | None = None
    orbit: Orbit | None = None  # of a cycle, unless Newton's method failed
    point: Point | None = None  # the equilibrium reached or approached, if the model can be analysed for it
    lyapunov: Exponent | None = None  # where it was measured, which is on irregular runs

    def simulation(self, model: Model, start: State | None) -> Simulation:
        """Another simulation with the same settings."""
        return Simulation(model, start, method=self.method, rtol=self.settings.rtol, step=self.settings.step)

    @cached_property
    def _statistics(self) -> tuple[dict[str, float], ...]:
        if self.orbit is not None:
            return self.orbit.min, self.orbit.max, self.orbit.mean
        if self.point is not None:
            return (self.point.named(),) * 3
        tail = self.tail.last(0.2) if self.kind in ("equilibrium", "extinction") else self.tail
        figures = (tail.table.min(axis=1), tail.table.max(axis=1), self._means(tail))
        if self.period is not None:
            figures = profile(self.simulation(self.model, self.state), self.period, TOLERANCE)
        elif self.kind != "unbounded":
            figures = (*extremes(partial(self.simulation, self.model), tail, self.record), figures[2])
        return tuple(
            {
                name: 0.0 if name in self.extinct else x
                for name, x in zip(tail.values, (own + 0.0).tolist(), strict=True)
            }
            for own in figures
        )

    def _means(self, tail: Series) -> Array:
        """With those born in events, counted over whole periods of the forcing so that no pulse is cut off."""
        period = forcing(Problem(self.model)).period or math.inf
        span = tail.span // period * period if tail.span >= period else tail.span
        pulsed = self.record.born.rates(tail.t[-1] - span, tail.t[-1])
        return np.array([values.mean() + pulsed.get(name, 0) for name, values in tail.values.items()])

    @property
    def min(self) -> dict[str, float]:
        return self._statistics[0]

    @property
    def max(self) -> dict[str, float]:
        return self._statistics[1]

    @property
    def mean(self) -> dict[str, float]:
        return self._statistics[2]
