"""The curves in two parameters on which forced cycles bifurcate. Diagrams along lines give the starting points.

A curve's coordinates are the two parameters and, for a fold, the mean or amplitude that changes along the fold's
own branch. The corrector holds the one that changes fastest along the curve, and brings the test function to 0
with another, by the secant method. At a fold the third is found together with the orbit.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ....base.arrays import Array
from ....base.errors import InputError, NumericalError
from ....base.progress import report
from ....numerics.arclength import Curve, CurvePoint, StepControl, steps
from ....simulate.simulation import Samples
from ...orbit import extrapolated
from ..branch import SpecialPoint
from ..chart import chart_lines
from ..manifold import Window
from ..regions import CELLS, Region, Sample
from ..spectra import Stability
from .cycle_branch import EDGE
from .cycle_points import CyclePoint, JudgedOrbit, tolerance
from .rows import of_orbit
from .seasons import Seasons

_MOST_CURVES, _MOST_STEPS, _MOST_TRIES = 20, 100, 7
_FIRST = 2e-3  # of a coordinate's size: the first step of a curve, and of a secant
_SAME = 0.02  # of the ranges: a point so near to a curve of its kind lies on it


class _PointCurve(Curve):
    """The `solution` of a node is the orbit before it, its own, and its multiplier on the unit circle."""

    control = StepControl(first=0.08, shortest=4e-3, longest=0.25, cut=2.5, quadratic=False)

    def __init__(self, window: Window, point: CyclePoint) -> None:
        self.window, self.point, self.axes = window, point, point.curve.axes
        self.is_fold = point.kind == "cycle-fold"
        self.low = np.array([*(own.low for own in window.ranges), -np.inf])
        self.high = np.array([*(own.high for own in window.ranges), np.inf])
        self._slopes: dict[int, float] = {}  # of the test function, by each coordinate

    def coordinates(self, at: JudgedOrbit) -> Array:
        parameters = at.cycle.orbit.model.parameters
        return np.array(
            [*(parameters[name] for name in self.window.names), self.is_fold * at.cycle.y[self.point.along]]
        )

    def node(self, before: JudgedOrbit, at: JudgedOrbit, multiplier: complex) -> CurvePoint:
        y = self.coordinates(at)
        widths = [own.width(value) / 2 for own, value in zip(self.window.ranges, y, strict=False)]
        sizes, chord = (
            np.append(widths, self.axes.sizes(at.cycle.y)[self.point.along]),
            y - self.coordinates(before),
        )
        tangent = chord / (np.linalg.norm(chord / sizes) or 1)
        return CurvePoint(y, tangent, sizes, solution=(before, at, multiplier))

    def prepare(self, node: CurvePoint) -> None:
        self._origin = node

    def growth(self, here: CurvePoint, there: CurvePoint, length: float) -> float:
        turn = np.linalg.norm(there.tangent / there.sizes - here.tangent / here.sizes)
        return float(np.clip(0.2 / (turn + 1e-9), 0.5, 1.8))

    def correct(self, y: Array, normal: Array) -> CurvePoint:
        origin, y = self._origin, y.copy()
        reach, speeds = origin.distance(y), np.abs(normal * origin.sizes)
        held = int(np.argmax(speeds))
        axis = 1 - held if held < 2 else int(np.argmin(speeds[:2]))
        varied = axis if not self.is_fold else 2 if held < 2 else 1 - axis
        before, last, _ = origin.solution
        start, tried = y.copy(), list[tuple[float, float]]()
        factor = reach / origin.distance(self.coordinates(before)) if before is not last else 0.0
        pair = (before, last)
        for _ in range(_MOST_TRIES):
            at = self._orbit(y, axis, pair, factor)
            value, error, multiplier = self._test(at, origin.solution[2])
            if abs(value) < tolerance(self.point.curve) + min(error / 3, 1e-3):
                if origin._replace(y=start).distance(self.coordinates(at)) > max(reach, 10 * _FIRST):
                    break
                return self.node(last, at, multiplier)
            if tried and value != tried[-1][1]:
                self._slopes[varied] = (value - tried[-1][1]) / (y[varied] - tried[-1][0])
            tried.append((y[varied], value))
            y[axis] = self.coordinates(at)[axis]
            step = -value / self._slopes[varied] if varied in self._slopes else _FIRST * origin.sizes[varied]
            y[varied] += np.clip(
                step, *(side * max(reach, 10 * _FIRST) * origin.sizes[varied] for side in (-1, 1))
            )
            pair, factor = (at, at), 0.0
        raise NumericalError("no further point is found")

    def _orbit(
        self, y: Array, axis: int, pair: tuple[JudgedOrbit, JudgedOrbit], factor: float
    ) -> JudgedOrbit:
        """At y, but for a fold with one parameter free."""
        before, last = (own.cycle.orbit for own in pair)
        other, ranges = 1 - axis, self.window.ranges
        model = replace(self.point.curve.solver, range=ranges[other]).model_at(y[other])
        solver = replace(self.point.curve.solver, model=model, range=ranges[axis])

        def condition(samples: Samples, value: float, period: float) -> float:
            return float(self.axes(samples, value, period)[self.point.along] / y[2] - 1)

        try:
            model = solver.model_at(y[axis])
            state, period = solver.retimed(
                extrapolated(before, last, factor) if factor else last.state, last, model
            )
            orbit = solver.converge(model, state, period, condition if self.is_fold else None)
            return JudgedOrbit(self.axes.placed(orbit), self.axes.community, pair[1])
        except InputError as error:
            raise NumericalError(str(error)) from None

    def _test(self, at: JudgedOrbit, near: complex) -> tuple[float, float, complex]:
        if self.point.invader:
            return (*at.excess(self.point.invader), near)
        rank = int(np.argmin(np.abs(at.multipliers - near)))
        multiplier = complex(at.multipliers[rank])
        if bool(multiplier.imag) != bool(near.imag) or abs(multiplier - near) > 1:
            raise NumericalError("its multiplier meets another")
        return (*at.excess(rank), multiplier)


class PointBranch:
    """A curve of one kind of point, followed to both its ends."""

    def __init__(self, number: int, window: Window, point: CyclePoint, species: str) -> None:
        self.number, self.kind, self.species, self._window = number, point.kind, species, window
        self.invader, self._axes = point.invader.name if point.invader else "", point.curve.axes
        curve = _PointCurve(window, point)
        start = curve.node(point.at, point.at, point.multiplier)
        across = 1 - window.names.index(point.curve.range.name)
        inwards = math.copysign(1, window.ranges[across].at(0.5) - start.y[across])
        curve.prepare(start)
        beside = curve.pinned(start.y, across, start.y[across] + inwards * _FIRST * start.sizes[across])
        onward, last = self._follow(curve, beside, start)
        back, first = [start], last
        if not last.startswith("closes"):
            back, first = self._follow(
                curve, curve.node(beside.solution[1], point.at, point.multiplier), None
            )
        self._nodes, self._ends = [*back[::-1], *onward], [first, last]

    def endings(self) -> list[str]:
        return self._ends

    def table(self) -> list[dict[str, float]]:
        orbits = (node.solution[1].cycle.orbit for node in self._nodes)
        return [
            of_orbit(orbit, math.nan).mean | dict(zip(self._window.names, node.y, strict=False))
            for node, orbit in zip(self._nodes, orbits, strict=True)
        ]

    def outline(self) -> Array:
        """Points [point, axis] as shares of the ranges, less than a cell apart."""
        corners = self._window.shares(np.array([node.y[:2] for node in self._nodes]))
        return np.vstack([np.linspace(*ends, CELLS // 2) for ends in pairwise(corners)])

    def holds(self, point: CyclePoint) -> bool:
        axes, parameters = point.curve.axes, point.at.cycle.orbit.model.parameters
        ours = (self.kind, self.invader, self._axes.community.absent, self._axes.doublings)
        if ours != (
            point.kind,
            point.invader.name if point.invader else "",
            axes.community.absent,
            axes.doublings,
        ):
            return False
        place = self._window.shares(np.array([[parameters[name] for name in self._window.names]]))
        return bool(np.linalg.norm(self.outline() - place, axis=1).min() < _SAME)

    def _follow(
        self, curve: _PointCurve, first: CurvePoint, home: CurvePoint | None
    ) -> tuple[list[CurvePoint], str]:
        nodes, reason = [first], f"it has not ended after {_MOST_STEPS} steps"
        try:
            for node, bound in steps(curve, first):
                nodes += [node] * (node is not nodes[-1])
                if bound is not None:
                    return nodes, EDGE
                if home and len(nodes) > 5 and node.distance(home.y) < node.distance(nodes[-2].y):
                    return [*nodes, home], "closes on itself"
                if len(nodes) > _MOST_STEPS:
                    break
        except NumericalError as error:
            reason = str(error).rpartition(": ")[2].rstrip(".")
        where = ", ".join(
            f"{name} = {x:.6g}" for name, x in zip(self._window.names, nodes[-1].y, strict=False)
        )
        return nodes, f"stops at {where}: {reason}"


class SeasonChart:
    """Doubled cycles get so many nominal `seconds` in all."""

    def __init__(self, window: Window, stability: bool, seconds: float) -> None:
        self.window, self._stability, self._seconds = window, stability, seconds
        self.branches: list[PointBranch] = []
        self.points: list[SpecialPoint] = []
        self.notes: list[str] = []
        # The parameter that is held, its value, the diagram.
        self._slices: list[tuple[int, float, Seasons]] = []

    def explore(self) -> None:
        lines = list(chart_lines(self.window))
        for number, (axis, value) in enumerate(lines):
            report("Following bifurcation curves", number / len(lines))
            diagram = self._slice(axis, value, self._seconds / len(lines))
            for point in diagram.points:
                if len(self.branches) < _MOST_CURVES and not any(
                    branch.holds(point) for branch in self.branches
                ):
                    self._follow(point, diagram.branches[point.branch - 1].species)
        report("Following bifurcation curves", 1)
        if not any(diagram.branches for *_, diagram in self._slices):
            self._slices[0][2].require_branches()

    def outlines(self) -> list[Array]:
        return [branch.outline() for branch in self.branches]

    def region(self, depth: Array) -> Region:
        """At the deepest cell that lies on a line. A region that none crosses gets a line of its own."""
        best = np.unravel_index(np.argmax(depth), depth.shape)
        profiles = [
            depth.take(min(int(self.window.ranges[axis].share(value) * CELLS), CELLS - 1), axis)
            for axis, value, _ in self._slices
        ]
        chosen = int(np.argmax([profile.max() for profile in profiles]))
        if profiles[chosen].max() < 0.3 * depth.max():
            self._slice(
                0, float(self.window.ranges[0].at((best[0] + 0.5) / CELLS)), self._seconds / len(profiles)
            )
            profiles, chosen = [*profiles, depth[best[0]]], len(profiles)
        axis, value, diagram = self._slices[chosen]
        other = float(diagram.range.at((np.argmax(profiles[chosen]) + 0.5) / CELLS))
        samples = [_sample(own, diagram) for own in diagram.cycles_at(other)]
        return Region(np.array([value, other][:: 1 - 2 * axis]), samples, "cycle")

    def _slice(self, axis: int, value: float, seconds: float) -> Seasons:
        held = self.window.ranges[axis]
        diagram = Seasons(
            self.window.model.set({held.name: value}), self.window.ranges[1 - axis], self._stability
        )
        diagram.explore((0.5,))
        diagram.double(seconds)
        self._slices.append((axis, value, diagram))
        notes = [*diagram.notes, *(note for branch in diagram.branches for note in branch.notes)]
        self.notes += [f"Along {held.name} = {value:.6g}: {note}" for note in notes]
        return diagram

    def _follow(self, point: CyclePoint, species: str) -> None:
        try:
            self.branches.append(PointBranch(len(self.branches) + 1, self.window, point, species))
        except NumericalError as error:
            parameters = point.at.cycle.orbit.model.parameters
            where = ", ".join(f"{name} = {parameters[name]:.6g}" for name in self.window.names)
            self.notes.append(
                f"The {point.kind} point at {where} could not be followed: {str(error).rstrip('.')}."
            )


def _sample(own: JudgedOrbit, diagram: Seasons) -> Sample:
    row, largest = of_orbit(own.cycle.orbit, math.nan), own.largest
    words = own.community.words(diagram.problem) + (
        f", {len(row.strobes)} periods" if len(row.strobes) > 1 else ""
    )
    rate = np.log(largest + 1e-300) / row.period
    return Sample(words, row.mean, Stability(own.stable, rightmost=complex(rate)), row.period, row.strobes[0])
