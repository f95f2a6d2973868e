"""Newton's method for a steady state, damped, and keeping every species that is present positive."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from .point import Point
from .reduced import Reduced
from .species import Mask
from .steady import Steady

_SINGULAR = 1e-10  # singular values below this share of the largest belong to a family of equilibria
_ROUNDING = 1e-13  # a residual below this share of its terms is as good as 0
_DEEPEST_CUT = 0.1  # no step takes a positive coordinate below this share of itself


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    inverse: Array  # the Jacobian's pseudo-inverse
    step: Array
    size: Array  # what a change in each coordinate is measured against


def solve(
    steady: Steady, unknowns: Array, values: Array | None = None, known: Sequence[Point] = ()
) -> Point | None:
    """The equilibrium with the same species that Newton reaches. It stops early near a `known` one."""
    values = steady.problem.values if values is None else values
    with np.errstate(all="ignore"):
        for _ in range(4):  # scale anew whenever the iterate has left the sizes that it started with
            try:
                reduced = Reduced(steady, unknowns, values=values)
            except (InputError, NumericalError):
                return None
            x, error = _iterate(reduced, reduced.coordinates(unknowns), values, known)
            if x is None:
                return None
            unknowns = reduced.unknowns(x)
            if (same := next((p for p in known if is_near(p.unknowns, unknowns, 1e-4)), None)) is not None:
                return same
            if error < 1e-6 and not _out_of_scale(reduced, x):
                unknowns[reduced.kept[np.abs(x) < 1e-13]] = 0
                counts = [
                    i
                    for p, births in zip(steady.definition.populations, steady.births, strict=True)
                    for i in (p.first_input, *births)
                ]
                return Point(steady, unknowns, values, error) if (unknowns[counts] >= 0).all() else None
    return None


def is_singular(point: Point) -> bool:
    """Whether 0 is an eigenvalue of those who are present, as at a fold or in a family of equilibria."""
    return bool(_null_directions(point, 10 * max(_SINGULAR, point.error)).size)


def family_directions(point: Point) -> Array:
    """The directions [unknown, direction] in which other equilibria adjoin, as when a total is conserved."""
    directions = _null_directions(point, 10 * _SINGULAR)
    if directions.shape[1] == 1:
        # A step of ε that way leaves a singular value of about ε² along a family, but of ε past a fold.
        beside = Point(point.steady, point.unknowns + 1e-5 * directions[:, 0], point.values)
        with suppress(InputError, NumericalError):
            return directions[:, : _null_directions(beside, 1e-8).shape[1]]
    return directions


def _null_directions(point: Point, tolerance: float) -> Array:
    kept = np.flatnonzero(point.unknowns)
    sizes = np.abs(point.unknowns[kept])
    jacobian = np.nan_to_num(point.balance.jacobian[np.ix_(kept, kept)]) * sizes
    _, values, vectors = np.linalg.svd(jacobian / (np.abs(jacobian).sum(axis=1, keepdims=True) + 1e-300))
    null = vectors[values < tolerance]
    directions = np.zeros((len(point.unknowns), len(null)))
    directions[kept] = (null * sizes).T
    return directions


def is_near(one: Array, other: Array, tolerance: float) -> bool:
    return bool((np.abs(one - other) <= tolerance * (np.abs(one) + np.abs(other))).all())


def _out_of_scale(reduced: Reduced, x: Array) -> bool:
    return bool((np.abs(x[list(reduced.amplitudes.values())]) < 1e-3).any() or np.abs(x).max(initial=0) > 1e4)


def _iterate(reduced: Reduced, x: Array, values: Array, known: Sequence[Point]) -> tuple[Array | None, float]:
    """The last iterate, or None after a failure, and its relative error."""
    if not len(x):
        return x, 0.0
    amplitude = np.isin(np.arange(len(x)), list(reduced.amplitudes.values()))
    pushes, previous = np.zeros(len(x)), np.inf  # how often in a row each coordinate was sent across 0
    now = _linearise(reduced, x, values)
    for _ in range(50):
        if now is None:
            break
        error = float(np.abs(now.step / now.size).max())
        if error < 1e-11 or previous / 2 < error < 1e-8:
            return now.x + now.step, error
        if _out_of_scale(reduced, now.x):
            return now.x, error
        if (
            error < 1e-5
            and abs(error / previous - 0.5) < 0.02
            and (root := _double_root(reduced, now, values))
        ):
            return root
        if error < 1e-2 and known:
            target = reduced.unknowns(now.x + now.step)
            if any(is_near(point.unknowns, target, 1e-4) for point in known):
                return now.x + now.step, error
        pushes = np.where(
            now.step * np.sign(now.x) < -np.abs(now.x) * np.where(amplitude, 2, 0.99), pushes + 1, 0
        )
        if (pushes[amplitude] > 4).any():
            break
        now, previous = _damped_step(reduced, now, amplitude | (pushes < 4), values), error
    return None, np.inf


def _double_root(reduced: Reduced, now: _Iterate, values: Array) -> tuple[Array, float] | None:
    """At a fold each step goes just half the way, so twice the step arrives (Schröder's method)."""
    x = now.x + 2 * now.step
    try:
        left = float(np.abs(reduced.residual(x, values)[0]).max())
    except (InputError, NumericalError):
        return None
    if not left < _ROUNDING:
        return None
    # The residual is the square of the distance, and none is known to better than 1e-15.
    share = np.sqrt(max(left, 1e-15) / np.abs(now.residual).max())
    return x, float(2 * share * np.abs(now.step / now.size).max())


def _damped_step(reduced: Reduced, now: _Iterate, keeps_sign: Mask, values: Array) -> _Iterate | None:
    """The first of ever shorter steps after which the same Jacobian sees less to do (Deuflhard's test)."""
    length = np.linalg.norm(now.step / now.size)
    share = min(1.0, 30 / np.abs(now.step / now.size).max())
    for _ in range(7):
        x = now.x + share * now.step
        x = np.where(keeps_sign & (x * now.x < _DEEPEST_CUT * now.x**2), _DEEPEST_CUT * now.x, x)
        trial = _linearise(reduced, x, values)
        if trial is not None and (
            length < 1e-7 or np.linalg.norm(now.inverse @ trial.residual / now.size) < length
        ):
            return trial
        share /= 3
    return None


def _linearise(reduced: Reduced, x: Array, values: Array) -> _Iterate | None:
    """None where the model cannot be evaluated, or where no step can help, as when nobody lives to breed."""
    try:
        residual, jacobian, _ = reduced.residual(x, values)
    except (InputError, NumericalError):
        return None
    if not np.isfinite(jacobian).all() or not np.isfinite(residual).all():
        return None
    size = np.maximum(np.abs(x), 1e-2)
    rows = 1 / (np.abs(jacobian) @ size + 1e-9 + 1e-3 * np.abs(residual))
    inverse = size[:, None] * np.linalg.pinv(rows[:, None] * jacobian * size, rcond=_SINGULAR) * rows
    step = -inverse @ residual
    if np.abs(rows * (residual + jacobian @ step)).max() > 1e-9 + 0.5 * np.abs(rows * residual).max():
        return None
    return _Iterate(x, residual, inverse, step, size)
