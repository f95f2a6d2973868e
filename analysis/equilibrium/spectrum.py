"""The rightmost eigenvalues of an equilibrium, with none missed to the right of a stated line.

A mesh proposes eigenvalues and Newton's method on Δ confirms them. The argument principle then says whether
any is missing, in a box that reaches up to the frequency beyond which feedback is too weak to sustain one.
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...model.errors import NumericalError
from ...simulate.life import EndlessLife
from .characteristic import Characteristic
from .horizon import Horizon, corner
from .mesh import mesh_eigenvalues
from .point import Point
from .transfer import Complex
from .zeros import Box, Zeros

_MOST_SEGMENTS = 2500
_LARGEST_MESH = 330
_WEAK = 0.8  # a loop gain below 1 can sustain no eigenvalue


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


def spectrum(point: Point, *, count: int = 5, right_of: float | None = None) -> Spectrum:
    """All eigenvalues right of a line, which is `right_of` or else chosen to take in about `count` of them."""
    nothing = np.zeros(0, dtype=np.complex128), np.zeros(0)
    if reason := corner(point):
        return Spectrum(*nothing, math.nan, False, reason)
    horizon = Horizon(point)
    shares = (0.6, 0.9) if right_of is None else (0.95,)
    found = Spectrum(
        *nothing, math.nan, False, "The lives do not converge anywhere left of the imaginary axis."
    )
    for share in shares:
        floor = share * horizon.abscissa
        try:
            deeper = _search(
                point, horizon, count, floor if right_of is None else max(floor, right_of), right_of is None
            )
        except EndlessLife:
            break
        found = deeper if deeper.complete or not found.complete else found
        if len(found.eigenvalues) or found.line > floor:
            break
    return found


def _search(point: Point, horizon: Horizon, count: int, floor: float, may_move: bool) -> Spectrum:
    plain = Characteristic(point, 0.0)
    nodes = min(20 + 2 * count, _affordable_nodes(plain))
    guesses = _proposals(plain, horizon, nodes)
    line = _line(guesses, count, floor, horizon.pace) if may_move else floor
    for _ in range(5):
        wanted = [z for z in guesses if z.real > line]
        delta, top, bounded = _enclosure(point, horizon, line, max(map(abs, wanted), default=0.0))
        if bounded or not may_move or line >= -1e-3 * horizon.pace:
            break
        # Further right the delayed feedback is weaker.
        line = _line(guesses, count, line / 3, horizon.pace)
    zeros = Zeros(delta, horizon.pace, horizon.delay(line))
    box = Box(line, 1.03 * top, 0, top)
    zeros.chase(wanted, box)
    for _ in range(3):
        if may_move and _count(zeros, box) > count:  # the mesh had put too few there
            box = box._replace(
                left=_line(sorted(zeros.found, key=lambda z: -z.real), count, box.left, horizon.pace)
            )
        if (missing := zeros.missing(box)) is None:  # a zero lies on the edge
            box = box._replace(left=box.left + 0.03 * (abs(box.left) or -horizon.pace))
        elif missing[0] and nodes < (nodes := min(2 * nodes, _affordable_nodes(plain))):
            finer = [z for z in _proposals(plain, horizon, nodes) if box.holds(z)]
            zeros.chase([z for z in finer if all(abs(z - old) > 1e-3 * abs(z) for old in zeros.found)], box)
        else:
            break
    counted = (missing is not None and not missing[0]) or zeros.hunt(
        box, min(600, 60_000 // (delta.segments + 1))
    )
    eigenvalues, errors = _refine(point, zeros, box)
    caveat = ""
    if not bounded:
        caveat = f"Feedback is still strong at the frequency {top:.3g}, and eigenvalues above that were not sought."
    elif not counted:
        caveat = "The argument principle could not confirm that no eigenvalue is missing."
    return Spectrum(eigenvalues, errors, box.left, not caveat, caveat)


def _count(zeros: Zeros, box: Box) -> int:
    return sum(map(box.holds, zeros.found))


def _affordable_nodes(delta: Characteristic) -> int:
    variables = sum(part.response.linear.at_birth[:, :, 0].size for part in delta.parts)
    return max(6, _LARGEST_MESH // max(1, variables))


def _proposals(delta: Characteristic, horizon: Horizon, nodes: int) -> list[complex]:
    """The mesh's eigenvalues, rightmost first, without those so fast that the mesh may have made them up."""
    until = [horizon.ages(0.0, 10 ** (-nodes / 8))[part.response.block.index] for part in delta.parts]
    try:
        values = mesh_eigenvalues(delta, nodes, until)
    except np.linalg.LinAlgError:
        return []
    resolved = np.abs(values.imag) < 1.5 * nodes / (min(until, default=0.0) or 1e-300) + horizon.frequency
    return sorted(map(complex, values[resolved & (values.imag >= 0)]), key=lambda z: -z.real)


