"""A run's values over a stretch of time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.definition import Array


class Series(NamedTuple):
    t: Array
    values: dict[str, Array]

    @staticmethod
    def join(parts: Sequence["Series"]) -> "Series":
        values = {name: np.concatenate([part.values[name] for part in parts]) for name in parts[0].values}
        return Series(np.concatenate([part.t for part in parts]), values)

    @property
    def span(self) -> float:
        return float(self.t[-1] - self.t[0])

    @property
    def table(self) -> Array:
        return np.array(list(self.values.values())).reshape(len(self.values), len(self.t))

    def only(self, names: Iterable[str]) -> "Series":
        return Series(self.t, {name: self.values[name] for name in names})

    def at(self, slots: slice | NDArray[np.bool_]) -> "Series":
        return Series(self.t[slots], {name: values[slots] for name, values in self.values.items()})

    def since(self, t: float) -> "Series":
        return self.at(slice(min(int(np.searchsorted(self.t, t)), len(self.t) - 1), None))

    def last(self, share: float) -> "Series":
        return self.since(self.t[-1] - share * self.span)

    def means(self) -> dict[str, float]:
        """Means that fade in and out, which an unfinished oscillation hardly disturbs."""
        weights = taper(len(self.t))
        return {name: float(values @ weights) for name, values in self.values.items()}


def taper(count: int) -> Array:
    """Weights that sum to 1 and vanish smoothly at both ends."""
    weights: Array = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 4
    return np.asarray(weights / weights.sum())


def log_if_wide(values: Array) -> Array:
    """The logarithm of a series that spans decades, so that its troughs count, and any other as it is."""
    return np.log(values) if 0 < 20 * values.min() < values.max() else values
