"""Pseudo-arclength continuation of a curve F(y) = 0, with n equations in n + 1 coordinates.

From a node y₀ with the tangent v, a step of length s predicts ŷ = y₀ + s v and then solves

    F(y) = 0,    <v, y - ŷ> = 0.

That system is regular at a fold too (Keller 1977; Kuznetsov 2004, section 10.2). The inner product divides each
coordinate by a size that changes along the curve, so that one step serves values of 1e-6 and of 1e2 alike.

`steps` owns the predictor, the bounds and the retries. A `Curve` supplies the corrector and judges each step.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError, NumericalError
from .newton import Step, newton

SLACK = 1e-9  # how far the corrector's own error may put a node beyond a bound
NEAR_BOUND = 1e-4  # the tangent bridges so short an arc to its square, 1e-8
CROSSING = 2e-3  # only a step this short may pass a point at which two curves cross
# Radians between the tangents at the ends of a step, beyond which it may have changed curves.
_SHARPEST = 0.25


class CurvePoint(NamedTuple):
    y: Array
    tangent: Array  # of length 1 when divided by `sizes`
    sizes: Array
    # The sign of the Jacobian bordered by the tangent; it changes where curves cross.
    orientation: float = 1.0
    solution: Any = None  # what the corrector found besides y, such as a whole orbit

    @property
    def normal(self) -> Array:
        """Of the plane that is perpendicular to the curve here."""
        return self.tangent / self.sizes**2

    def reversed(self) -> "CurvePoint":
        return self._replace(tangent=-self.tangent, orientation=-self.orientation)

    def distance(self, y: Array) -> float:
        return float(np.linalg.norm((y - self.y) / self.sizes))


class StepControl(NamedTuple):
    first: float
    shortest: float
    longest: float
    cut: float  # divides the length of a step that failed
    quadratic: bool  # whether the predictor adds the curvature of the step before


class Curve(ABC):
    control: StepControl
    low: Array  # the bounds of each coordinate
    high: Array

    @abstractmethod
    def correct(self, y: Array, normal: Array) -> CurvePoint:
        """The point of the curve in the plane through y with this normal, or a `NumericalError`."""

    @abstractmethod
    def growth(self, here: CurvePoint, there: CurvePoint, length: float) -> float:
        """The factor from this step's length to the next one's. A `NumericalError` refuses the step."""

    @abstractmethod
    def prepare(self, node: CurvePoint) -> None:
        """Get ready for work near a node."""

    def pinned(self, y: Array, coordinate: int, value: float, sign: float = 1.0) -> CurvePoint:
        """The point near y at which a coordinate has that value. It changes along the tangent with `sign`."""
        y = y.copy()
        y[coordinate] = value
        node = self.correct(y, sign * np.eye(len(y))[coordinate])
        node.y[coordinate] = value
        return node

    def outside(self, y: Array, sizes: Array) -> Array:
        """Which coordinates are beyond their bounds."""
        return np.asarray(np.abs(np.clip(y, self.low, self.high) - y) > SLACK * sizes)

    def arcs_to_bounds(self, node: CurvePoint) -> Array:
        """How far along the tangent each coordinate meets its bound."""
        gaps = np.where(node.tangent < 0, node.y - self.low, self.high - node.y)
        return np.asarray(gaps / (np.abs(node.tangent) + 1e-300))


class ImplicitCurve(Curve):
    """A curve whose Jacobian is at hand, so that Newton's method on the bordered matrix corrects."""

    # The longest step puts some twenty nodes across a range, and the shortest is near the corrector's tolerance.
    control = StepControl(first=0.015, shortest=1e-6, longest=0.06, cut=3, quadratic=True)
    tolerance = 3e-6  # of the last Newton step, which leaves an error of about its square

    @abstractmethod
    def equations(self, y: Array) -> tuple[Array, Array]:
        """F and its Jacobian."""

    @abstractmethod
    def sizes(self, y: Array, jacobian: Array) -> Array:
        """What a change in each coordinate is measured against."""

    def diverges(self, step: Array, previous: float) -> bool:
        """From Newton's step in units of the sizes, and the length of the one before."""
        return not np.linalg.norm(step) < min(1.0, 1.5 * previous + 1e-3)

    def correct(self, y: Array, normal: Array | None = None) -> CurvePoint:
        """Without a normal, the nearest point of the curve."""
        previous = math.inf

        def step_at(iterate: CurvePoint) -> Step[CurvePoint]:
            nonlocal normal, previous
            residual, jacobian = self._finite_equations(iterate.y)
            sizes = self.sizes(iterate.y, jacobian)
            if normal is None:
                normal = null_space(jacobian, sizes, 1)[0] / sizes**2
            step, node = _bordered(iterate.y, residual, jacobian, normal, sizes)
            if self.diverges(step, previous):
                raise NumericalError("Newton's method finds no continuation, as when a rate jumps")
            previous = float(np.linalg.norm(step))
            return Step(previous, lambda share: node._replace(y=node.y + share * step * sizes))

        # Near a crossing the matrix is almost singular, and steps of 1e-5 can be rounding alone.
        found = newton(step_at, CurvePoint(y, 0 * y, 1 + 0 * y), tolerance=self.tolerance, noise=1e-5)
        if not found.converged:
            raise NumericalError(found.failure)
        return found.x

    def _finite_equations(self, y: Array) -> tuple[Array, Array]:
        try:
            residual, jacobian = self.equations(y)
        except InputError as error:
            raise NumericalError(str(error)) from None
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            raise NumericalError("a rate or its derivative is not finite beyond")
        return residual, jacobian

    def growth(self, here: CurvePoint, there: CurvePoint, length: float) -> float:
        vectors = np.array([here.tangent, there.tangent, there.y - here.y]) * 2 / (here.sizes + there.sizes)
        lengths = np.linalg.norm(vectors, axis=1)
        before, after, chord = vectors / lengths[:, None]
        # On a smooth arc the chord is nearly the mean of the tangents.
        turn = max(np.linalg.norm(after - before), 5 * np.linalg.norm(chord - (before + after) / 2))
        if not turn < _SHARPEST or (here.orientation != there.orientation and lengths[2] > CROSSING):
            raise NumericalError("the curve breaks off, as when a rate jumps")
        return min(2.0, 0.6 / float(turn / _SHARPEST + 1e-9))


