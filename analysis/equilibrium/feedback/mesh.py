"""Where the segments of a life should end, so that each adds about the same error.

An error counts by the share of any sum that is still to come at that age. Thresholds and the kinks of the felt
sums are always ends. Between them the ends are spread by equidistribution (de Boor 1973).
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....base.arrays import Array
from .curve import COUNT, WEIGHTS, Curve, quadrature_error, tail
from .kernels import LifeKernels
from .march import Break, Plan

_ORDER = COUNT - 2  # the last coefficients fall with this power of a segment's length
_MARGIN = 8  # a new mesh is so much better than needed, and so serves nearby populations too
_TAIL = 1e-4  # the relative error allowed among the oldest, however few they are
_MOST = 60  # segments that a life may have beyond those that its thresholds and kinks need
# The upwind operator of a segment of length h has eigenvalues of its own, left of Re λ = -5.6 / h.
_SPURIOUS = 3.5
_BESIDE = 1e-5  # of a segment: a kink so near its end costs only the square of that


class Resolution(NamedTuple):
    tolerance: float  # for the last Legendre coefficients. Sums are some digits better.
    reach: float = 0.0  # of the frequencies that are to be resolved
    left: float = 0.0  # and the least growth rate

    def plan(self, breaks: list[Break]) -> Plan:
        longest = -_SPURIOUS / self.left if self.left else math.inf
        # Only an eigenvalue on the very line would feel the cut-off in full.
        return Plan(
            sorted(breaks, key=lambda own: own.age),
            (0.1 if self.left else 1e-6) * self.tolerance,
            self.left,
            longest,
        )


class Mesh:
    """A life's segments, judged. `shares` and `errors`, by segment, are those of the felt sums over it."""

    def __init__(
        self,
        kernels: LifeKernels,
        context: Array,
        life: Curve,
        resolution: Resolution,
        shares: Sequence[Array],
        errors: Sequence[Array],
    ) -> None:
        self._life, self._resolution, rows = life, resolution, kernels.rows
        self._ages, lengths = life.starts[0], life.lengths
        growth = np.exp(np.minimum(-resolution.left * life.nodes[0], 600))
        sizes = kernels.sizes(context, life.nodes) * lengths[:, None] * growth
        parts = np.vstack([sizes @ WEIGHTS, *(own * growth[:, COUNT // 2] for own in shares)])
        totals = parts.sum(axis=1, keepdims=True) + 1e-300
        self.importance = (np.cumsum(parts[:, ::-1], axis=1)[:, ::-1] / totals).max(axis=0)
        expectancy = self.importance @ lengths
        self.influence = self.importance * np.minimum(1, lengths / expectancy)  # of an error in a rate

        states, numbers = life.nodes[rows.states], life.nodes[rows.numbers]
        typical = np.abs(states).max(axis=2)
        typical += 0.1 * (typical @ (self.importance * lengths))[:, None] / expectancy
        for row in kernels.ranked - {0}:  # where growth fades, a small error in size is a large one in rank
            typical[row - 1] = 3 * np.ptp(life.nodes[row], axis=1) + 1e-7 * typical[row - 1]
        own = (tail(states) / (typical + 1e-300)).sum(axis=0) + tail(life.nodes[rows.log_survival])
        own += tail(numbers).sum(axis=0) / (np.abs(numbers).sum(axis=0).max(axis=1) + 1e-300)
        # The last coefficients of a wave exp(iωa) are about (ωh / 4)^p / p!, and mostly cancel in a sum.
        waves = 0.1 * (resolution.reach * lengths / 4) ** COUNT / math.factorial(COUNT)
        self._errors = (
            own * np.maximum(self.importance, resolution.tolerance / _TAIL) + waves * self.importance
        )
        self._errors += (quadrature_error(sizes) / totals[: len(sizes)]).max(axis=0) + sum(errors)
        self._falls = np.abs(life.ends - life.starts[:, :-1])[rows.log_survival]

    def add_felt(self, values: Array) -> None:
        """Judge also how well the segments hold felt sums [felt, segment, node], each of a size near 1."""
        # A threshold reads one place.
        weights = np.where(self._life.fired >= 0, 30 * self.importance, self.influence)
        self._errors += weights * tail(values).sum(axis=0)

    @property
    def error(self) -> float:
        return float(self._errors.max())

    def kinks(self, ages: Array) -> tuple[list[float], bool]:
        """Those of these kinks that need an end of their own, and whether each has one."""
        life, kept, fits = self._life, list[float](), True
        fixed = [0.0, *life.ends[0, life.fired >= 0]]
        for age in np.sort(ages).tolist():
            segment = min(int(life.ends[0].searchsorted(age)), len(life.fired) - 1)
            near = _BESIDE * life.lengths[max(segment - 1, 0) : segment + 2].max()
            near *= math.sqrt(1e6 * self._resolution.tolerance / (self.importance[segment] + 1e-300))
            if min(abs(age - other) for other in (*fixed, *kept[-1:])) > near:
                kept.append(age)
                fits &= bool(np.abs(self._ages - age).min() < 3 * near)
        return kept, fits

    def needs(self, tolerance: float) -> Array:
        """Into how many each segment should be cut. It may be a fraction."""
        lengths = self._life.lengths
        longest = np.max([np.roll(lengths, 1), lengths, np.roll(lengths, -1)], axis=0)
        accurate = (np.maximum(self._errors - 1e-13, 0) * _MARGIN / tolerance) ** (1 / _ORDER)
        stable = -1.1 * self._resolution.left * lengths / _SPURIOUS
        return np.asarray(
            np.max([np.minimum(accurate, 6), lengths / longest / 3, self._falls / 15, stable], axis=0)
        )

    @property
    def is_stable(self) -> bool:
        return bool(-self._resolution.left * self._life.lengths.max() < 1.2 * _SPURIOUS)

    def spread(self, kinks: list[float], tolerance: float) -> list[float]:
        """New ends, apart from thresholds and kinks."""
        life, needs = self._life, self.needs(tolerance)
        measure = np.cumsum([0, *(needs * min(1, _MOST / needs.sum()))])
        fixed = np.interp(
            sorted({0.0, *kinks, *life.ends[0, life.fired >= 0], self._ages[-1]}), self._ages, measure
        )
        levels = [np.linspace(a, b, math.ceil(b - a) + 1)[1:-1] for a, b in pairwise(fixed)]
        return [*np.interp(np.concatenate(levels), measure, self._ages), *self._ages[-1:][: life.faded]]

    def split(self) -> list[float]:
        """Further ends within the segments that fail. Unlike `spread`, this closes in on a singularity."""
        tolerance, needs = self._resolution.tolerance, self.needs(self._resolution.tolerance)
        failing = np.flatnonzero((self._errors > tolerance) | (needs > 1.5)).tolist()
        return [
            x
            for j in failing
            for x in np.linspace(self._ages[j], self._ages[j + 1], math.ceil(needs[j]) + 1)[1:-1]
        ]

    def is_full(self, ends: list[float]) -> bool:
        return len(ends) >= 0.9 * _MOST
