"""Pseudo-arclength continuation of any curve given by n equations in n + 1 coordinates.

Lengths are measured against a size of each coordinate that changes along the curve, so that one step serves
values of 1e-6 and of 1e2 alike.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...base.errors import InputError, NumericalError
from ...model.definition import Array, Indices

Values = NDArray[Any]

LONGEST = 0.06
_FIRST, _SHORTEST = 0.015, 1e-6
_SHARPEST = 0.25  # radians between the tangents at the ends of a step
_CROSSING = 2e-3  # only a step this short may pass a point at which two curves cross
_MOST_STEPS = 2500
_STILL_STEPS = 50  # steps in which the parameters stand still, after which a curve has an asymptote
_SLACK = 1e-9
_NEAR_WALL = 1e-4  # the tangent bridges so short an arc to 1e-8, which is as well as points are located


class Node(NamedTuple):
    y: Array
    tangent: Array  # of length 1 when divided by `sizes`
    sizes: Array
    orientation: float  # the sign of the Jacobian bordered by the tangent; it changes where two curves cross

    def reversed(self) -> "Node":
        return self._replace(tangent=-self.tangent, orientation=-self.orientation)

    def distance(self, y: Array) -> float:
        return float(np.linalg.norm((y - self.y) / self.sizes))


class End(NamedTuple):
    kind: str  # "wall", "closed", "asymptote" or "failed"
    wall: int = -1  # the coordinate that reached its bound
    detail: str = ""


class Curve(ABC):
    low: Array
    high: Array
    free: Indices  # the coordinates that are parameters
    tolerance = 3e-6  # of the last Newton step, which leaves an error of about its square

    @abstractmethod
    def equations(self, y: Array) -> tuple[Array, Array]:
        """The residual and its Jacobian."""

    @abstractmethod
    def sizes(self, y: Array, jacobian: Array) -> Array:
        """What a change in each coordinate is measured against."""

    @abstractmethod
    def prepare(self, node: Node) -> None:
        """Get ready for work near a node."""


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


def correct(curve: Curve, y: Array, normal: Array | None = None) -> Node:
    """The point of the curve in the plane through y across `normal`, or else the nearest."""
    sides, previous = np.zeros((len(y), 2)), np.inf
    sides[-1, 1] = 1
    for _ in range(10):
        try:
            residual, jacobian = curve.equations(y)
        except InputError as error:
            raise NumericalError(str(error)) from None
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            raise NumericalError("a rate or its derivative is not finite beyond")
        sizes = curve.sizes(y, jacobian)
        if normal is None:
            normal = null_space(jacobian, sizes, 1)[0] / sizes**2
        matrix, factors = balanced(np.vstack([jacobian, normal]), sizes)
        sides[:-1, 0] = factors[:-1] * residual
        try:
            step, tangent = np.linalg.solve(matrix, sides).T
        except np.linalg.LinAlgError:
            raise NumericalError("the equations are singular there") from None
        y, length = y - step * sizes, float(np.linalg.norm(step))
        if length < curve.tolerance or previous / 2 < length < 1e-5:
            return Node(y, sizes * tangent / np.linalg.norm(tangent), sizes, np.linalg.slogdet(matrix)[0])
        if not length < min(1.0, 1.5 * previous + 1e-3):
            break
        previous = length
    raise NumericalError("Newton's method finds no continuation, as when a rate jumps")


def pinned(curve: Curve, y: Array, coordinate: int, value: float, sign: float = 1.0) -> Node:
    """The point near y at which a coordinate has that value. It changes along the tangent with `sign`."""
    y = y.copy()
    y[coordinate] = value
    node = correct(curve, y, sign * np.eye(len(y))[coordinate])
    node.y[coordinate] = value
    return node


class Segment:
    """The curve between two neighbouring nodes, as a function of a share from 0 to 1."""

    def __init__(self, curve: Curve, first: Node, last: Node) -> None:
        self.curve, self.first, self.last = curve, first, last
        self.sizes = (first.sizes + last.sizes) / 2
        self.length = float(np.linalg.norm((last.y - first.y) / self.sizes))
        self._normal = (last.y - first.y) / self.sizes**2

    def guess(self, share: float | Array) -> Array:
        first, last = self.first, self.last
        return hermite(first.y, last.y, self.length * first.tangent, self.length * last.tangent, share)

    def at(self, share: float) -> Node:
        if share in (0, 1):
            return self.last if share else self.first
        self.curve.prepare(self.first)
        return correct(self.curve, self.guess(share), self._normal)

    def holds(self, y: Array) -> bool:
        if min(self.first.distance(y), self.last.distance(y)) < 1e-5:
            return True
        share = float(self._normal @ (y - self.first.y)) / (self.length**2 + 1e-300)
        if (
            not 0 < share < 1
            or np.linalg.norm(((guess := self.guess(share)) - y) / self.sizes) > self.length / 4
        ):
            return False
        guess += (self.last.y - self.first.y) * (self._normal @ (y - guess)) / self.length**2
        try:
            self.curve.prepare(self.first)
            return correct(self.curve, guess, self._normal).distance(y) < 1e-5
        except NumericalError:
            return False


def hermite(
    first: Values, last: Values, first_slope: Values, last_slope: Values, share: float | Array
) -> Values:
    """The cubic with these values and slopes at the shares 0 and 1."""
    rest, chord = 1 - share, last - first
    return np.asarray(
        first + share * chord + share * rest * (rest * (first_slope - chord) - share * (last_slope - chord))
    )


def follow(curve: Curve, start: Node) -> tuple[list[Node], End]:
    """The nodes from `start` along its tangent, and why they end."""
    nodes, length, bend = [start], _FIRST, 0 * start.y
    while len(nodes) < _MOST_STEPS:
        here = nodes[-1]
        curve.prepare(here)
        try:
            there, wall = _step(curve, here, here.y + length * here.tangent + length**2 / 2 * bend)
            if there is here:
                return nodes, End("wall", wall)
            strain = _strain(here, there)
            bend = (there.tangent - here.tangent) / here.distance(there.y)
        except NumericalError as error:
            if (wall := _singular_wall(curve, here)) >= 0:
                return nodes + _onto_wall(curve, here, wall), End("wall", wall)
            length, bend = length / 3, 0 * bend
            if length > _SHORTEST:
                continue
            if (beyond := _round_corner(curve, here)) is None:
                return nodes, stuck(curve, here, str(error))
            there, wall, strain, length = beyond, -1, 0.0, _CROSSING
        if len(nodes) > 3 and start.tangent / start.sizes**2 @ here.tangent > 0:  # noqa: SIM102
            if Segment(curve, here, there).holds(start.y):
                return [*nodes, start], End("closed")
        nodes.append(there)
        if wall >= 0:
            return nodes, End("wall", wall)
        if _has_asymptote(curve, nodes):
            return nodes, End("asymptote")
        length = min(LONGEST, length * min(2.0, 0.6 / (strain + 1e-9)))
    return nodes, End("failed", detail=f"it has not ended after {_MOST_STEPS} steps")


def _step(curve: Curve, here: Node, ahead: Array) -> tuple[Node, int]:
    """The next node, and the coordinate whose bound it lies on, or -1. No step aims beyond a bound."""
    if not (outside := _outside(curve, ahead, here.sizes)).any():
        there = correct(curve, ahead, here.tangent / here.sizes**2)
        if not (outside := _outside(curve, ahead := there.y, here.sizes)).any():
            return there, -1
    bounds, move = np.clip(ahead, curve.low, curve.high), ahead - here.y
    shares = np.where(outside, (bounds - here.y) / np.where(outside, move, 1), np.inf)
    wall = int(np.argmin(shares))
    if here.distance(landing := here.y + shares[wall] * move) < 10 * _SLACK or shares[wall] < 0:
        return here, wall
    there = pinned(curve, landing, wall, bounds[wall], np.sign(move[wall]))
    if _outside(curve, there.y, here.sizes).any():
        raise NumericalError("it meets two bounds at once")
    return there, wall


def _singular_wall(curve: Curve, here: Node) -> int:
    """The bound just ahead of a step that failed, or -1. A parameter's comes first.

    Equations can be singular on a bound, as where a stock and the catch taken from it vanish together.
    """
    gaps = np.where(here.tangent < 0, here.y - curve.low, curve.high - here.y)
    arcs = gaps / (np.abs(here.tangent) + 1e-300)
    if not arcs.min() < _NEAR_WALL:
        return -1
    edge = int(curve.free[np.argmin(arcs[curve.free])])
    return edge if arcs[edge] < 2 * _NEAR_WALL else int(np.argmin(arcs))


def _onto_wall(curve: Curve, here: Node, wall: int) -> list[Node]:
    """The place where a species dies out, along the tangent. On the edge of a range there may be no model."""
    if wall in curve.free:
        return []
    y = here.y + (curve.low[wall] - here.y[wall]) / here.tangent[wall] * here.tangent
    y[wall] = curve.low[wall]
    return [here._replace(y=y)] if here.distance(y) > _SLACK else []


def _outside(curve: Curve, y: Array, sizes: Array) -> Array:
    return np.asarray(np.abs(np.clip(y, curve.low, curve.high) - y) > _SLACK * sizes)


def _strain(here: Node, there: Node) -> float:
    """How much of what is allowed a step has used. One that may have jumped to another curve is refused."""
    sizes = (here.sizes + there.sizes) / 2
    vectors = np.array([here.tangent, there.tangent, there.y - here.y]) / sizes
    lengths = np.linalg.norm(vectors, axis=1)
    before, after, chord = vectors / lengths[:, None]
    # On a smooth arc the chord is nearly the mean of the tangents.
    strain = max(np.linalg.norm(after - before), 5 * np.linalg.norm(chord - (before + after) / 2)) / _SHARPEST
    if not strain < 1 or (here.orientation != there.orientation and lengths[2] > _CROSSING):
        raise NumericalError("the curve breaks off, as when a rate jumps")
    return float(strain)


def _round_corner(curve: Curve, here: Node) -> Node | None:
    """The node past a kink, such as min or max make. The orientation tells which way the curve goes on."""
    for reach in (2e-5, 3e-4):
        probe = here.y + reach * here.tangent
        try:
            jacobian = curve.equations(probe)[1]
            tangent = null_space(jacobian, here.sizes, 1)[0]
            bordered = balanced(np.vstack([jacobian, tangent / here.sizes**2]), here.sizes)[0]
            tangent *= here.orientation * np.linalg.slogdet(bordered)[0]
            there = correct(curve, here.y + 5 * reach * tangent, tangent / here.sizes**2)
        except (InputError, NumericalError, np.linalg.LinAlgError):
            continue
        onward = there.orientation == here.orientation and here.distance(there.y) < 20 * reach
        if onward and not _outside(curve, there.y, here.sizes).any():
            return there
    return None


def stuck(curve: Curve, here: Node, reason: str) -> End:
    """A model may be undefined on the very edge of the range, as at K = 0. That is no failure."""
    gaps = np.minimum(here.y - curve.low, curve.high - here.y) / here.sizes
    return End("wall", int(np.argmin(gaps))) if gaps.min() < _NEAR_WALL else End("failed", detail=reason)


def _has_asymptote(curve: Curve, nodes: list[Node]) -> bool:
    if len(nodes) <= _STILL_STEPS:
        return False
    recent, last = np.array([node.y for node in nodes[-_STILL_STEPS:]]), nodes[-1]
    still = (np.ptp(recent[:, curve.free], axis=0) < 2e-3 * last.sizes[curve.free]).all()
    growth = np.log((np.abs(last.y) + 1e-300) / (np.abs(recent[0]) + 1e-300))
    heading = (growth > 1.5) & (np.abs(recent[0]) > 0.1 * nodes[-_STILL_STEPS].sizes)
    return bool(still and heading.any())
