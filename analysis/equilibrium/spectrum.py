"""The rightmost eigenvalues of an equilibrium, with none missed to the right of a stated line.

A mesh proposes eigenvalues and Newton's method on Δ confirms them. The argument principle then says whether
any is missing, in a box that reaches up to the frequency beyond which feedback is too weak to sustain one.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array
from ...simulate.life.lifecycle import EndlessLife
from .characteristic import Characteristic
from .horizon import Horizon, corner
from .mesh import mesh_eigenvalues
from .point import Point
from .transfer import Complex
from .zeros import Box, Zeros

COUNT = 6
_MOST_ZEROS = 150
_LARGEST_MESH = 330
# The segments that Δ may have: for eigenvalues that are nice to have, for the leading few, and for a verdict.
_CHEAP, _FAIR, _UTMOST = 120, 500, 2500


class Spectrum(NamedTuple):
    eigenvalues: Complex  # rightmost first, one of each conjugate pair, repeated if multiple
    errors: Array
    line: float  # those to the right of Re λ = line are listed
    complete: bool  # the argument principle confirms that none is missing there
    caveat: str = ""  # why not, or why the linearisation does not hold

    @property
    def stable(self) -> bool | None:
        if (self.eigenvalues.real > self.errors).any():
            return False
        sure = self.complete and self.line < 0 and (self.eigenvalues.real < -self.errors).all()
        return True if sure else None


def spectrum(point: Point, *, count: int = COUNT, right_of: float | None = None) -> Spectrum:
    """All eigenvalues right of a line. That is `right_of`, or else takes in up to about `count` of them."""
    if reason := corner(point):
        return _unknown(reason)
    search = _Search(point, count)
    if right_of is None:
        found = search.with_own_line(count)
    else:
        found = search.right_of(max(right_of, 0.95 * search.horizon.abscissa), _UTMOST, insist=True)
    return found or _unknown("Sums over a life do not converge anywhere left of the imaginary axis.")


def _unknown(reason: str) -> Spectrum:
    return Spectrum(np.zeros(0, dtype=np.complex128), np.zeros(0), math.nan, False, reason)


class _Search:
    def __init__(self, point: Point, count: int) -> None:
        self.point, self.horizon, self.plain = point, Horizon(point), Characteristic(point, 0.0)
        variables = sum(part.response.linear.at_birth[:, :, 0].size for part in self.plain.parts)
        self.most_nodes = max(6, _LARGEST_MESH // max(1, variables))
        self.nodes = min(24 + 2 * count, self.most_nodes)
        self.guesses = self._confirmed(self._proposals(), count + 2)

    def _confirmed(self, guesses: list[complex], count: int) -> list[complex]:
        """The guesses, with the first `count` replaced by the zeros to which they lead, if any."""
        leading = [z for z in guesses[:count] if z.real > 0.7 * self.horizon.abscissa]
        if not leading:
            return guesses
        left = max(0.75 * self.horizon.abscissa, 1.5 * min(leading[-1].real, 0) - self.horizon.slow_rate)
        until = self.horizon.ages(left, 1e-5)
        reach = min(
            1.5 * max(map(abs, leading)) + self.horizon.slow_rate,
            7 * _FAIR / (self.horizon.span(until) or 1e-300),
        )
        try:
            delta = Characteristic(self.point, reach / 2, left, until=until, tolerance=1e-9)
        except EndlessLife:
            return guesses
        zeros = Zeros(delta, self.horizon.slow_rate, 0.0)
        zeros.chase(leading, Box(left, reach, 0, reach))
        rest = [
            z for z in guesses[len(leading) :] if all(abs(z - old) > 0.02 * abs(z) for old in zeros.found)
        ]
        lowest = min((z.real for z in zeros.found), default=math.inf)
        untested = [*(z for z in leading if abs(z) > 0.9 * reach), *(z for z in rest if z.real < lowest)]
        return sorted([*zeros.found, *untested], key=lambda z: -z.real)

    def with_own_line(self, count: int) -> Spectrum | None:
        """Each eigenvalue further left costs more, so the line retreats until the box is affordable."""
        floor, found = 0.6 * self.horizon.abscissa, None
        plans = [(count, _CHEAP), (3, _CHEAP), (2, _FAIR), (1, _FAIR)]
        tries = [(self._line(min(count, wanted), floor), budget) for wanted, budget in plans]
        if count > 1 and math.isfinite(floor) and sum(z.real > floor for z in self.guesses) < count:
            tries.insert(0, (floor, _CHEAP))
        for line, budget in dict.fromkeys(tries):
            if (found := self.right_of(line, budget)) is not None:
                break
        if found is None:
            return self._costly(line, count)
        # If nothing lies to its right, the line goes on towards the rightmost eigenvalue.
        for _ in range(4 if count > 1 else 0):
            if len(found.eigenvalues) or found.line <= 0.88 * self.horizon.abscissa:
                break
            line = max(0.88 * self.horizon.abscissa, 1.6 * found.line - self.horizon.slow_rate)
            if (deeper := self.right_of(line, _FAIR)) is None:
                break
            found = deeper
        return found

    def _costly(self, line: float, count: int) -> Spectrum | None:
        """The best that can be said when no box that crosses the imaginary axis is cheap."""
        growing = [z.real for z in self.guesses if z.real > 0]
        # The instability is plain, and its fastest modes are what matters. An epidemic's need many segments.
        for wanted in dict.fromkeys((min(count, len(growing)), 1) if growing else ()):
            right = (growing[wanted - 1] + [*growing, 0.0][wanted]) / 2
            budget = 6 * _UTMOST if right > 20 * self.horizon.slow_rate else _FAIR
            if (found := self.right_of(right, budget)) is not None and len(found.eigenvalues):
                return found
        if growing and (found := self.right_of(0.05 * line, _CHEAP, insist=True)) and found.stable is False:
            return found
        return self.right_of(line, _UTMOST) or self.right_of(0.05 * line, _UTMOST, insist=True)

    def _proposals(self) -> list[complex]:
        """The mesh's eigenvalues, rightmost first, without the fastest, which it has made up."""
        ages = self.horizon.ages(0.0, 10 ** (-self.nodes / 8))
        until = [ages[part.response.block.index] for part in self.plain.parts]
        try:
            values = mesh_eigenvalues(self.plain, self.nodes, until)
        except np.linalg.LinAlgError:
            return []
        resolved = np.abs(values.imag) < self.nodes**2 * self.horizon.slow_rate
        return sorted(map(complex, values[resolved & (values.imag >= 0)]), key=lambda z: -z.real)

    def _line(self, count: int, floor: float) -> float:
        """A line left of the imaginary axis, in the last clear gap among the first `count` + 1 guesses."""
        slow_rate = self.horizon.slow_rate
        parts = [z.real for z in self.guesses if z.real > floor]
        if not parts and math.isfinite(floor):
            return floor
        parts.append(max(floor, 1.6 * min([*parts, 0.0]) - 2 * slow_rate))
        gaps = [(min(high, 0.0), low) for high, low in pairwise(parts)]
        for high, low in [*gaps[:count][::-1], *gaps[count:]]:
            if high - low > 0.025 * abs(low) + 1e-4 * slow_rate:
                return max((high + low) / 2, 1.15 * high - 0.3 * slow_rate)
        return parts[-1]

    def right_of(self, line: float, budget: int, insist: bool = False) -> Spectrum | None:
        """The spectrum right of the line. Unless we `insist`, None if the budget cannot give it whole."""
        wanted = [z for z in self.guesses if z.real > line]
        try:
            delta, top, bounded = self._enclosure(line, max(map(abs, wanted), default=0.0), budget, insist)
        except EndlessLife:
            return None
        if not bounded and not insist:
            return None
        zeros, box = (
            Zeros(delta, self.horizon.slow_rate, self.horizon.delay(line)),
            Box(line, 1.03 * top, 0, top),
        )
        zeros.chase(wanted, box)
        for _ in range(3):
            if (missing := zeros.missing(box)) is not None:
                break
            box = box._replace(left=0.98 * box.left)  # a zero lies on the edge
        lacking = math.inf if missing is None else abs(missing[0])
        if lacking > {_CHEAP: 10, _FAIR: 16}.get(budget, 2 * _MOST_ZEROS) and not insist:
            return None
        counted = not lacking or self._fill(zeros, box, lacking)
        caveat = "" if counted else "The argument principle could not confirm that no eigenvalue is missing."
        if not bounded:
            caveat = f"Feedback is still strong at the frequency {top:.3g}, where the search ended."
        if caveat and not insist:
            return None
        return Spectrum(*_refine(self.point, zeros, box), box.left, not caveat, caveat)

    def _fill(self, zeros: Zeros, box: Box, lacking: float) -> bool:
        """Find the missing zeros: along the edge, on a finer mesh, and by halving the box."""
        before = len(zeros.found)
        zeros.chase(zeros.hints, box)
        if lacking > 2 * (len(zeros.found) - before + 1) and self.nodes < self.most_nodes:
            self.nodes = min(2 * self.nodes, self.most_nodes)
            finer = filter(box.holds, self._proposals())
            zeros.chase([z for z in finer if all(abs(z - old) > 1e-3 * abs(z) for old in zeros.found)], box)
        return lacking <= 2 * _MOST_ZEROS and zeros.hunt(box)

    def _enclosure(
        self, line: float, fastest: float, budget: int, insist: bool
    ) -> tuple[Characteristic, float, bool]:
        """A Δ and a radius beyond which it has no zero right of the line, and whether one was found."""
        until = self.horizon.ages(line, 1e-6)
        limit = 7 * budget / (self.horizon.span(until) or 1e-300)
        top = min(limit, max(1.3 * fastest, self.horizon.frequency, 2 * abs(line)))
        least = 1.5
        while True:
            delta = Characteristic(self.point, top / 2, line, until=until, tolerance=1e-10)
            gain, needed = _loop_gain(delta, line, top)
            bounded = gain < 1 and max(needed, self.horizon.frequency) <= top
            hopeless = max(needed, self.horizon.frequency, top * gain / 2) > limit and not insist
            if bounded or hopeless or top >= limit:
                return delta, top, bounded
            top, least = min(limit, max(needed, top * min(4.0, max(least, gain)))), 1.25 * least


