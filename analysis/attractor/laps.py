"""An oscillation cut into laps, each described by a few numbers, and whether those repeat.

A lap is a period of the forcing or, without forcing, the time between two rises through the mean. Its numbers
are integrals, which neither kinks nor the times of sampling disturb much.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...model.definition import Array
from .series import Series, bump, levelled

_LONGEST = 64  # laps in one period
_JUMP = 0.4  # of a value's range, between two samples


class Laps(NamedTuple):
    name: str  # of the smoothest value
    edges: Array
    labels: list[str]  # of the marks
    marks: Array  # [lap, number]: the duration, and each value's mean and spread, in their own units
    scales: Array  # of each mark

    @property
    def size(self) -> int:
        return len(self.marks)

    @property
    def duration(self) -> float:
        return float(np.diff(self.edges).mean())

    def mismatch(self, length: int, repeats: int) -> float:
        """The largest relative difference between the last few runs of `length` laps."""
        marks = self.marks[-length * repeats :].reshape(repeats, length, -1)
        return float((np.ptp(marks, axis=0) / self.scales).max())

    def repetition(self, tolerance: float, throughout: bool) -> int | None:
        """The least number of laps that repeats, in all the laps or just in the last."""
        for length in range(1, min(_LONGEST, self.size // 3) + 1):
            repeats = self.size // length if throughout else max(3, self.size // length // 3)
            if self.mismatch(length, repeats) < tolerance:
                return length
        return None

    def period(self, length: int) -> float:
        repeats = max(1, self.size // length // 3)
        return float((self.edges[-1] - self.edges[-1 - repeats * length]) / repeats)

    def resembles(self, earlier: "Laps", tolerance: float) -> bool:
        """Whether the laps vary about the same means, and by as much, as those of an earlier window."""
        shared = [label for label in self.labels if label in earlier.labels]
        now, then = ([own.labels.index(label) for label in shared] for own in (self, earlier))
        (mean, spread), (old_mean, old_spread) = (
            _moments(self.marks[:, now]),
            _moments(earlier.marks[:, then]),
        )
        varied = spread / self.scales[now] > 0.3 * (spread / self.scales[now]).max()
        change = np.maximum(np.abs(mean - old_mean), np.abs(spread - old_spread))
        return bool((change <= tolerance * spread)[varied].all())


def _moments(marks: Array) -> tuple[Array, Array]:
    weights = bump(len(marks))
    mean = weights @ marks
    return mean, np.sqrt(weights @ (marks - mean) ** 2)


def varying(window: Series, noise: float) -> Series:
    return window.only(
        name for name, values in window.values.items() if np.ptp(values) > noise * np.abs(values).max()
    )


def jumpiness(values: Array) -> float:
    curve = levelled(values)
    return float(np.abs(np.diff(curve)).max() / np.ptp(curve))


def is_resolved(window: Series) -> bool:
    """Whether the samples follow at least one of some varying values closely."""
    return not window.values or min(map(jumpiness, window.values.values())) < _JUMP


def laps(window: Series, forcing_period: float | None, favourite: str = "") -> Laps | None:
    """The laps of varying values, if there are at least three. They are the `favourite` value's if it will do."""
    if not window.values or len(window.t) < 12:
        return None
    names = sorted(window.values, key=lambda name: jumpiness(window.values[name]))
    if favourite in names and jumpiness(window.values[favourite]) < _JUMP:
        names.sort(key=lambda name: name != favourite)
    if forcing_period is None:
        # Samples of a value that jumps give its integrals only to first order.
        names = names[:1] + [name for name in names[1:] if jumpiness(window.values[name]) < _JUMP]
        # A value with a trend may never cross its mean.
        rises = {name: _rises(window.t, levelled(window.values[name])) for name in names}
        name = next(
            (name for name in names if 3 * len(rises[name]) > max(map(len, rises.values()))), names[0]
        )
        edges = rises[name]
    else:
        name = names[0]
        edges = window.t[0] + forcing_period * np.arange(int(window.span / forcing_period + 1e-9) + 1)
    if len(edges) < 4:
        return None
    curves = np.array([levelled(window.values[key]) for key in names])
    durations, centre = np.diff(edges), curves.mean(axis=1, keepdims=True)

    def lap_means(table: Array) -> Array:
        return np.asarray(np.diff(CubicSpline(window.t, table, axis=1).antiderivative()(edges)) / durations)

    means = lap_means(curves - centre)
    spreads = np.sqrt(np.abs(lap_means((curves - centre) ** 2) - means**2))
    ranges = np.ptp(curves[:, len(window.t) // 2 :], axis=1) / 2 + 1e-300
    marks = np.vstack([durations, means + centre, spreads]).T
    labels = ["duration", *(f"{mark} of {key}" for mark in ("mean", "spread") for key in names)]
    return Laps(name, edges, labels, marks, np.concatenate([[durations.mean()], ranges, ranges]))


def _rises(t: Array, values: Array) -> Array:
    """When a series rises through its mean, having been well below it."""
    height = values - values @ bump(len(t))
    low, rises, armed = height < -0.1 * height[len(t) // 2 :].std(), [], False
    for slot in np.flatnonzero(low[:-1] | ((height[:-1] < 0) & (height[1:] >= 0))):
        armed = armed or low[slot]
        if armed and height[slot + 1] >= 0:
            rises.append(slot)
            armed = False
    before = np.array(rises, dtype=np.int64)
    times = t[before] - height[before] * (t[before + 1] - t[before]) / (height[before + 1] - height[before])
    spline = CubicSpline(t, height)
    for _ in range(3):
        times = np.clip(
            times - spline(times) / np.maximum(spline(times, 1), 1e-300), t[before], t[before + 1]
        )
    return np.asarray(times)
