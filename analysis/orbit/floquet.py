"""The leading Floquet multipliers, by Arnoldi's method on differences of simulated periods."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...base.progress import report
from ...model.definition import Array
from ..shared.perturbation import perturbed
from .cohorts import has_pulsed_births
from .monodromy import Monodromy
from .year_classes import TRACE

Complex = NDArray[np.complex128]
_TASK = "Finding Floquet multipliers"
_WANTED = 4  # multipliers, a conjugate pair counting once
_NOISE = 0.01  # the error that the merging of its cohorts leaves in the EBT's multipliers
_POLISHES = 3
_VAGUE = 0.01  # an error that is worth four periods for each coordinate to be rid of
_LARGEST = 400  # coordinates, for which that is still done
_FINE = 1e-9  # below this rtol every multiplier is polished, and not just the first


class Multipliers(NamedTuple):
    values: Complex  # largest first, one of each conjugate pair, without the trivial one
    errors: Array
    trivial: float | None  # by how much a shift along the orbit comes back enlarged; None if forced
    vacant: int = 0  # how many of the first are those of a few individuals in year classes that are empty


class _Ritz(NamedTuple):
    values: Complex
    vectors: Complex  # [value, basis vector]
    lacking: Complex  # [value, coordinate]: the part of each vector's image that lies outside the basis
    left: Complex  # [value, basis vector]: the left eigenvectors, whose product with the right ones is 1


def multipliers(monodromy: Monodromy, smallest: float = 0.0) -> Multipliers:
    """No effort goes into those of a size below `smallest`, of which only the largest is roughly known."""
    try:
        chart = monodromy.chart
        if not monodromy.shooter.autonomous and (chart.lists or has_pulsed_births(chart.problem)):
            found, size = _measured(monodromy, smallest, whole=False), len(monodromy.end)
            if found.errors[0] > _VAGUE and size == sum(own.size for own in chart.lists.values()) <= _LARGEST:
                anew = Monodromy(monodromy.shooter, chart.base, monodromy.period)
                return _measured(anew, smallest, whole=True)
            return found
        return _multipliers(monodromy, smallest)
    finally:
        report(_TASK, 1)


def _multipliers(monodromy: Monodromy, smallest: float) -> Multipliers:
    shooter, chart = monodromy.shooter, monodromy.chart
    monodromy.extend(chart.read(perturbed(chart.problem, chart.base, 1e-3)))
    fine = shooter.rtol < _FINE
    ritz, unsettled = _arnoldi(monodromy, min(50 * shooter.increment, 0.01), smallest)
    # One-sided differences are off by the curvature. Central ones along an eigenvector rid its value of that.
    sizes = np.abs(ritz.values[:_WANTED])
    polished = int((sizes >= max(smallest, (0.1 if fine else 0.9) * sizes[0])).sum())
    for _ in range(_POLISHES if polished else 0):
        before = ritz.values[0]
        along = np.eye(1, len(monodromy.basis))[: int(shooter.autonomous)]
        monodromy.polish(_span(np.vstack([along, ritz.vectors[:polished]])))
        ritz, unsettled = _arnoldi(monodromy, shooter.increment / (100 if fine else 1), smallest)
        # What is left is about the square of the correction, as the eigenvector was off too.
        if shooter.is_noisy or abs(ritz.values[0] - before) ** 2 < shooter.increment * abs(before) ** 2:
            break
    values = ritz.values
    trivial = float(monodromy.images[0] @ monodromy.basis[0]) if shooter.autonomous else None
    roughness = _NOISE if shooter.is_noisy else shooter.rtol / shooter.increment / 5
    noise = max(roughness, abs((trivial or 1) - 1)) * np.maximum(np.abs(values), 0.3)
    errors = (
        unsettled + noise + 20 * shooter.increment * abs(values[0]) * (np.arange(len(values)) >= polished)
    )
    count = _certain(values, errors)
    return Multipliers(values[:count], errors[:count], trivial)


def _measured(monodromy: Monodromy, smallest: float, whole: bool) -> Multipliers:
    """Each multiplier is found at two resolutions, and its error from their difference.

    The `whole` Jacobian costs more than a Krylov space, but keeps the stepper's error in the many young out of
    the columns of the few old. In a list of n cohorts, the n-th root of that error passes for a multiplier.
    """
    shooter, chart = monodromy.shooter, monodromy.chart
    start = chart.read(perturbed(chart.problem, chart.base, 1e-3))
    if listed := sum(own.size for own in chart.lists.values()):  # their states must be disturbed too
        start[-listed:] = 1e-3 * np.random.default_rng(0).normal(size=listed)
    monodromy.central = True
    for vector in np.eye(len(start)) if whole else [start]:
        monodromy.extend(vector)
    tolerance = _NOISE / 10 if shooter.is_noisy else 30 * shooter.rtol
    coarse, _ = _arnoldi(monodromy, tolerance, smallest, strict=True)
    sizes = np.abs(coarse.values[:_WANTED])
    count = max(1, int((sizes >= max(smallest, 0.1 * sizes[0])).sum()))
    vectors, images = coarse.vectors[:count], monodromy.images.copy()
    monodromy.refine(np.eye(len(monodromy.basis)) if whole else _span(vectors))
    # To first order a value moves by y (dM) x. The terms are added by size, so that none cancel by chance.
    moves = np.abs(coarse.left[:count] @ monodromy.basis * (vectors @ (monodromy.images - images))).sum(
        axis=1
    )
    ritz, unsettled = _arnoldi(monodromy, tolerance, smallest, strict=True)
    values = ritz.values[:count]
    gaps = np.abs(values[:, None] - coarse.values[:count])
    # Twice the difference still covers an error that the finer resolution has cut by only a third.
    errors = 2 * np.maximum(gaps.min(axis=1), moves[gaps.argmin(axis=1)]) + unsettled[:count]
    errors += (_NOISE if shooter.is_noisy else shooter.rtol) * np.maximum(np.abs(values), 1)
    count = _certain(values, errors)
    power = np.abs(ritz.vectors[:count] @ monodromy.basis) ** 2
    vacant = int(np.cumprod(power @ (chart.shares < 100 * TRACE) > 0.9).sum())
    return Multipliers(values[:count], errors[:count], None, vacant)


def _certain(values: Complex, errors: Array) -> int:
    """Once one is in doubt, so is the rank of all that follow. The first is given in any case."""
    return max(1, int(np.cumprod(errors < 0.03 * np.abs(values))[:_WANTED].sum()))


def _arnoldi(
    monodromy: Monodromy, tolerance: float, smallest: float, strict: bool = False
) -> tuple[_Ritz, Array]:
    """Extend the basis until the leading values stand still. Gives how far each may be from its limit.

    If `strict`, that is the residual times the value's condition number, its bound to first order.
    """
    earlier = np.zeros(0, dtype=np.complex128)
    while True:
        ritz = _ritz(monodromy)
        report(_TASK, len(monodromy.basis) / (len(monodromy.basis) + 6))
        sizes, rank = np.abs(ritz.values), np.arange(len(ritz.values))
        residuals = np.linalg.norm(ritz.lacking, axis=1)
        drift = np.abs(ritz.values[:, None] - earlier).min(axis=1, initial=1.0)
        # A value can pause for a step by chance, while its residual is still large.
        bounds = residuals * np.linalg.norm(ritz.left, axis=1)
        unsettled = bounds if strict else np.maximum(drift, 0.03 * residuals)
        allowed = np.where(rank == 0, tolerance, max(tolerance, min(40 * tolerance, 5e-3)))
        wanted = (
            ((sizes > max(0.1 * sizes[0], smallest)) | (rank == 0)) & (rank < _WANTED) & (unsettled > allowed)
        )
        if not wanted.any():
            return ritz, unsettled
        if not any(map(monodromy.extend, _span(ritz.lacking[wanted])[:2])):
            # No further step can show a drift, which leaves the bound.
            return ritz, np.minimum(unsettled, bounds) if monodromy.is_full else bounds
        earlier = ritz.values


def _ritz(monodromy: Monodromy) -> _Ritz:
    """With the direction of motion divided out, which leaves the derivative of a Poincaré map."""
    skipped, basis = int(monodromy.shooter.autonomous), monodromy.basis
    projected = monodromy.images[skipped:] @ basis.T
    values, vectors = np.linalg.eig(projected[:, skipped:].T)
    order = [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]
    chosen = vectors[:, order].T.astype(np.complex128)
    lacking = chosen @ (monodromy.images[skipped:] - projected @ basis)
    left = np.linalg.pinv(vectors, rcond=1e-300)[order].astype(np.complex128)
    padding = ((0, 0), (skipped, 0))
    return _Ritz(values[order].astype(np.complex128), np.pad(chosen, padding), lacking, np.pad(left, padding))


def _span(vectors: Complex) -> Array:
    """A real orthonormal basis for some complex vectors, the strongest direction first."""
    _, strengths, directions = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)
    return np.asarray(directions[strengths > 1e-8 * strengths[0]])
