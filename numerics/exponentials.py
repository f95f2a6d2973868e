"""The rates λ in an evenly sampled sum of terms c exp(λ t), by the matrix pencil method (Hua and Sarkar 1990).

The leading right singular vectors V of the samples' Hankel matrix span the terms. A shift by one sample multiplies
each term by exp(λ dt), so those factors are the eigenvalues of the matrix that takes V[:-1] to V[1:].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ..base.arrays import Array

_MOST_MODES = 30


class Modes(NamedTuple):
    rates: NDArray[np.complex128]  # one of each conjugate pair
    shares: Array  # of each in the response, late in it


def mean_rate(t: Array, signals: Array) -> float:
    """The rate at which signals [channel, time] grow from their second third to their last."""
    sizes = np.abs(signals).max(axis=1, keepdims=True) + 1e-300
    _, middle, last = (np.linalg.norm(part) + 1e-300 for part in np.array_split(signals / sizes, 3, axis=1))
    return float(3 * math.log(last / middle) / (t[-1] - t[0]))


def modes(t: Array, signals: Array, floor: float) -> Modes:
    """The exponentials in signals [channel, time] that rise above the noise and a `floor` relative to the strongest."""
    # With the overall growth divided out, the beginning and the end weigh the same.
    trend = mean_rate(t, signals)
    scaled = signals[signals.any(axis=1)] * np.exp(-trend * (t - t[0]))
    # Each channel is weighed by its noise. Sixth differences leave only that, enlarged by sqrt(924), about 30.
    noise = np.abs(np.diff(scaled, 6)).mean(axis=1) / 30 + 3e-4 * np.abs(scaled).mean(axis=1)
    scaled = scaled / noise[:, None]
    hankel = np.vstack(list(sliding_window_view(scaled, min(len(t) // 2, 160), axis=1)))
    _, strengths, shapes = np.linalg.svd(hankel, full_matrices=False)
    count = int((strengths > max(floor * strengths[0], 8 * np.median(strengths))).sum())
    shapes = shapes[: min(max(count, 1), _MOST_MODES)].T
    factors = np.linalg.eigvals(np.linalg.lstsq(shapes[:-1], shapes[1:])[0]).astype(np.complex128)
    rates = np.log(factors + 1e-300) / (t[1] - t[0])
    waves = np.exp(rates * (t[:, None] - np.where(rates.real > 0, t[-1], t[0])))
    amplitudes = np.linalg.norm(np.linalg.lstsq(waves, scaled.T.astype(np.complex128))[0], axis=1)
    late = slice(len(t) // 2, None)
    shares = amplitudes * np.linalg.norm(waves[late], axis=0) / np.linalg.norm(scaled[:, late])
    return Modes(rates[rates.imag >= 0] + trend, shares[rates.imag >= 0])


def leading_mode(t: Array, signals: Array) -> tuple[complex, float]:
    """The rightmost rate in signals [channel, time], and its uncertainty. Without a signal both are NaN.

    The fit is made on two stretches, to two depths. A mode counts if it is a fair part of the response or, being
    a small one, if both fits find it in the same place.
    """
    signals = np.atleast_2d(signals)
    if not np.isfinite(signals).all() or not signals[:, len(t) // 2 :].any():
        return complex(math.nan), math.nan
    late, early = len(t) // 3, len(t) // 4
    fit = modes(t[late:], signals[:, late:], 1e-4)
    other = modes(t[early : -len(t) // 12], signals[:, early : -len(t) // 12], 5e-4)
    gaps = np.abs(fit.rates[:, None] - other.rates).min(axis=1)
    firm = gaps * (t[-1] - t[0])
    counted = (fit.shares >= 0.3 * fit.shares.max()) | ((fit.shares > 0.01) & (firm < 0.3))
    best = int(np.argmax(np.where(counted, fit.rates.real, -np.inf)))
    return complex(fit.rates[best]), float(gaps[best])