def _loop_gain(delta: Characteristic, line: float, top: float) -> tuple[float, float]:
    """The strongest delayed feedback around the box's far edges, and the radius that the rest needs.

    With Δ = Δ₀ - K, a zero needs the spectral radius of Δ₀⁻¹ K to reach 1, and K fades as |λ| grows.
    """
    immediate, count = delta.immediate(), delta.variables
    heights = 1 - 0.4 * np.linspace(0, 1, 17) ** 1.3  # uneven, so that no delay is in step with them
    rates = np.concatenate([line + 1j * top * heights, line + top * np.array([0.3 + 1j, 1 + 0.5j, 1])])
    prompt = rates[:, None, None] * delta.mass - immediate
    try:
        loop = np.linalg.solve(prompt, prompt - delta.at(rates)[:, 0])
        through_sums = np.linalg.solve(immediate[count:, count:], immediate[count:, :count])
        own = np.linalg.eigvals(immediate[:count, :count] - immediate[:count, count:] @ through_sums)
        gains = np.abs(np.linalg.eigvals(loop)).max(axis=1)
    except np.linalg.LinAlgError:
        return math.inf, top
    # A gain that swings may peak between the samples. One that falls steadily needs less of a margin.
    steady = (np.diff(gains[: len(heights)]) > 0).all()
    return float(gains.max()) / (0.96 if steady else 0.85), 1.5 * float(
        np.abs(own[own.real > line - np.abs(own.imag)]).max(initial=0)
    )