def balanced(jacobian: Array, sizes: Array) -> tuple[Array, Array]:
    """The Jacobian in units of the sizes with every row scaled to 1, and the factor of each row."""
    scaled = jacobian * sizes
    factors = 1 / (np.abs(scaled).max(axis=1, initial=0) + 1e-300)
    return factors[:, None] * scaled, factors


def null_space(jacobian: Array, sizes: Array, count: int) -> Array:
    """The `count` directions [direction, coordinate] in which the equations change least, the least last."""
    if not len(jacobian):
        return np.diag(sizes)
    return np.asarray(np.linalg.svd(balanced(jacobian, sizes)[0])[2][-count:] * sizes)


def _bordered(
    y: Array, residual: Array, jacobian: Array, normal: Array, sizes: Array
) -> tuple[Array, CurvePoint]:
    """Newton's step in units of the sizes, and y with its tangent. One matrix gives both."""
    matrix, factors = balanced(np.vstack([jacobian, normal]), sizes)
    sides = np.zeros((len(y), 2))
    sides[:-1, 0], sides[-1, 1] = -factors[:-1] * residual, 1
    try:
        step, tangent = np.linalg.solve(matrix, sides).T
    except np.linalg.LinAlgError:
        raise NumericalError("the equations are singular there") from None
    return step, CurvePoint(y, sizes * tangent / np.linalg.norm(tangent), sizes, np.linalg.slogdet(matrix)[0])


def steps(
    curve: Curve, here: CurvePoint, length: float | None = None
) -> Iterator[tuple[CurvePoint, int | None]]:
    """The nodes after `here`, each with the coordinate whose bound it lies on, which makes it the last.

    A start that is on a bound and heads out is itself the last. A `NumericalError` says why no step succeeds.
    """
    control, curvature, bound = curve.control, 0 * here.y, None
    length = length or control.first
    while bound is None:
        curve.prepare(here)
        try:
            there, bound = _step(curve, here, here.y + length * here.tangent + length**2 / 2 * curvature)
            factor = 1.0 if there is here else curve.growth(here, there, length)
        except NumericalError:
            # Equations can be singular on a bound, and then no shorter step would land on it either.
            length, curvature, bound = length / control.cut, 0 * curvature, None
            if length <= control.shortest or curve.arcs_to_bounds(here).min() < NEAR_BOUND:
                raise
            continue
        yield there, bound
        if control.quadratic and bound is None:
            curvature = (there.tangent - here.tangent) / here.distance(there.y)
        here, length = there, min(control.longest, length * factor)


def _step(curve: Curve, here: CurvePoint, ahead: Array) -> tuple[CurvePoint, int | None]:
    """No step aims beyond a bound, where the equations may not be defined."""
    if not (outside := curve.outside(ahead, here.sizes)).any():
        there = curve.correct(ahead, here.normal)
        if not (outside := curve.outside(ahead := there.y, here.sizes)).any():
            return there, None
    limits, move = np.clip(ahead, curve.low, curve.high), ahead - here.y
    shares = np.where(outside, (limits - here.y) / np.where(outside, move, 1), np.inf)
    bound = int(np.argmin(shares))
    if here.distance(landing := here.y + shares[bound] * move) < 10 * SLACK or shares[bound] < 0:
        return here, bound
    there = curve.pinned(landing, bound, limits[bound], np.sign(move[bound]))
    if curve.outside(there.y, here.sizes).any():
        raise NumericalError("it meets two bounds at once")
    return there, bound
