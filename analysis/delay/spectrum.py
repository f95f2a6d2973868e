"""The rightmost zeros of det Δ(λ) for a linear delay system.

The eigenvalues of the pseudospectral generator on two meshes are the candidates (Sánchez Sanz 2016, chapter 3).
Contour integrals of Δ, which needs no mesh, confirm each and give its error. The mesh is refined until its
reach, the largest |λ| that it resolves, passes a bound on the eigenvalues right of those found.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, NumericalError
from ...numerics.zeros import mean_zero
from .system import DelaySystem, Terms

MAX_UNKNOWNS = 1500  # the eigenvalues of a larger matrix take many seconds
_EPSILON = float(np.finfo(np.float64).eps)
_UNFELT = 40  # where Re λ times the delay exceeds this, exp(-λ delay) is below rounding


class Root(NamedTuple):
    value: complex
    error: float  # infinite if it has not converged
    multiplicity: int


def rightmost_roots(system: DelaySystem, count: int) -> tuple[list[Root], float, bool]:
    """Up to `count` that have converged, the reach, and whether no other lies to the right of the last."""
    longest = float(system.breaks[-1]) or 1.0
    # A scalar equation has one more pair of eigenvalues for each 2π / delay of frequency.
    usual = 2 * math.pi * (count + 2) / longest
    reach = _affordable(system, usual)
    while True:
        roots = _within_reach(system, reach)[:count]
        converged = roots[: next((i for i, root in enumerate(roots) if math.isinf(root.error)), count)]
        line = converged[-1].value.real if converged else 0.0
        needed = _reach_needed(system, line) if len(system.breaks) > 1 else 0.0
        wanted = reach if len(converged) == count or reach >= 4 * usual else 2 * reach
        finer = _affordable(system, max(wanted, needed if math.isfinite(needed) else 0))
        if finer <= 1.001 * reach:
            break
        # What a finer mesh finds to the right lowers the reach that is needed, so go there by steps.
        reach = min(max(finer, _affordable(system, 1.2 * reach)), 4 * reach)
    if roots and not converged:
        raise NumericalError(
            f"the rightmost eigenvalue, near {roots[0].value:.3g}, did not converge on the finest mesh. "
            "Shorten the longest delay, or take out equations that feed nothing back."
        )
    return converged, reach, bool(needed <= reach and (converged or len(system.breaks) == 1))


def _affordable(system: DelaySystem, reach: float) -> float:
    if system.size * (1 + sum(_finer(system.degrees(1e-9)))) > MAX_UNKNOWNS:
        raise InputError(
            f"{system.size} equations with {len(system.breaks) - 1} delays need more than "
            f"{MAX_UNKNOWNS} unknowns. Use fewer of either."
        )
    while system.size * (1 + sum(_finer(system.degrees(reach)))) > MAX_UNKNOWNS:
        reach *= 0.9
    return reach


def _finer(degrees: list[int]) -> list[int]:
    return [degree + 2 + degree // 16 for degree in degrees]


def is_stable(system: DelaySystem, roots: list[Root], reach: float) -> bool | None:
    if any(root.value.real > root.error for root in roots):
        return False
    if any(root.value.real >= -root.error for root in roots):
        return None
    return True if len(system.breaks) == 1 or _reach_needed(system, 0.0) <= reach else None


def _within_reach(system: DelaySystem, reach: float) -> list[Root]:
    """The eigenvalues within reach. Those that two meshes cannot tell apart are one multiple eigenvalue."""
    from scipy.sparse.csgraph import connected_components

    terms, degrees = system.terms(2 * reach), system.degrees(reach)
    coarse, fine = (np.linalg.eigvals(system.generator(terms, d)) + 0j for d in (degrees, _finer(degrees)))
    if not len(fine):
        return []
    longest = float(system.breaks[-1])
    scale = np.abs(fine) + (1 / longest if longest else np.abs(fine).max() or 1)
    noise = np.abs(fine[:, None] - coarse).min(axis=1) + 1e-12 * scale
    if not longest:  # there is only one mesh, so a change at the level of rounding stands in for the other
        pattern = np.random.default_rng(0).normal(size=(len(fine), len(fine)))
        perturbed = system.generator(terms, []) + 4 * _EPSILON * scale * pattern
        noise += np.abs(fine[:, None] - np.linalg.eigvals(perturbed)).min(axis=1)
    # Three digits that agree are enough to draw a circle around. The contour integral then decides.
    # Beyond the reach only the eigenvalues of a fast variable, which feels no delay, agree between meshes.
    settled = noise < 1e-3 * np.where(np.abs(fine) <= reach, scale, 1e-6 * scale)
    blur = np.where(settled, 20 * noise, 0)
    _, groups = connected_components(np.abs(fine[:, None] - fine) < np.minimum(blur[:, None], blur))
    roots = []
    for group in np.unique(groups[settled | (np.abs(fine) <= reach)]):
        members, others = fine[groups == group], fine[groups != group]
        if members.imag.max() >= 0:
            centre = complex(members.mean().real if members.imag.min() <= 0 else members.mean())
            radius = min(
                np.abs(others - centre).min(initial=np.inf) / 3, 1 / longest if longest else scale.max()
            )
            if not settled[groups == group].all():
                roots.append(Root(centre, math.inf, 1))
                continue
            value, error = mean_zero(partial(system.characteristic, terms), centre, radius, len(members))
            rounding = 20 * _EPSILON * (abs(value) + 1 / (longest or math.inf))
            roots.append(Root(value, error + rounding, len(members)))
    return _ordered(roots)


def _ordered(roots: list[Root]) -> list[Root]:
    """Rightmost first. Where the real parts agree within their errors, the lowest frequency comes first."""
    ranks, line, slack = {}, math.inf, 0.0
    for root in sorted(roots, key=lambda root: -root.value.real):
        error = 10 * root.error if math.isfinite(root.error) else 0
        if line - root.value.real > slack + error:
            line, slack = root.value.real, error
        ranks[root] = (-line, root.value.imag)
    return sorted(roots, key=ranks.__getitem__)


def _reach_needed(system: DelaySystem, line: float) -> float:
    """A bound on |λ| for the eigenvalues right of the line, or infinity if they might go on for ever.

    With Δ = Δ0 - D, where Δ0 has the terms without delay, an eigenvalue needs the spectral radius of
    |Δ0^-1| |D| to be 1 or more. That falls with |λ|, except near the zeros of Δ0 and for a renewal equation
    with a discrete delay.
    """
    longest = float(system.breaks[-1])
    if -line * longest > 300:  # exp(-λ delay) would overflow
        return math.inf
    lags, matrices = system.terms(abs(line) + 1 / longest)
    known = len(system.discrete.lags)
    bounds = np.abs(matrices) * np.exp(-line * lags)[:, None, None]
    instant = DelaySystem(Terms(lags[:1], matrices[:1]), [], lags[:1], system.has_derivative)
    poles = np.linalg.eigvals(instant.generator(instant.discrete, []))
    steps = np.geomspace(1e-3, 1e9, 600) / longest
    points = (
        np.concatenate([line + 1j * steps, line + steps, line + 1j * np.abs(poles.imag)]) + 1e-9 / longest
    )
    # Integrating by parts, a kernel's transform is at most its variation over |λ|.
    integral = np.minimum(
        bounds[known:].sum(axis=0), _variation(system, line) / np.abs(points)[:, None, None]
    )
    inverse = np.abs(np.linalg.inv(instant.characteristic(instant.discrete, points)[:, 0]))
    delayed = bounds[1:known].sum(axis=0) + integral
    possible = np.abs(np.linalg.eigvals(inverse @ delayed)).max(axis=1) > 0.999
    if possible[len(steps) - 1]:
        return math.inf
    # A variable that grows so fast that it feels no delay has its eigenvalue found on any mesh.
    felt = poles[(poles.real >= line) & (poles.real * longest < _UNFELT)]
    along = points.real * longest < _UNFELT + line * longest
    return 1.05 * float(np.abs(np.concatenate([points[possible & along], felt])).max(initial=0))


def _variation(system: DelaySystem, line: float) -> Array:
    """A bound on |λ| times the kernels' Laplace transform, for Re λ >= line."""
    grid = np.linspace(-1, 1, 41)
    basis = np.polynomial.chebyshev.chebvander(
        grid, len(system.panels[0].coefficients) - 1 if system.panels else 0
    )
    total = np.zeros((system.size, system.size))
    jumps: dict[float, Array] = {}
    for low, high, coefficients in system.panels:
        values = np.tensordot(basis, coefficients, 1)
        damping = np.exp(-line * (low + (high - low) * (grid + 1) / 2))
        total += np.tensordot(np.maximum(damping[1:], damping[:-1]), np.abs(np.diff(values, axis=0)), 1)
        jumps[low], jumps[high] = jumps.get(low, 0) + values[0], jumps.get(high, 0) - values[-1]
    return total + sum(np.abs(jump) * math.exp(-line * lag) for lag, jump in jumps.items())
