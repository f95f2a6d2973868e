"""Selection on one trait over its whole range: the residents, the gradient, and where that changes sign."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...model.errors import NumericalError
from ...model.progress import report
from .fitness import Fitness
from .residents import Edge, Resident

_TASK = "Following the resident"


class Sample(NamedTuple):
    resident: Resident
    gradient: float
    error: float

    @property
    def x(self) -> float:
        return float(self.resident.traits[0])

    @property
    def sign(self) -> int:
        return int(np.sign(self.gradient)) if abs(self.gradient) > self.error else 0


class Loss(NamedTuple):
    """Past these traits the population cannot persist, and selection drives it there."""

    traits: Array
    kind: str  # as of an `Edge`


class Landscape:
    """A stretch is a list of samples, ascending, between which the resident changes without a break."""

    def __init__(self, fitness: Fitness, points: int) -> None:
        self.fitness, self.residents = fitness, fitness.residents
        self.low, self.high, self.own = (
            float(x[0]) for x in (self.residents.low, self.residents.high, self.residents.own)
        )
        self._grid = np.linspace(self.low, self.high, points)
        self._close = 1e-6 * (self.high - self.low)
        # A simulated resident is dear, so on a fine grid only every third is examined.
        self._simulated_gap = (min(3, (points - 1) // 8) - 0.5) * (self.high - self.low) / (points - 1)
        self.stretches: list[list[Sample]] = []
        self.losses: list[Loss] = []
        self.singular: list[Resident] = []
        self.jumps: list[float] = []  # where the gradient changes sign without passing through 0
        self._visits = 0
        try:
            self._explore()
            self.stretches.sort(key=lambda stretch: stretch[0].x)
            for stretch in self.stretches:
                self._find_singular(stretch)
        finally:
            report(_TASK, 1)

    @property
    def samples(self) -> list[Sample]:
        return [sample for stretch in self.stretches for sample in stretch]

    def _explore(self) -> None:
        """From the model's own value outwards, and then from wherever that has not reached."""
        self._spread(self.residents.by_running(self.residents.own))
        for x in sorted([self.own, *self._grid], key=lambda x: abs(x - self.own)):
            if not self._is_covered(x):
                self._spread(self.residents.by_survey(np.array([x])))
                self._visit()

    def _is_covered(self, x: float) -> bool:
        return any(
            stretch[0].x - self._close <= x <= stretch[-1].x + self._close for stretch in self.stretches
        )

    def _visit(self) -> None:
        self._visits += 1
        report(_TASK, min(0.99, self._visits / (len(self._grid) + 5)))

    def _sample(self, resident: Resident | None, neighbour: Resident | None = None) -> Sample | None:
        if resident is None or (tested := self.residents.tested(resident, neighbour)) is None:
            return None
        gradient, error = self.fitness.gradient(tested)
        return Sample(tested, float(gradient[0]), float(error[0]))

    def _spread(self, resident: Resident | None) -> None:
        if (
            resident is None
            or not self.low <= (x := float(resident.traits[0])) <= self.high
            or self._is_covered(x)
        ):
            return
        if (first := self._sample(resident)) is None:
            return
        (left, low_edge), (right, high_edge) = self._walk(first, -1), self._walk(first, 1)
        stretch = [*left[::-1], first, *right]
        self.stretches.append(stretch)
        for edge, end in ((low_edge, stretch[0]), (high_edge, stretch[-1])):
            if edge is None:
                continue
            successor = self.residents.beyond(edge)
            if successor is None and end.sign == edge.direction[0]:
                self.losses.append(Loss(edge.last.traits, edge.kind))
            self._spread(successor)

    def _walk(self, start: Sample, way: int) -> tuple[list[Sample], Edge | None]:
        """Through the grid, up to the end of the range, another stretch, or an edge."""
        others = [end.x for stretch in self.stretches for end in (stretch[0], stretch[-1])]
        limit = min([x * way for x in (*others, self.low, self.high) if (x - start.x) * way >= 0])
        stops = [x for x in sorted(self._grid * way) if start.x * way + self._close < x < limit - self._close]
        samples = [start]
        for stop in [*stops, limit - self._close * (limit * way in others)]:
            if stop <= samples[-1].x * way:
                break
            last = samples[-1].resident
            if (
                last.attractor is not None
                and stop in stops
                and stop - samples[-1].x * way < self._simulated_gap
            ):
                self._visit()
                continue
            found = self.residents.reach(last, np.array([stop * way]))
            reached = found.last if isinstance(found, Edge) else found
            sample = None if reached is last else self._sample(reached, last)
            self._visit()
            if sample is not None:
                samples.append(sample)
            elif reached is not last:  # it has an equilibrium, but leaves it and dies out
                return samples[1:], Edge(last._replace(point=None), "other", np.array([way]))
            if isinstance(found, Edge):
                return samples[1:], None if abs(
                    reached.traits[0] * way - limit
                ) < 200 * self._close else found
        return samples[1:], None

    def _find_singular(self, stretch: list[Sample]) -> None:
        for left, right in pairwise([sample for sample in stretch if sample.sign]):
            if left.sign != right.sign:
                between = [sample for sample in stretch if left.x < sample.x < right.x]
                if len(between) > 1 and left.resident.attractor is None:
                    continue  # a plateau, and no single strategy
                self._locate(stretch, left, right)
        for left, middle, right in zip(stretch[:-2], stretch[1:-1], stretch[2:], strict=True):
            self._look_into_dip(stretch, left, middle, right)
        self.singular.sort(key=lambda resident: float(resident.traits[0]))

    def _at(self, x: float, known: list[Sample]) -> Sample:
        """A new sample, which is also added to those known."""
        nearest = min(known, key=lambda sample: abs(sample.x - x))
        if nearest.x == x:
            return nearest
        found = self.residents.reach(nearest.resident, np.array([x]))
        if isinstance(found, Edge) or (sample := self._sample(found, nearest.resident)) is None:
            raise _Break
        known.append(sample)
        return sample

    def _locate(self, stretch: list[Sample], left: Sample, right: Sample) -> None:
        from scipy.optimize import brentq

        is_exact = left.resident.attractor is None and right.resident.attractor is None
        known, width = [left, right], (1e-12 if is_exact else 1e-4) * (self.high - self.low)
        try:
            x = brentq(lambda x: self._at(x, known).gradient, left.x, right.x, xtol=width)
            root = self._at(x if abs(x) > width else 0.0, known)
        except _Break:
            self.jumps.append((left.x + right.x) / 2)
            return
        # A corner of fitness, where the gradient jumps, is a strategy. A jump of the resident is none.
        other = min(
            (s for s in known if s.gradient * root.gradient < 0),
            key=lambda s: abs(s.x - root.x),
            default=root,
        )
        numbers = [self.residents.number(sample.resident) for sample in (root, other)]
        if abs(root.gradient) > 0.05 * min(abs(left.gradient), abs(right.gradient)) + root.error and np.ptp(
            numbers
        ) > 0.01 * max(numbers):
            self.jumps.append(root.x)
            return
        self.singular.append(root.resident)
        stretch[:] = sorted(
            [s for s in stretch if abs(s.x - root.x) > 1e-3 * self._close] + [root._replace(gradient=0.0)],
            key=lambda s: s.x,
        )

    def _look_into_dip(self, stretch: list[Sample], left: Sample, middle: Sample, right: Sample) -> None:
        """Two strategies can lie between neighbouring samples, where the gradient dips towards 0."""
        from scipy.optimize import minimize_scalar

        three = (left, middle, right)
        if any(sample.sign != middle.sign or sample.resident.attractor is not None for sample in three):
            return
        sizes = [abs(sample.gradient) for sample in three]
        if not middle.sign or sizes[1] >= min(sizes[0], sizes[2]) or 2 * sizes[1] > max(sizes):
            return
        known = list(three)
        with suppress(_Break):
            bounds, options = (left.x, right.x), {"xatol": 1e-3 * (right.x - left.x)}
            minimize_scalar(
                lambda x: middle.sign * self._at(x, known).gradient, bounds=bounds, options=options
            )
        deepest = min(known, key=lambda sample: middle.sign * sample.gradient)
        if deepest.sign == -middle.sign:
            stretch.append(deepest)
            self._locate(stretch, left if deepest.x < middle.x else middle, deepest)
            self._locate(stretch, deepest, middle if deepest.x < middle.x else right)


class _Break(NumericalError):
    """The resident does not pass smoothly between two samples after all."""
