"""The branch of cycles born at a Hopf point, with its stability and its special points.

The test function of those is log |ρ|, for the multiplier ρ that passes the unit circle. Where it passes tells
the kind (Kuznetsov 2004, chapter 5).
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Complex
from ...base.errors import InputError, NumericalError
from ...numerics.arclength import CurvePoint, steps
from ...numerics.work import nominal_time
from .branch import SpecialPoint
from .cycle_curve import ATTRACTS, CycleCurve
from .hopf import RelativeAmplitude, SizedOrbit
from .locate import ErrorEstimate
from .manifold import Range
from .running import invader_multipliers

_SMALL = 0.06  # the amplitude at which shrinking cycles have reached a Hopf point
_LONGEST_PERIOD = 20  # times the first
_MOST_ORBITS = 200
_ON_CIRCLE = 2e-3  # of log |ρ|, where a search stops: each try costs an orbit, and the rest is interpolated
_EDGE = "reaches the edge of the range"
_UNKNOWN = complex(np.nan, np.nan)


class CycleRow(NamedTuple):
    value: float
    period: float
    stable: bool | None
    multiplier: complex  # the largest
    min: dict[str, float]
    max: dict[str, float]
    mean: dict[str, float]


class _Floquet(NamedTuple):
    """An orbit's multipliers, largest first: both of each pair, and those of absent species."""

    cycle: SizedOrbit
    multipliers: Complex
    errors: Array
    invaders: dict[str, float]

    @property
    def outside(self) -> int:
        return int((np.abs(self.multipliers) > 1).sum())

    def excess(self, rank: int) -> float:
        """The test function. A multiplier that is not among those computed is well inside the circle."""
        return math.log(abs(self.multipliers[rank]) + 1e-9) if rank < len(self.multipliers) else -1.0


