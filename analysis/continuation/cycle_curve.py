"""Periodic orbits as a curve in parameter, amplitude and the logarithm of the period.

The corrector is Newton's method on Φ_T(u) = u with the parameter free, and with the pseudo-arclength condition
in those three coordinates. The tangent is the secant through the last two orbits.
"""

import math
from contextlib import suppress

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, NumericalError
from ...numerics.arclength import Curve, CurvePoint, StepControl
from ...numerics.work import nominal_time
from ...simulate.simulation import Samples, Simulation
from ..orbit import converge, extrapolated
from ..orbit.monodromy import Condition
from .hopf import RTOL, RelativeAmplitude, SizedOrbit
from .manifold import Range
from .running import settled

ATTRACTS = 0.7  # the multiplier below which a run soon settles
_RELAXED = 6  # periods
_BRIEF = 0.7  # nominal seconds for Newton's method, where a run would serve as well
_PATIENCE = 4  # times the cost of the last orbit, after which a shorter step is the better bet


class CycleCurve(Curve):
    """The `solution` of a node is the orbit before it, and its own. No step starts after `deadline`."""

    control = StepControl(first=0.04, shortest=2e-3, longest=0.2, cut=2.5, quadratic=False)

    def __init__(self, varied: Range, amplitude_of: RelativeAmplitude, deadline: float) -> None:
        self.range, self._amplitude_of, self.deadline = varied, amplitude_of, deadline
        self.low, self.high = (
            np.array([varied.low, -np.inf, -np.inf]),
            np.array([varied.high, np.inf, np.inf]),
        )
        self._by_running = False  # Newton's method has had trouble, so a run is tried first
        self._usual_cost = 1.0  # in nominal seconds

    def node(self, before: SizedOrbit, last: SizedOrbit) -> CurvePoint:
        """Half the range counts as much as a relative amplitude of 1, or as a factor √e in the period."""
        low, high = self.range.low, self.range.high
        width = last.value * math.log(high / low) if self.range.logarithmic else high - low
        sizes, chord = np.array([width / 2, 1, 0.5]), last.y - before.y
        return CurvePoint(last.y, chord / np.linalg.norm(chord / sizes), sizes, solution=(before, last))

    def prepare(self, node: CurvePoint) -> None:
        self._origin = node

    def correct(self, y: Array, normal: Array) -> CurvePoint:
        if (began := nominal_time()) > self.deadline:
            raise NumericalError("the budget is spent")
        last = self._origin.solution[1]
        try:
            new = self.orbit_at(self._origin, y, None if normal[1:].any() else y[0])
        except NumericalError:
            if self._by_running or not last.largest < ATTRACTS:
                raise
            self._by_running = True
            return self.correct(y, normal)
        self._usual_cost = max(0.5, nominal_time() - began)
        return self.node(last, new)

    def growth(self, here: CurvePoint, there: CurvePoint, length: float) -> float:
        turn = np.linalg.norm(there.tangent / there.sizes - here.tangent / here.sizes)
        factor = float(np.clip(0.35 / (turn + 1e-9), 0.6, 1.8))
        # Never through the amplitude 0, where the curve meets the equilibria.
        return min(factor, 0.6 * there.y[1] / -there.tangent[1] / length) if there.tangent[1] < 0 else factor

    def orbit_at(self, origin: CurvePoint, y: Array, value: float | None = None) -> SizedOrbit:
        """The orbit near a point on the origin's secant: across that, or at this value of the parameter."""
        before, last = origin.solution
        factor = float(origin.normal @ (y - last.y) / (origin.normal @ (last.y - before.y)))

        def condition(samples: Samples, parameter: float, period: float) -> float:
            return float(origin.normal @ ([parameter, self._amplitude_of(samples), math.log(period)] - y))

        if held := value is not None:
            y = np.array([value, *y[1:]])
        # Far from any fold the parameter can simply be held, which is cheaper.
        easy = last.largest < ATTRACTS and abs(origin.tangent[0] / origin.sizes[0]) > 0.5
        try:
            new = self._converged(before, last, factor, y, None if held or easy else condition)
        except InputError as error:
            raise NumericalError(str(error)) from None
        miss = np.linalg.norm((new.y - y) / origin.sizes)
        if not (held or miss < 0.8 * origin.distance(y) + self.control.shortest):
            raise NumericalError("the orbit may belong to another branch")
        return new

    def _converged(
        self, before: SizedOrbit, last: SizedOrbit, factor: float, y: Array, condition: Condition | None
    ) -> SizedOrbit:
        """From the state `factor` secants beyond the last. With a condition, the parameter is free."""
        name, seconds = self.range.name, _PATIENCE * self._usual_cost
        model, period, attracts = last.orbit.model.set({name: y[0]}), math.exp(y[2]), last.largest < ATTRACTS
        if self._by_running and attracts:
            with suppress(NumericalError):  # Newton's method is tried next
                orbit = settled(model, last.orbit, self._amplitude_of, self.deadline + seconds)
                return self._amplitude_of.sized(orbit, name)._replace(attracts=True)
        state = extrapolated(before.orbit, last.orbit, factor)
        if last.largest < 1.5:  # a run sets right the stages that extrapolation has confused
            run = Simulation(model, state, rtol=10 * RTOL, deadline=self.deadline + seconds)
            run.advance(state.t + _RELAXED * period)
            state = run.state()
        if optional := attracts and not self._by_running:
            seconds = _BRIEF
        free = name if condition else None
        orbit = converge(model, state, period, rtol=RTOL, free=free, condition=condition, seconds=seconds)
        if optional and orbit.floquet.errors[0] > 0.03:
            raise NumericalError("its multipliers are lost in noise")
        return self._amplitude_of.sized(orbit, name)
