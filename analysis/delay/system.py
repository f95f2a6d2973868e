"""A linear system of renewal and delay differential equations, and its pseudospectral discretisation.

    x(t) or x'(t) = Σ A x(t - τ) + Σ ∫ B(s) x(t - s) ds
    Δ(λ) = diag(1 or λ) - Σ A exp(-λτ) - Σ ∫ B(s) exp(-λs) ds

The history is cut at every delay, and is a polynomial on each piece (Sánchez Sanz 2016, section 3.4.1).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import ArrayLike

from ...base.arrays import Array, Complex
from ...base.errors import InputError, NumericalError
from ...numerics.polynomials import chebyshev_extrema, gauss, through

Kernel: TypeAlias = ArrayLike | Callable[[float], ArrayLike]

_ORDER = 20
_GAUSS = gauss(_ORDER)
# A kernel is sampled at both ends of a panel too, as a jump could hide beyond the outermost Gauss point.
_SAMPLES = through([-1 + 1e-13, *(2 * _GAUSS.nodes - 1), 1 - 1e-13], is_chebyshev=True)
_MAX_PANELS = 4000


class Panel(NamedTuple):
    """A stretch of delays over which a kernel is a polynomial to rounding."""

    low: float
    high: float
    coefficients: Array  # [Chebyshev degree, row, column]


class Terms(NamedTuple):
    """The right-hand side as the sum of matrices[k] x(t - lags[k]). Integrals are in it by quadrature."""

    lags: Array
    matrices: Array


@dataclass(frozen=True)
class DelaySystem:
    discrete: Terms  # its first lag is 0
    panels: list[Panel]
    breaks: Array  # the ends of the pieces of the history, from 0 up
    has_derivative: Array  # 0 for a renewal equation and 1 for a differential one

    @property
    def size(self) -> int:
        return len(self.has_derivative)

    def terms(self, reach: float) -> Terms:
        """With a quadrature that is exact to rounding for exp(-λ s) up to |λ| = reach."""
        lags, matrices = [self.discrete.lags], [self.discrete.matrices]
        for low, high, coefficients in self.panels:
            # The history is a polynomial only within a piece.
            inner = self.breaks[(low < self.breaks) & (self.breaks < high)]
            for start, stop in pairwise([low, *inner, high]):
                edges = np.linspace(start, stop, 1 + math.ceil(reach * (stop - start) / 8 + 1e-9))
                width = edges[1] - edges[0]
                lags.append((edges[:-1, None] + width * _GAUSS.nodes).ravel())
                basis = chebyshev.chebvander(2 * (lags[-1] - low) / (high - low) - 1, _ORDER + 1)
                weights = np.tile(width * _GAUSS.weights, len(edges) - 1)
                matrices.append(np.tensordot(basis * weights[:, None], coefficients, 1))
        return Terms(np.concatenate(lags), np.concatenate(matrices))

    def characteristic(self, terms: Terms, points: Complex) -> Complex:
        """[λ, 0 or 1, row, column]: Δ and Δ' at each point, as `numerics.zeros` wants them."""
        waves = np.exp(-np.outer(points, terms.lags))
        slope = np.diag(self.has_derivative)
        own = np.diag(1 - self.has_derivative) + points[:, None, None] * slope
        delta = own - np.tensordot(waves, terms.matrices, 1)
        return np.stack([delta, slope + np.tensordot(waves * terms.lags, terms.matrices, 1)], axis=1)

    def degrees(self, reach: float) -> list[int]:
        """For each piece, the degree that resolves exp(-λ s) on it up to |λ| = reach."""
        # Its Chebyshev coefficients are Bessel functions, which fall off past phase / 2 over phase^(1/3) degrees.
        return [math.ceil(0.55 * phase + 5 * phase ** (1 / 3) + 3) for phase in reach * np.diff(self.breaks)]

    def generator(self, terms: Terms, degrees: list[int]) -> Array:
        """The matrix that moves the history's values at the Chebyshev points of all pieces.

        Each value moves as the history shifts past it. The present value of a differential equation moves by
        the right-hand side, and that of a renewal equation is no unknown: its equation gives it.
        """
        count, size = 1 + sum(degrees), self.size
        shift, reading = np.zeros((count, count)), np.zeros((size, count, size))
        pieces = np.clip(np.searchsorted(self.breaks, terms.lags) - 1, 0, None)
        if not degrees:
            reading[:, 0] = terms.matrices.sum(axis=0)
        first = 0
        for piece, ((low, high), degree) in enumerate(zip(pairwise(self.breaks), degrees, strict=True)):
            own, inside = slice(first, first + degree + 1), pieces == piece
            mesh = chebyshev_extrema(degree + 1)
            shift[first + 1 : own.stop, own] = -mesh.differentiate[1:] / (high - low)
            basis = mesh.at((terms.lags[inside] - low) / (high - low))
            reading[:, own] += np.tensordot(basis, terms.matrices[inside], (0, 0)).transpose(1, 0, 2)
            first += degree
        matrix = np.kron(shift, np.eye(size))
        matrix[:size] = reading.reshape(size, -1)
        known = int(size - self.has_derivative.sum())
        present = np.linalg.solve(np.eye(known) - matrix[:known, :known], matrix[:known, known:])
        return np.asarray(matrix[known:, known:] + matrix[known:, :known] @ present)


