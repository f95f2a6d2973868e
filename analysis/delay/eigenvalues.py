"""`delay_eigenvalues`, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array, Complex, Indices
from ...base.errors import InputError
from ..shared.result import Result, Table
from .spectrum import is_stable, rightmost_roots
from .system import Kernel, read_system

if TYPE_CHECKING:
    import xarray as xr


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
    roots, reach, complete = rightmost_roots(system, count)
    values, errors, multiplicities = (np.array([root[i] for root in roots]) for i in range(3))
    stable = is_stable(system, roots, reach)
    return DelaySpectrum(values + 0j, errors, multiplicities.astype(np.int64), stable, complete, reach)