def _line(guesses: list[complex], count: int, floor: float, pace: float) -> float:
    """A line left of the imaginary axis, in a gap after about `count` of the guesses."""
    parts = [z.real for z in guesses if z.real > floor]
    for index in range(max(0, count - 1), len(parts) - 1):
        high, low = min(parts[index], 0.0), parts[index + 1]
        if high - low > 0.02 * abs(low) + 1e-4 * pace:
            return max((high + low) / 2, 1.3 * high - pace)
    lowest = 1.3 * min([*parts, 0.0]) - (pace if parts else 10 * pace)
    return max(floor, lowest) if len(parts) >= count or math.isinf(floor) else floor


def _enclosure(
    point: Point, horizon: Horizon, line: float, fastest: float
) -> tuple[Characteristic, float, bool]:
    """A Δ and a radius beyond which it has no zero right of the line, and whether such a radius was found."""
    until = horizon.ages(line, 1e-8)
    limit = 7 * _MOST_SEGMENTS / (horizon.span(until) or 1e-300)
    top = min(limit, max(1.5 * fastest, horizon.frequency, 2 * abs(line)))
    while True:
        delta = Characteristic(point, top / 2, line, until=until, tolerance=1e-10)
        gain, needed = _loop_gain(delta, line, top)
        if (gain < _WEAK and needed <= top) or top >= limit:
            return delta, top, gain < _WEAK and needed <= top
        top = min(limit, max(needed, top * min(4.0, max(1.5, gain / _WEAK))))


def _loop_gain(delta: Characteristic, line: float, top: float) -> tuple[float, float]:
    """A bound on the delayed feedback around the box's far edges, and the radius that the immediate part needs.

    With Δ = Δ₀ - K, a zero needs the spectral radius of |Δ₀⁻¹ K| to reach 1. K fades as |λ| grows.
    """
    immediate, count = delta.immediate(), delta.variables
    rates = np.concatenate(
        [line + 1j * top * (1 - 0.4 * np.linspace(0, 1, 11) ** 1.3), top * np.array([0.2 + 1j, 1 + 0.5j, 1])]
    )
    prompt = rates[:, None, None] * delta.mass - immediate
    try:
        loop = np.linalg.solve(prompt, prompt - delta.at(rates)[:, 0])
        through_sums = np.linalg.solve(immediate[count:, count:], immediate[count:, :count])
        own = np.linalg.eigvals(immediate[:count, :count] - immediate[:count, count:] @ through_sums)
        gain = float(np.abs(np.linalg.eigvals(np.abs(loop))).max())
    except np.linalg.LinAlgError:
        return math.inf, top
    return gain, 1.5 * float(np.abs(own[own.real > line - np.abs(own.imag)]).max(initial=0))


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
        results.append(_polished(Zeros(delta, zeros.pace, zeros.delay), results[-1]))
    values, scale = results[-1], np.abs(inside) + zeros.pace
    multiplicity = (values[:, None] == values).sum(axis=1)
    errors = 3 * np.abs(values - results[-2]) + scale * (1e-10 + 10 * point.error) ** (1 / multiplicity)
    order = np.argsort(-values.real, kind="stable")
    return values[order], errors[order]


def _polished(zeros: Zeros, rates: Complex) -> Complex:
    """Newton's method for all at once. A multiple zero moves to the mean of the zeros around it."""
    rates, scale = rates.copy(), np.abs(rates) + zeros.pace
    simple = (rates[:, None] == rates).sum(axis=1) == 1
    for rate in np.unique(rates[~simple]):
        same = np.flatnonzero(rates == rate)
        around = zeros.cluster(complex(rate), 4e-4 * scale[same[0]])
        if len(around) == len(same):
            rates[same] = around
    for _ in range(6):
        slopes = zeros.delta.logarithm(rates[simple])[1]
        steps = np.divide(1, slopes, out=np.zeros_like(slopes), where=np.isfinite(slopes))
        rates[simple] -= np.where(rates[simple].imag, steps, steps.real)
        if (np.abs(steps) < 1e-8 * scale[simple]).all():
            break
    return rates