def read_system(
    discrete: Mapping[float, ArrayLike], distributed: Mapping[tuple[float, float], Kernel], renewal: int
) -> DelaySystem:
    if not (isinstance(discrete, Mapping) and isinstance(distributed, Mapping) and (discrete or distributed)):
        raise InputError(
            "no terms are given. Give discrete={delay: matrix} or distributed={(low, high): kernel}."
        )
    for span in distributed:
        if not (isinstance(span, tuple) and len(span) == 2 and _delay(span[0]) < _delay(span[1])):
            raise InputError(f"distributed: {span!r} is no range of delays. Write it as (shortest, longest).")
    matrices = {_delay(lag): _matrix(value, f"discrete[{lag}]") for lag, value in discrete.items()}
    panels = [panel for span, kernel in distributed.items() for panel in _panels(kernel, span)]
    sizes = {len(matrix) for matrix in matrices.values()} | {panel.coefficients.shape[1] for panel in panels}
    if len(sizes) > 1:
        raise InputError(
            f"the matrices have the sizes {sorted(sizes)}. Give each one row for every equation."
        )
    size = sizes.pop()
    if not isinstance(renewal, int | np.integer) or not 0 <= renewal <= size:
        raise InputError(
            f"renewal cannot be {renewal!r}. Give the number of renewal equations, from 0 to {size}."
        )
    matrices = {0.0: np.zeros((size, size))} | matrices
    if renewal and np.linalg.matrix_rank(np.eye(renewal) - matrices[0][:renewal, :renewal]) < renewal:
        raise InputError(
            "the renewal equations do not determine their present values. Check the terms of delay 0."
        )
    breaks = np.unique([*matrices, *(end for span in distributed for end in span)])
    # Delays that differ by rounding, such as 0.3 and 0.1 + 0.2, get no piece between them.
    breaks = breaks[np.append(np.diff(breaks) > 1e-9 * breaks[1:], True)]
    terms = Terms(np.array(list(matrices)), np.array(list(matrices.values())))
    return DelaySystem(terms, panels, breaks, (np.arange(size) >= renewal).astype(np.float64))


def _delay(value: object) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(
            f"a delay cannot be {value!r}. Give the time into the past, 0 or more, and cut an endless "
            "kernel off where it is negligible."
        )
    return float(value)


def _matrix(value: ArrayLike, where: str) -> Array:
    try:
        matrix = np.atleast_2d(value)
    except ValueError:  # rows of unequal length, which are refused below
        matrix = np.zeros(0)
    if matrix.dtype.kind not in "biuf" or matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all():
        raise InputError(f"{where} is {value!r:.60}. Give a number or a square matrix, real and finite.")
    return matrix.astype(np.float64)


def _panels(kernel: Kernel, span: tuple[float, float]) -> list[Panel]:
    """Halve the range until the kernel is a polynomial on each part, or the part is too short to matter."""
    if not callable(kernel):
        constant = _matrix(kernel, f"distributed[{span}]")
        return [Panel(*span, np.pad(constant[None], ((0, _ORDER + 1), (0, 0), (0, 0))))]

    def sampled(low: float, high: float) -> Panel:
        lags = np.clip(low + (high - low) * _SAMPLES.nodes, np.nextafter(low, high), np.nextafter(high, low))
        values = [_matrix(kernel(lag), f"distributed[{span}] at {lag:g}") for lag in lags.tolist()]
        if len({value.shape for value in values}) > 1:
            raise InputError(f"distributed[{span}] changes its size. Return a full matrix at every delay.")
        return Panel(low, high, np.tensordot(_SAMPLES.to_series, np.array(values), 1))

    pending = [sampled(low, high) for low, high in pairwise(np.linspace(*span, 17).tolist())]
    done: list[Panel] = []
    while pending:
        mass = sum(np.abs(c[0]) * (high - low) for low, high, c in done + pending) + np.zeros(1)
        rough = []
        for low, high, coefficients in pending:
            tail, size = np.abs(coefficients[-4:]).max(axis=0), np.abs(coefficients).max(axis=0)
            # Either is rounding: of the kernel here, or of its whole integral.
            if ((tail <= 1e-14 * size) | (tail * (high - low) <= 1e-15 * mass)).all():
                done.append(Panel(low, high, coefficients))
            else:
                rough += [(low, (low + high) / 2), ((low + high) / 2, high)]
        if len(done) + len(rough) > _MAX_PANELS or any(b - a < max(1e-60, 1e-16 * b) for a, b in rough):
            raise NumericalError(
                f"distributed[{span}] is too rough to integrate near the delay {rough[0][0]:.6g}. Split "
                "its range at each jump, and keep it bounded."
            )
        pending = [sampled(low, high) for low, high in rough]
    return done
