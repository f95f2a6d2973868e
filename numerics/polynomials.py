"""Polynomials on the interval from 0 to 1, known by their values at nodes (Trefethen 2000)."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from numpy.typing import ArrayLike

from ..base.arrays import Array


class Interpolation(NamedTuple):
    """The polynomial through some nodes. Each matrix acts on its values there."""

    nodes: Array
    weights: Array  # give the integral from 0 to 1
    to_series: Array  # [degree, node]: its coefficients, of Chebyshev or of Legendre polynomials in 2x - 1
    integrate: Array  # [node, node]: the integral from 0 to each node, which is a collocation method's matrix
    differentiate: Array  # [node, node]
    is_chebyshev: bool

    def at(self, places: ArrayLike) -> Array:
        """[..., node]: the matrix that gives its values at other places."""
        basis = chebyshev.chebvander if self.is_chebyshev else legendre.legvander
        return np.asarray(
            basis(2 * np.asarray(places, dtype=np.float64) - 1, len(self.nodes) - 1) @ self.to_series
        )


@cache
def gauss(count: int) -> Interpolation:
    """At the zeros of a Legendre polynomial. The weights are exact up to degree 2 count - 1."""
    points, weights = legendre.leggauss(count)
    return through(points)._replace(weights=weights / 2)


@cache
def radau(count: int) -> Interpolation:
    """At the nodes of Radau IIA, the last of which is 1. The weights are exact up to degree 2 count - 2."""
    return through(np.append(legendre.legroots([0] * (count - 1) + [-1, 1])[:-1], 1))


@cache
def chebyshev_zeros(count: int) -> Interpolation:
    return through(chebyshev.chebpts1(count), is_chebyshev=True)


@cache
def chebyshev_extrema(count: int) -> Interpolation:
    """The nodes include both ends. The weights are those of Clenshaw and Curtis."""
    return through(chebyshev.chebpts2(count), is_chebyshev=True)


def through(points: ArrayLike, is_chebyshev: bool = False) -> Interpolation:
    """`points` are the nodes as 2x - 1."""
    points = np.asarray(points, dtype=np.float64)
    basis, integral, derivative = (
        (chebyshev.chebvander, chebyshev.chebint, chebyshev.chebder)
        if is_chebyshev
        else (legendre.legvander, legendre.legint, legendre.legder)
    )
    to_series = np.ascontiguousarray(np.linalg.inv(basis(points, len(points) - 1)), dtype=np.float64)
    areas, slopes = integral(to_series, lbnd=-1, scl=0.5), derivative(to_series, scl=2)
    integrate, differentiate = (
        np.asarray(basis(points, len(x) - 1) @ x, np.float64) for x in (areas, slopes)
    )
    return Interpolation(
        (points + 1) / 2, areas.sum(axis=0), to_series, integrate, differentiate, is_chebyshev
    )
