"""Selection on one trait over its whole range: the residents, the gradient, and where that changes sign."""

from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...base.progress import report
from ...model.definition import Array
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
        # Simulations and fresh searches are dear, so on a fine grid they take only every third point.
        self._stride = min(3, max(1, (points - 1) // 8))
        self._simulated_gap = (self._stride - 0.5) * (self.high - self.low) / (points - 1)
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
        coarse = {self.high, *self._grid[:: self._stride]}
        for x in sorted([self.own, *self._grid], key=lambda x: abs(x - self.own)):
            if not self._is_covered(x) and (x in coarse or not self.stretches):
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
        for edge, end, way in ((low_edge, stretch[0], -1), (high_edge, stretch[-1], 1)):
            if edge is None:
                continue
            fate = self.residents.beyond(edge)
            if fate.is_extinct and end.sign == way:
                self.losses.append(Loss(edge.last.traits, edge.kind))
            self._spread(fate.successor)

    def _stops(self, start: float, way: int) -> list[float]:
        """The grid's points that way, and then the end of the range or the next stretch."""
        others = [
            end.x - way * self._close for stretch in self.stretches for end in (stretch[0], stretch[-1])
        ]
        ahead = [x for x in others if (x - start) * way > -self._close]
        limit = min([*ahead, self.high if way > 0 else self.low], key=lambda x: x * way)
        inside = [x for x in self._grid[::way] if min((x - start) * way, (limit - x) * way) > self._close]
        return [*inside, limit] if (limit - start) * way > 0 else []

    def _walk(self, start: Sample, way: int) -> tuple[list[Sample], Edge | None]:
        """The further samples, and the edge if one ends them."""
        samples, stops = [start], self._stops(start.x, way)
        for stop in stops:
            self._visit()
            last = samples[-1]
            if last.resident.attractor and stop != stops[-1] and abs(stop - last.x) < self._simulated_gap:
                continue
            if (edge := self._advance(samples, stop)) is not None:
                # Two stretches that meet at an invasion overlap only to within the accuracy of its edge.
                return samples[1:], None if abs(samples[-1].x - stops[-1]) < 200 * self._close else edge
        return samples[1:], None

    def _advance(self, samples: list[Sample], stop: float) -> Edge | None:
        """Add a sample at the stop, or as near to it as there is a resident."""
        last = samples[-1].resident
        found = self.residents.reach(last, np.array([stop]))
        reached = found.last if isinstance(found, Edge) else found
        if reached is not last:
            if (sample := self._sample(reached, last)) is None:
                return self._collapse(samples, reached.traits)
            samples.append(sample)
        return found if isinstance(found, Edge) else None

    def _collapse(self, samples: list[Sample], lost: Array) -> Edge:
        """Close in on where the resident still has an equilibrium, but a run from there does not keep it."""
        for _ in range(4):
            last = samples[-1].resident
            middle = (last.traits + lost) / 2
            if (sample := self._sample(self.residents.near(last, middle), last)) is None:
                lost = middle
            else:
                samples.append(sample)
        return Edge(samples[-1].resident, "other", lost)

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
        from scipy.optimize import fminbound

        three = (left, middle, right)
        if any(sample.sign != middle.sign or sample.resident.attractor is not None for sample in three):
            return
        sizes = [abs(sample.gradient) for sample in three]
        if not middle.sign or sizes[1] >= min(sizes[0], sizes[2]) or 2 * sizes[1] > max(sizes):
            return
        known = list(three)
        with suppress(_Break):
            tolerance = 1e-3 * (right.x - left.x)
            fminbound(lambda x: middle.sign * self._at(x, known).gradient, left.x, right.x, xtol=tolerance)
        deepest = min(known, key=lambda sample: middle.sign * sample.gradient)
        if deepest.sign == -middle.sign:
            stretch.append(deepest)
            self._locate(stretch, left if deepest.x < middle.x else middle, deepest)
            self._locate(stretch, deepest, middle if deepest.x < middle.x else right)


class _Break(NumericalError):
    """The resident does not pass smoothly between two samples after all."""
