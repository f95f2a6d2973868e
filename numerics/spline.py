"""The cubic spline with not-a-knot ends (de Boor 1978, chapter IV).

It equals SciPy's `CubicSpline`, whose import would take a fifth of the time of a whole analysis.
"""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyint, polyval

from ..base.arrays import Array
from ..base.jit import entry


class Spline:
    """Through values[..., k] at the ascending times t[k], of which there are at least four."""

    def __init__(self, t: Array, values: Array) -> None:
        h = np.diff(t)
        chords = np.diff(values) / h
        # The equations for the slopes: the second derivative is continuous, and next to each end the third too.
        first, last = h[0] + h[1], h[-2] + h[-1]
        bands = np.array(
            [np.r_[0, h[1:], last], np.r_[h[1], 2 * (h[:-1] + h[1:]), h[-2]], np.r_[first, h[:-1], 0]]
        )
        slopes = np.empty(values.shape)
        slopes[..., 1:-1] = 3 * (h[1:] * chords[..., :-1] + h[:-1] * chords[..., 1:])
        for end, near, both in ((0, 1, first), (-1, -2, last)):
            weighted = (h[end] + 2 * both) * h[near] * chords[..., end] + h[end] ** 2 * chords[..., near]
            slopes[..., end] = weighted / both
        _solve_tridiagonal(bands, slopes.reshape(-1, len(t)))
        left, excess = slopes[..., :-1], (slopes[..., :-1] + slopes[..., 1:] - 2 * chords) / h
        self._t = t
        # [power of the time since the knot, ..., interval]
        self._powers = np.array([values[..., :-1], left, (chords - left) / h - excess, excess / h])

    def __call__(self, times: Array, derivative: int = 0) -> Array:
        return self._piecewise(polyder(self._powers, derivative), times)

    def integral(self, times: Array) -> Array:
        """From the first knot to each time."""
        powers = polyint(self._powers)
        whole = polyval(np.diff(self._t), powers, tensor=False)
        powers[0, ..., 1:] = np.cumsum(whole[..., :-1], axis=-1)
        return self._piecewise(powers, times)

    def _piecewise(self, powers: Array, times: Array) -> Array:
        interval = np.searchsorted(self._t[1:-1], times, side="right")
        since = times - self._t[interval]
        return np.asarray(polyval(since, powers[..., interval], tensor=False))


@entry
def _solve_tridiagonal(bands: Array, sides: Array) -> None:
    """In place, for each row of `sides`. The bands are below, on and above the diagonal."""
    below, diagonal, above = bands
    for k in range(1, len(diagonal)):
        below[k] /= diagonal[k - 1]
        diagonal[k] -= below[k] * above[k - 1]
    for x in sides:
        for k in range(1, len(x)):
            x[k] -= below[k] * x[k - 1]
        x[-1] /= diagonal[-1]
        for k in range(len(x) - 2, -1, -1):
            x[k] = (x[k] - above[k] * x[k + 1]) / diagonal[k]