def _refine(point: Point, zeros: Zeros, box: Box) -> tuple[Complex, Array]:
    """The zeros in the box on two finer Δ. What is left between those is the estimate of the error."""
    inside = np.array([z for z in zeros.found if box.holds(z)], dtype=np.complex128)
    if not len(inside):
        return inside, np.zeros(0)
    reach, left = float(np.abs(inside).max()), float(inside.real.min())
    results = [inside]
    for factor, tolerance in ((1.0, 1e-12), (1.6, 1e-14)):
        try:
            delta = Characteristic(point, factor * reach, left, tolerance=tolerance)
        except NumericalError:
            delta = Characteristic(
                point, factor * reach, left, until=Horizon(point).ages(left, 1e-8 / factor**9)
            )
        results.append(_polished(Zeros(delta, zeros.slow_rate, zeros.delay), results[-1]))
    values, scale = results[-1], np.abs(inside) + zeros.slow_rate
    multiplicity = (values[:, None] == values).sum(axis=1)
    errors = 3 * np.abs(values - results[-2]) + scale * (1e-10 + 10 * point.error + point.roughness) ** (
        1 / multiplicity
    )
    order = np.argsort(-values.real, kind="stable")
    return values[order], errors[order]


def _polished(zeros: Zeros, rates: Complex) -> Complex:
    """Newton's method for all at once. A multiple zero moves to the mean of the zeros around it."""
    rates, scale = rates.copy(), np.abs(rates) + zeros.slow_rate
    simple = (rates[:, None] == rates).sum(axis=1) == 1
    for rate in np.unique(rates[~simple]):
        same = np.flatnonzero(rates == rate)
        around = zeros.cluster(complex(rate), 4e-4 * scale[same[0]])
        if len(around) == len(same):
            rates[same] = around
    for _ in range(6):
        slopes = zeros.delta.logarithm(rates[simple])[1]
        steps = np.divide(1, slopes, out=np.zeros_like(slopes), where=np.isfinite(slopes) & (slopes != 0))
        rates[simple] -= np.where(rates[simple].imag, steps, steps.real)
        if (np.abs(steps) < 1e-8 * scale[simple]).all():
            break
    return rates
