"""An oscillation cut at its returns to a Poincaré section, and whether the stretches between them repeat.

Under forcing the section is one phase of it. Otherwise it is where the smoothest value rises through its mean.
Each stretch is described by integrals, which neither kinks nor the times of sampling disturb much.
"""

from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...numerics.spline import Spline
from .series import Series, log_if_wide, taper

_LONGEST = 64  # returns in one period
_JUMP = 0.4  # of a value's range, between two samples


class Returns(NamedTuple):
    name: str  # of the smoothest value
    edges: Array
    labels: list[str]  # of the features
    features: Array  # [stretch, feature]: the duration, and each value's mean and spread, in their own units
    scales: Array  # of each feature

    @property
    def size(self) -> int:
        return len(self.features)

    @property
    def duration(self) -> float:
        return float(np.diff(self.edges).mean())

    def mismatch(self, length: int, repeats: int) -> float:
        """The largest relative difference between the last few runs of `length` returns."""
        features = self.features[-length * repeats :].reshape(repeats, length, -1)
        return float((np.ptp(features, axis=0) / self.scales).max())

    def repetition(self, tolerance: float, throughout: bool) -> int | None:
        """The least number of returns that repeats, in all the returns or just in the last."""
        for length in range(1, min(_LONGEST, self.size // 3) + 1):
            repeats = self.size // length if throughout else max(3, self.size // length // 3)
            if self.mismatch(length, repeats) < tolerance:
                return length
        return None

    def period(self, length: int) -> float:
        repeats = max(1, self.size // length // 3)
        return float((self.edges[-1] - self.edges[-1 - repeats * length]) / repeats)

    def resembles(self, earlier: "Returns", tolerance: float) -> bool:
        """Whether the returns vary about the same means, and by as much, as those of an earlier window."""
        shared = [label for label in self.labels if label in earlier.labels]
        now, then = ([own.labels.index(label) for label in shared] for own in (self, earlier))
        (mean, spread), (old_mean, old_spread) = (
            _moments(self.features[:, now]),
            _moments(earlier.features[:, then]),
        )
        varied = spread / self.scales[now] > 0.3 * (spread / self.scales[now]).max()
        change = np.maximum(np.abs(mean - old_mean), np.abs(spread - old_spread))
        return bool((change <= tolerance * spread)[varied].all())


def _moments(features: Array) -> tuple[Array, Array]:
    weights = taper(len(features))
    mean = weights @ features
    return mean, np.sqrt(weights @ (features - mean) ** 2)


def varying(window: Series, noise: float) -> Series:
    return window.only(
        name for name, values in window.values.items() if np.ptp(values) > noise * np.abs(values).max()
    )


def largest_jump(values: Array) -> float:
    curve = log_if_wide(values)
    return float(np.abs(np.diff(curve)).max() / np.ptp(curve))


def is_resolved(window: Series) -> bool:
    """Whether the samples follow at least one of some varying values closely."""
    return not window.values or min(map(largest_jump, window.values.values())) < _JUMP


def find_returns(window: Series, forcing_period: float | None, preferred: str = "") -> Returns | None:
    """The returns of varying values, if there are at least three. They are the `preferred` value's if it will do."""
    if not window.values or len(window.t) < 12:
        return None
    names = sorted(window.values, key=lambda name: largest_jump(window.values[name]))
    if preferred in names and largest_jump(window.values[preferred]) < _JUMP:
        names.sort(key=lambda name: name != preferred)
    if forcing_period is None:
        # Samples of a value that jumps give its integrals only to first order.
        names = names[:1] + [name for name in names[1:] if largest_jump(window.values[name]) < _JUMP]
        # A value with a trend may never cross its mean.
        rises = {name: _rises(window.t, log_if_wide(window.values[name])) for name in names}
        name = next(
            (name for name in names if 3 * len(rises[name]) > max(map(len, rises.values()))), names[0]
        )
        edges = rises[name]
    else:
        name = names[0]
        edges = window.t[0] + forcing_period * np.arange(int(window.span / forcing_period + 1e-9) + 1)
    if len(edges) < 4:
        return None
    curves = np.array([log_if_wide(window.values[key]) for key in names])
    durations, centre = np.diff(edges), curves.mean(axis=1, keepdims=True)

    def interval_means(table: Array) -> Array:
        return np.diff(Spline(window.t, table).integral(edges)) / durations

    means = interval_means(curves - centre)
    spreads = np.sqrt(np.abs(interval_means((curves - centre) ** 2) - means**2))
    ranges = np.ptp(curves[:, len(window.t) // 2 :], axis=1) / 2 + 1e-300
    features = np.vstack([durations, means + centre, spreads]).T
    labels = ["duration", *(f"{kind} of {key}" for kind in ("mean", "spread") for key in names)]
    return Returns(name, edges, labels, features, np.concatenate([[durations.mean()], ranges, ranges]))


def _rises(t: Array, values: Array) -> Array:
    """When a series rises through its mean, having been well below it."""
    height = values - values @ taper(len(t))
    low, rises, armed = height < -0.1 * height[len(t) // 2 :].std(), [], False
    for slot in np.flatnonzero(low[:-1] | ((height[:-1] < 0) & (height[1:] >= 0))):
        armed = armed or low[slot]
        if armed and height[slot + 1] >= 0:
            rises.append(slot)
            armed = False
    before = np.array(rises, dtype=np.int64)
    times = t[before] - height[before] * (t[before + 1] - t[before]) / (height[before + 1] - height[before])
    spline = Spline(t, height)
    for _ in range(3):
        times = np.clip(
            times - spline(times) / np.maximum(spline(times, 1), 1e-300), t[before], t[before + 1]
        )
    return np.asarray(times)
