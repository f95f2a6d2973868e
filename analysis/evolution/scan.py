"""Selection on one trait over its whole range: the residents, the gradient, and where that changes sign."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...base.progress import report
from ...model.definition import Array
from .fitness import Fitness, accuracy_at
from .residents import BranchEnd, Resident

_TASK = "Following the resident"


class Selection(NamedTuple):
    """The selection gradient at one resident."""

    resident: Resident
    gradient: float
    error: float

    @property
    def x(self) -> float:
        return float(self.resident.traits[0])

    @property
    def sign(self) -> int:
        return int(np.sign(self.gradient)) if abs(self.gradient) > self.error else 0


class Extinction(NamedTuple):
    """Past these traits the population cannot persist, and selection drives it there."""

    traits: Array
    kind: str  # as of an `BranchEnd`


class Scan:
    """A stretch is a list of samples, ascending, between which the resident changes without a break."""

    def __init__(self, fitness: Fitness, points: int) -> None:
        self.fitness, self.residents = fitness, fitness.residents
        self.low, self.high, self.own = (
            float(x[0]) for x in (self.residents.low, self.residents.high, self.residents.own)
        )
        self._grid = np.linspace(self.low, self.high, points)
        self._close = 1e-6 * (self.high - self.low)  # ten times the accuracy of the end of a branch
        # Simulations and fresh searches are dear, so on a fine grid they take only every third point.
        self._thinning = min(3, max(1, (points - 1) // 8))
        self._simulated_gap = (self._thinning - 0.5) * (self.high - self.low) / (points - 1)
        self.stretches: list[list[Selection]] = []
        self.extinctions: list[Extinction] = []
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
    def samples(self) -> list[Selection]:
        return [sample for stretch in self.stretches for sample in stretch]

    @property
    def visited(self) -> list[Resident]:
        return [sample.resident for sample in self.samples]

    def _explore(self) -> None:
        """From the model's own value outwards, and then from wherever that has not reached."""
        self._follow(self.residents.by_running(self.residents.own))
        coarse = {self.high, *self._grid[:: self._thinning]}
        for x in sorted([self.own, *self._grid], key=lambda x: abs(x - self.own)):
            if not self._is_covered(x) and (x in coarse or not self.stretches):
                self._follow(self.residents.by_survey(np.array([x])))
                self._visit()

    def _is_covered(self, x: float) -> bool:
        return any(
            stretch[0].x - self._close <= x <= stretch[-1].x + self._close for stretch in self.stretches
        )

    def _visit(self) -> None:
        self._visits += 1
        report(_TASK, min(0.99, self._visits / (len(self._grid) + 5)))

    def _sample(self, resident: Resident | None, neighbour: Resident | None = None) -> Selection | None:
        if resident is None or (tested := self.residents.tested(resident, neighbour)) is None:
            return None
        gradient, error = self.fitness.gradient(tested)
        return Selection(tested, float(gradient[0]), float(error[0]))

    def _follow(self, resident: Resident | None) -> None:
        if (
            resident is None
            or not self.low <= resident.traits[0] <= self.high
            or self._is_covered(resident.traits[0])
        ):
            return
        if (first := self._sample(resident)) is None:
            return
        (left, lower), (right, upper) = self._march(first, -1), self._march(first, 1)
        stretch = [*left[::-1], first, *right]
        self.stretches.append(stretch)
        for ending, end, way in ((lower, stretch[0], -1), (upper, stretch[-1], 1)):
            if ending is None:
                continue
            succession = self.residents.beyond(ending)
            if succession.is_extinct and end.sign == way:
                self.extinctions.append(Extinction(ending.last.traits, ending.kind))
            self._follow(succession.successor)

    def _stops(self, start: float, way: int) -> list[float]:
        """The grid's points that way, and then the end of the range or the next stretch."""
        others = [
            end.x - way * self._close for stretch in self.stretches for end in (stretch[0], stretch[-1])
        ]
        ahead = [x for x in others if (x - start) * way > -self._close]
        limit = min([*ahead, self.high if way > 0 else self.low], key=lambda x: x * way)
        inside = [x for x in self._grid[::way] if min((x - start) * way, (limit - x) * way) > self._close]
        return [*inside, limit] if (limit - start) * way > 0 else []

    def _march(self, start: Selection, way: int) -> tuple[list[Selection], BranchEnd | None]:
        """The further samples, and the end if one ends them."""
        samples, stops = [start], self._stops(start.x, way)
        for stop in stops:
            self._visit()
            last = samples[-1]
            if last.resident.attractor and stop != stops[-1] and abs(stop - last.x) < self._simulated_gap:
                continue
            if (ending := self._advance(samples, stop)) is not None:
                # Two stretches that meet at an invasion overlap only to within the accuracy of its end.
                return samples[1:], None if abs(samples[-1].x - stops[-1]) < 200 * self._close else ending
        return samples[1:], None

    def _advance(self, samples: list[Selection], stop: float) -> BranchEnd | None:
        """Add a sample at the stop, or as near to it as there is a resident."""
        last = samples[-1].resident
        found = self.residents.reach(last, np.array([stop]))
        reached = found.last if isinstance(found, BranchEnd) else found
        if reached is not last:
            if (sample := self._sample(reached, last)) is None:
                return self._bisect_collapse(samples, reached.traits)
            samples.append(sample)
        return found if isinstance(found, BranchEnd) else None

    def _bisect_collapse(self, samples: list[Selection], lost: Array) -> BranchEnd:
        """Close in on where the resident still has an equilibrium, but a run from there does not keep it."""
        for _ in range(4):
            last = samples[-1].resident
            middle = (last.traits + lost) / 2
            if (sample := self._sample(self.residents.near(last, middle), last)) is None:
                lost = middle
            else:
                samples.append(sample)
        return BranchEnd(samples[-1].resident, "other", lost)

    def _find_singular(self, stretch: list[Selection]) -> None:
        for left, right in pairwise([sample for sample in stretch if sample.sign]):
            if left.sign != right.sign:
                between = [sample for sample in stretch if left.x < sample.x < right.x]
                if len(between) > 1 and left.resident.attractor is None:
                    continue  # a plateau, and no single strategy
                self._locate(stretch, left, right)
        for left, middle, right in zip(stretch[:-2], stretch[1:-1], stretch[2:], strict=True):
            self._search_minimum(stretch, left, middle, right)
        self.singular.sort(key=lambda resident: float(resident.traits[0]))

    def _at(self, x: float, known: list[Selection]) -> Selection:
        """A new sample, which is also added to those known."""
        nearest = min(known, key=lambda sample: abs(sample.x - x))
        if nearest.x == x:
            return nearest
        found = self.residents.reach(nearest.resident, np.array([x]))
        if isinstance(found, BranchEnd) or (sample := self._sample(found, nearest.resident)) is None:
            raise _Discontinuity
        known.append(sample)
        return sample

    def _locate(self, stretch: list[Selection], left: Selection, right: Selection) -> None:
        from scipy.optimize import brentq

        known, width = (
            [left, right],
            accuracy_at(left.resident, right.resident).location * (self.high - self.low),
        )
        try:
            x = brentq(lambda x: self._at(x, known).gradient, left.x, right.x, xtol=width)
            root = self._at(x if abs(x) > width else 0.0, known)
        except _Discontinuity:  # the report names it
            self.jumps.append((left.x + right.x) / 2)
            return
        # A corner of fitness, where the gradient jumps, is a strategy. A jump of the resident is none.
        other = min(
            (s for s in known if s.gradient * root.gradient < 0),
            key=lambda s: abs(s.x - root.x),
            default=root,
        )
        numbers = [self.residents.number(sample.resident) for sample in (root, other)]
        passes_zero = abs(root.gradient) <= 0.05 * min(abs(left.gradient), abs(right.gradient)) + root.error
        if not passes_zero and np.ptp(numbers) > 0.01 * max(numbers):
            self.jumps.append(root.x)
            return
        self.singular.append(root.resident)
        # A sample on the root itself makes way for it.
        stretch[:] = sorted(
            [s for s in stretch if abs(s.x - root.x) > 1e-3 * self._close] + [root._replace(gradient=0.0)],
            key=lambda s: s.x,
        )

    def _search_minimum(
        self, stretch: list[Selection], left: Selection, middle: Selection, right: Selection
    ) -> None:
        """Two strategies can lie between neighbouring samples, where the gradient dips towards 0."""
        from scipy.optimize import fminbound

        three = (left, middle, right)
        if any(sample.sign != middle.sign or sample.resident.attractor is not None for sample in three):
            return
        sizes = [abs(sample.gradient) for sample in three]
        # Only a clear minimum, at under half the larger neighbour, is worth the search.
        if not middle.sign or sizes[1] >= min(sizes[0], sizes[2]) or 2 * sizes[1] > max(sizes):
            return
        known = list(three)
        try:
            tolerance = 1e-3 * (right.x - left.x)  # only the sign of the minimum matters
            fminbound(lambda x: middle.sign * self._at(x, known).gradient, left.x, right.x, xtol=tolerance)
        except _Discontinuity:
            where = f"The resident changes abruptly between {left.x:.6g} and {right.x:.6g}."
            self.fitness.failures.setdefault("a pair of strategies may have been missed", where)
        deepest = min(known, key=lambda sample: middle.sign * sample.gradient)
        if deepest.sign == -middle.sign:
            stretch.append(deepest)
            self._locate(stretch, left if deepest.x < middle.x else middle, deepest)
            self._locate(stretch, deepest, middle if deepest.x < middle.x else right)


class _Discontinuity(NumericalError):
    """The resident does not pass smoothly between two samples after all."""
