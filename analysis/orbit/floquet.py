"""The leading Floquet multipliers, by Arnoldi's method on differences of simulated periods."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.definition import Array
from ...model.progress import report
from ..nudge import nudged
from .monodromy import Monodromy

Complex = NDArray[np.complex128]
_TASK = "Finding Floquet multipliers"
_WANTED = 4  # multipliers, a conjugate pair counting once
_FINE = 1e-9  # below this rtol every multiplier is polished, and not just the first


class Multipliers(NamedTuple):
    values: Complex  # largest first, one of each conjugate pair, without the trivial one
    errors: Array
    trivial: float | None  # by how much a shift along the orbit comes back enlarged; None if forced


class _Ritz(NamedTuple):
    values: Complex
    vectors: Complex  # [value, basis vector]
    lacking: Complex  # [value, coordinate]: the part of each vector's image that lies outside the basis


def multipliers(monodromy: Monodromy, smallest: float = 0.0) -> Multipliers:
    """No effort goes into those of a size below `smallest`, of which only the largest is roughly known."""
    try:
        return _multipliers(monodromy, smallest)
    finally:
        report(_TASK, 1)


def _multipliers(monodromy: Monodromy, smallest: float) -> Multipliers:
    shooter, chart = monodromy.shooter, monodromy.chart
    monodromy.extend(chart.read(nudged(chart.bound, chart.base, 1e-3)))
    fine = shooter.rtol < _FINE
    ritz, unsettled = _arnoldi(monodromy, min(50 * shooter.nudge, 0.01), smallest)
    # One-sided differences are off by the curvature. Central ones along an eigenvector rid its value of that.
    sizes = np.abs(ritz.values[:_WANTED])
    if polished := int((sizes >= max(smallest, (0.1 if fine else 0.9) * sizes[0])).sum()):
        along = np.eye(1, len(monodromy.basis))[: int(shooter.autonomous)]
        monodromy.polish(_span(np.vstack([along, ritz.vectors[:polished]])))
        ritz, unsettled = _arnoldi(monodromy, shooter.nudge / (100 if fine else 1), smallest)
    values = ritz.values
    trivial = float(monodromy.images[0] @ monodromy.basis[0]) if shooter.autonomous else None
    roughness = 0.01 if shooter.method == "ebt" else shooter.rtol / shooter.nudge / 5
    noise = max(roughness, abs((trivial or 1) - 1)) * np.maximum(np.abs(values), 0.3)
    errors = unsettled + noise + 20 * shooter.nudge * abs(values[0]) * (np.arange(len(values)) >= polished)
    # Once one is in doubt, so is the rank of all that follow.
    count = max(1, int(np.cumprod(errors < 0.03 * np.abs(values))[:_WANTED].sum()))
    return Multipliers(values[:count], errors[:count], trivial)


def _arnoldi(monodromy: Monodromy, tolerance: float, smallest: float) -> tuple[_Ritz, Array]:
    """Extend the basis until the leading values stand still. Gives how far each may be from its limit."""
    earlier = np.zeros(0, dtype=np.complex128)
    while True:
        ritz = _ritz(monodromy)
        report(_TASK, len(monodromy.basis) / (len(monodromy.basis) + 6))
        sizes, rank = np.abs(ritz.values), np.arange(len(ritz.values))
        residuals = np.linalg.norm(ritz.lacking, axis=1)
        drift = np.abs(ritz.values[:, None] - earlier).min(axis=1, initial=1.0)
        # A value can pause for a step by chance, while its residual is still large.
        unsettled = np.maximum(drift, 0.03 * residuals)
        allowed = np.where(rank == 0, tolerance, max(tolerance, min(40 * tolerance, 5e-3)))
        wanted = (
            ((sizes > max(0.1 * sizes[0], smallest)) | (rank == 0)) & (rank < _WANTED) & (unsettled > allowed)
        )
        if not wanted.any() or not any(map(monodromy.extend, _span(ritz.lacking[wanted])[:2])):
            return ritz, unsettled
        earlier = ritz.values


def _ritz(monodromy: Monodromy) -> _Ritz:
    """With the direction of motion divided out, which leaves the derivative of a Poincaré map."""
    skipped, basis = int(monodromy.shooter.autonomous), monodromy.basis
    projected = monodromy.images[skipped:] @ basis.T
    values, vectors = np.linalg.eig(projected[:, skipped:].T)
    order = [i for i in np.argsort(-np.abs(values), kind="stable") if values[i].imag >= 0]
    chosen = vectors[:, order].T.astype(np.complex128)
    lacking = chosen @ (monodromy.images[skipped:] - projected @ basis)
    return _Ritz(values[order].astype(np.complex128), np.pad(chosen, ((0, 0), (skipped, 0))), lacking)


def _span(vectors: Complex) -> Array:
    """A real orthonormal basis for some complex vectors, the strongest direction first."""
    _, strengths, directions = np.linalg.svd(np.vstack([vectors.real, vectors.imag]), full_matrices=False)
    return np.asarray(directions[strengths > 1e-8 * strengths[0]])