class CycleBranch:
    """It is followed for at most so many nominal `seconds`."""

    def __init__(self, number: int, hopf: SpecialPoint, varied: Range, seconds: float) -> None:
        assert hopf.point is not None
        self.number, self.hopf, self.range, self._equilibrium = number, hopf, varied, hopf.point
        self._curve = CycleCurve(varied, RelativeAmplitude(hopf.point), nominal_time() + seconds)
        self.cycles = [_at_rest(hopf)]
        self.points: list[SpecialPoint] = []
        self.notes: list[str] = []
        self.ending = ""
        self.joins: SpecialPoint | None = None  # the Hopf point at which it ends

    def follow(self, first: Sequence[SizedOrbit], hopfs: Sequence[SpecialPoint]) -> None:
        """Go on from two small orbits."""
        node = self._curve.node(*first)
        try:
            node = self._within_range(node)
            clear, onward = self._record(node.solution[1], None), steps(self._curve, node)
            while not (ending := self._ending(node, hopfs)) and (step := next(onward, None)):
                node = step[0]
                clear = self._record(node.solution[1], clear)
            self.ending = ending or _EDGE
        except (InputError, NumericalError):
            last = node.solution[1]
            self.ending = self._spent(last) or self._stops(last, "Newton's method finds no further orbit")

    def _within_range(self, node: CurvePoint) -> CurvePoint:
        """Near a Hopf point on the edge, even the small orbits may lie beyond it."""
        before, last = node.solution
        if (edge := float(np.clip(last.value, self.range.low, self.range.high))) == last.value:
            return node
        squares = (edge - self.cycles[0].value) / (last.value - self.cycles[0].value)
        y = last.y + last.amplitude * (math.sqrt(abs(squares)) - 1) / node.tangent[1] * node.tangent
        # The parameter goes with the square of the amplitude, so it is not on the secant.
        return self._curve.node(before, self._curve.orbit_at(node, y, value=edge))

    def _stops(self, last: SizedOrbit, reason: str) -> str:
        return f"stops at {self.range.name} = {last.value:.6g}: {reason}"

    def _spent(self, last: SizedOrbit) -> str:
        spent = nominal_time() > self._curve.deadline
        return self._stops(last, "its share of the time budget is spent") if spent else ""

    def _ending(self, node: CurvePoint, hopfs: Sequence[SpecialPoint]) -> str:
        before, last = node.solution
        if not self.range.low < last.value < self.range.high:
            return _EDGE
        if last.amplitude < min(_SMALL, before.amplitude):
            return self._shrunk(before, last, hopfs)
        if last.orbit.period > _LONGEST_PERIOD * self.cycles[0].period:
            return self._stops(last, f"the period has grown {_LONGEST_PERIOD}-fold, as near a saddle")
        if len(self.cycles) > _MOST_ORBITS:
            return self._stops(last, f"it has not ended after {_MOST_ORBITS} orbits")
        return self._spent(last)

    def _shrunk(self, before: SizedOrbit, last: SizedOrbit, hopfs: Sequence[SpecialPoint]) -> str:
        """End in the Hopf point of this period, if one lies where the squared amplitude extrapolates to 0."""
        rest = (last.value - before.value) * last.amplitude**2 / (before.amplitude**2 - last.amplitude**2)
        end, reach = last.value + rest, abs(rest) + 1e-3 * self.range.size(last.value)
        for hopf in sorted(hopfs, key=lambda hopf: abs(hopf.parameters[0] - end)):
            alike = abs(hopf.frequency * last.orbit.period / (2 * math.pi) - 1) < 0.05
            if alike and abs(hopf.parameters[0] - end) < reach:
                self.joins = hopf
                self.cycles.append(_at_rest(hopf))
                return f"ends in the Hopf point at {self.range.name} = {hopf.parameters[0]:.6g}"
        return f"shrinks onto an equilibrium near {self.range.name} = {last.value:.6g}"

    def _record(self, new: SizedOrbit, previous: _Floquet | None) -> _Floquet | None:
        """Add a row, and any point since the last orbit whose multipliers were clear of the unit circle."""
        found, orbit = self._floquet(new), new.orbit
        clear = new.attracts or (np.abs(np.abs(orbit.multipliers) - 1) > 2 * orbit.floquet.errors).all()
        if previous is not None and clear and found.outside != previous.outside:
            self._add_point(previous, found)
        stable = True if new.attracts else orbit.stable
        if previous is None and not clear and self.hopf.direction:  # so small that the Hopf point decides
            stable = self.hopf.changes_stability and self.hopf.direction == "supercritical"
        if any(multiplier > 1 for multiplier in found.invaders.values()):
            stable = False
        elif stable and np.isnan(list(found.invaders.values())).any():
            stable = None
        largest = _UNKNOWN if new.attracts and stable else found.multipliers[0]
        self.cycles.append(
            CycleRow(new.value, orbit.period, stable, largest, orbit.min, orbit.max, orbit.mean)
        )
        return found if clear else previous

    def _floquet(self, own: SizedOrbit) -> _Floquet:
        """An orbit on which a run settled has no multipliers. One in the range that allows that stands in."""
        pairs = [(ATTRACTS / 2 + 0j, ATTRACTS / 2)]
        if not own.attracts:
            pairs = list(zip(own.orbit.multipliers, own.orbit.floquet.errors, strict=True))
        invaders = invader_multipliers(self._equilibrium, own.orbit)
        pairs += [(value.conjugate(), error) for value, error in pairs if value.imag > 0]
        pairs += [(complex(value), error) for value, error in invaders.values() if not math.isnan(value)]
        values, errors = map(np.array, zip(*sorted(pairs, key=lambda pair: -abs(pair[0])), strict=True))
        return _Floquet(own, values, errors, {name: value for name, (value, _) in invaders.items()})

    def _add_point(self, start: _Floquet, end: _Floquet) -> None:
        """Record where a multiplier passes the unit circle between two orbits."""
        rank = min(start.outside, end.outside)
        first, last = self._narrowed(start, end, rank)
        best = min(
            (own for own in (first, last) if rank < len(own.errors)), key=lambda own: abs(own.excess(rank))
        )
        if (
            abs(best.excess(rank)) > 0.2 and rank
        ):  # it may only have entered or left the few that are computed
            self.notes.append(
                f"Branch {self.number}, {self.range.name} = {best.cycle.value:.6g}: the number of unstable "
                "multipliers changes, but none was found on the unit circle."
            )
            return
        share = first.excess(rank) / (first.excess(rank) - last.excess(rank))
        value = first.cycle.value + share * (last.cycle.value - first.cycle.value)
        multiplier, orbit = best.multipliers[rank], best.cycle.orbit
        kind = "torus" if multiplier.imag else "period-doubling" if multiplier.real < 0 else "cycle-fold"
        accuracy = _accuracy(value, best, (start, end), rank)
        special = SpecialPoint(kind, self.number, np.array([value]), orbit.mean, accuracy)
        special.frequency = 2 * math.pi / orbit.period
        for name in (name for name, own in best.invaders.items() if own == multiplier):
            special.kind, special.note = "transcritical", f"{name} starts or ceases to invade the cycle"
        self.points.append(special)
        self.cycles.append(CycleRow(value, orbit.period, None, multiplier, orbit.min, orbit.max, orbit.mean))

    def _narrowed(self, first: _Floquet, last: _Floquet, rank: int) -> tuple[_Floquet, _Floquet]:
        """A narrower bracket, by the rule of false position."""
        with suppress(InputError, NumericalError):  # the point is then reported as not converged
            for _ in range(5):
                share = np.clip(last.excess(rank) / (last.excess(rank) - first.excess(rank)), 0.05, 0.95)
                origin, y = self._curve.node(first.cycle, last.cycle), last.cycle.y
                middle = self._floquet(self._curve.orbit_at(origin, y + share * (first.cycle.y - y)))
                first, last = (
                    (first, middle) if middle.excess(rank) * last.excess(rank) > 0 else (middle, last)
                )
                if abs(middle.excess(rank)) < _ON_CIRCLE:
                    break
        return first, last


def _accuracy(value: float, best: _Floquet, ends: Sequence[_Floquet], rank: int) -> ErrorEstimate:
    """What the nearest orbit's test function lacks of 0, and its error, times the parameter's slope by it."""
    own, excess, noise = best.cycle, abs(best.excess(rank)), best.errors[rank] / abs(best.multipliers[rank])
    # No search comes nearer than the multiplier is known. That is worst at a fold, where it meets the trivial one.
    converged = excess < _ON_CIRCLE + min(noise, 10 * _ON_CIRCLE)
    # The steeper of the secants to either side, since at a fold that from end to end may be level.
    slopes = [
        abs((end.cycle.value - own.value) / (end.excess(rank) - best.excess(rank)))
        for end in ends
        if end.excess(rank) != best.excess(rank)
    ]
    error = abs(value - own.value) + max(slopes) * (excess + noise) + own.orbit.error * abs(value)
    if not converged:
        error = max(error, *(abs(value - end.cycle.value) for end in ends))
    return ErrorEstimate(converged, np.array([error]))


def _at_rest(hopf: SpecialPoint) -> CycleRow:
    period = 2 * math.pi / hopf.frequency
    return CycleRow(hopf.parameters[0], period, None, _UNKNOWN, hopf.values, hopf.values, hopf.values)
