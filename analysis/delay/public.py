"""Eigenvalues of linear systems of renewal and delay differential equations.

The piecewise pseudospectral method (Sánchez Sanz 2016, chapter 3) finds them. The characteristic matrix,
which needs no mesh, then confirms each and gives its multiplicity and its error.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError, NumericalError
from ...model.definition import Array, Indices
from ..shared.result import Result, Table
from .system import Complex, DelaySystem, Kernel, Terms, read_system

if TYPE_CHECKING:
    import xarray as xr

MAX_UNKNOWNS = 1500
_CIRCLE: Complex = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
_EPSILON = float(np.finfo(np.float64).eps)


@dataclass(frozen=True, repr=False, eq=False)
class DelaySpectrum(Result):
    """The rightmost eigenvalues, rightmost first, one of each conjugate pair.

    `complete` says that no other lies to the right of the last. Otherwise that holds only for |λ| <= `reach`.
    `stable` is None where the errors or the reach leave it open.
    """

    eigenvalues: Complex
    errors: Array
    multiplicities: Indices
    stable: bool | None
    complete: bool
    reach: float

    @property
    def _verdict(self) -> str:
        return {True: "stable", False: "unstable", None: "undecided"}[self.stable]

    def _summary(self) -> Mapping[str, Any]:
        return vars(self)

    def _report(self) -> list[str | Table]:
        rows = zip(self.eigenvalues.tolist(), self.multiplicities.tolist(), self.errors, strict=True)
        within = "" if self.complete else f" with a modulus below {self.reach:.3g}"
        return [
            f"Linear delay system: {self._verdict}",
            Table(["Eigenvalue", "Multiplicity", "Error"], [(z, m, f"{error:.0e}") for z, m, error in rows]),
            f"No other eigenvalue{within} lies to the right of these.",
        ]

    def _contents(self) -> "xr.Dataset":
        import xarray as xr

        from ...simulate.io.stamp import attributes, stamp

        columns = {
            "eigenvalue_real": (self.eigenvalues.real, "real part"),
            "eigenvalue_imag": (self.eigenvalues.imag, "imaginary part"),
            "eigenvalue_error": (self.errors, "estimated error"),
            "multiplicity": (self.multiplicities.astype(np.int32), "algebraic multiplicity"),
        }
        variables = {name: ("mode", values, attributes(about)) for name, (values, about) in columns.items()}
        attrs = {
            "title": "Spectrum of a delay system",
            "stability": self._verdict,
            "complete": int(self.complete),
        }
        return stamp(xr.Dataset(variables, attrs={**attrs, "reach": self.reach}), "delay", None)


class _Root(NamedTuple):
    value: complex
    error: float  # infinite if it has not converged
    multiplicity: int


def delay_eigenvalues(
    discrete: Mapping[float, ArrayLike] | None = None,
    distributed: Mapping[tuple[float, float], Kernel] | None = None,
    *,
    renewal: int = 0,
    count: int = 6,
) -> DelaySpectrum:
    """The rightmost eigenvalues of the linear delay system whose right-hand side is

        sum of A x(t - delay)  +  sum of the integrals of B(s) x(t - s) ds from low to high.

    Parameters
    ----------
    discrete
        {delay: A}, each a number or a square matrix. The delay 0 gives the terms without delay.
    distributed
        {(low, high): B}, each a number, a matrix, or a function of the delay s that returns one.
    renewal
        So many equations, the first ones, have x(t) on the left. The others have x'(t).
    count
        How many eigenvalues to find.

    Returns
    -------
    DelaySpectrum
        With `eigenvalues`, their `errors` and `multiplicities`, and `stable`.

    Raises
    ------
    InputError
        If a delay, a matrix or another argument is at fault.
    NumericalError
        If the rightmost eigenvalue does not converge.

    Examples
    --------
    x'(t) = -x(t - 1), whose eigenvalues are the values of Lambert's W at -1:

    >>> print(f"{structpop.delay_eigenvalues({1: -1}).eigenvalues[0]:.5f}")
    -0.31813+1.33724j
    """
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count cannot be {count!r}. Ask for 1 or more eigenvalues.")
    system = read_system(
        {} if discrete is None else discrete, {} if distributed is None else distributed, renewal
    )
    longest = float(system.breaks[-1]) or 1.0
    # A scalar equation has one more pair of eigenvalues for each 2π / delay of frequency.
    usual = 2 * math.pi * (count + 2) / longest
    reach = _affordable(system, usual)
    while True:
        roots = _rightmost(system, reach)[:count]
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
    values, errors, multiplicities = (np.array([root[i] for root in converged]) for i in range(3))
    return DelaySpectrum(
        values.astype(np.complex128),
        errors,
        multiplicities.astype(np.int64),
        _is_stable(system, converged, reach),
        bool(needed <= reach and (converged or len(system.breaks) == 1)),
        reach,
    )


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


def _is_stable(system: DelaySystem, roots: list[_Root], reach: float) -> bool | None:
    if any(root.value.real > root.error for root in roots):
        return False
    if any(root.value.real >= -root.error for root in roots):
        return None
    return True if len(system.breaks) == 1 or _reach_needed(system, 0.0) <= reach else None


def _rightmost(system: DelaySystem, reach: float) -> list[_Root]:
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
        jolted = system.generator(terms, []) + 4 * _EPSILON * scale * pattern
        noise += np.abs(fine[:, None] - np.linalg.eigvals(jolted)).min(axis=1)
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
            found = settled[groups == group].all()
            roots.append(
                _polish(system, terms, centre, radius, len(members)) if found else _Root(centre, math.inf, 1)
            )
    return _ordered(roots)


def _ordered(roots: list[_Root]) -> list[_Root]:
    """Rightmost first. Where the real parts agree within their errors, the lowest frequency comes first."""
    ranks, line, slack = {}, math.inf, 0.0
    for root in sorted(roots, key=lambda root: -root.value.real):
        error = 10 * root.error if math.isfinite(root.error) else 0
        if line - root.value.real > slack + error:
            line, slack = root.value.real, error
        ranks[root] = (-line, root.value.imag)
    return sorted(roots, key=ranks.__getitem__)


def _polish(system: DelaySystem, terms: Terms, centre: complex, radius: float, multiplicity: int) -> _Root:
    """Integrals of det'/det around a circle give the number of zeros in it, their mean and their spread."""
    try:
        with np.errstate(all="ignore"):
            matrix, slope = system.characteristic(terms, np.asarray(centre + radius * _CIRCLE))
            integrand = radius * _CIRCLE * np.trace(np.linalg.solve(matrix, slope), axis1=1, axis2=2)
    except np.linalg.LinAlgError:
        return _Root(centre, math.inf, multiplicity)
    moments = np.fft.ifft(integrand) * _CIRCLE[0] ** np.arange(len(_CIRCLE))
    if not abs(moments[0] - multiplicity) < 1e-4:
        return _Root(centre, math.inf, multiplicity)
    mean = complex(moments[1]) / multiplicity
    # The middle moments vanish but for rounding and aliasing, and so they measure both.
    noise = 4 * float(np.abs(moments[24:36]).max())
    spread = max(
        [
            0.0,
            *(
                (abs(np.mean(integrand * (_CIRCLE - mean) ** k)) + noise) ** (1 / k)
                for k in range(2, multiplicity + 1)
            ),
        ]
    )
    value = centre + radius * (mean if centre.imag else mean.real)
    floor = 20 * _EPSILON * (abs(value) + 1 / (system.breaks[-1] or math.inf))
    return _Root(value, float(radius * (noise + 2 * spread) + floor), multiplicity)


def _reach_needed(system: DelaySystem, line: float) -> float:
    """A bound on |λ| for the eigenvalues right of the line, or infinity if they might go on for ever.

    With Δ = Δ0 - D, where Δ0 has the terms without delay, an eigenvalue needs the spectral radius of
    |Δ0^-1| |D| to be 1 or more. That falls with |λ|, except near the zeros of Δ0 and for a renewal equation
    with a discrete delay.
    """
    longest = float(system.breaks[-1])
    if -line * longest > 300:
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
    inverse = np.abs(np.linalg.inv(instant.characteristic(instant.discrete, points)[0]))
    delayed = bounds[1:known].sum(axis=0) + integral
    possible = np.abs(np.linalg.eigvals(inverse @ delayed)).max(axis=1) > 0.999
    if possible[len(steps) - 1]:
        return math.inf
    # A variable that grows so fast that it feels no delay has its eigenvalue found on any mesh.
    felt = poles[(poles.real >= line) & (poles.real * longest < 40)]
    along = points.real * longest < 40 + line * longest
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
