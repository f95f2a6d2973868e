"""The regions into which the curves cut a chart, with the equilibria or cycles at a point deep in each."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from scipy import ndimage

from ...base.arrays import Array, Indices, Mask
from ...base.progress import report
from .spectra import Stability

CELLS = 360
_MOST_REGIONS = 40


class Sample(NamedTuple):
    species: str
    values: Mapping[str, float]  # of a cycle, the means
    stability: Stability
    period: float = math.nan
    strobe: Mapping[str, float] = {}  # a cycle's values at a multiple of the forcing's period


class Region(NamedTuple):
    centre: Array
    samples: list[Sample]
    kind: str  # of the samples: "equilibrium" or "cycle"

    @property
    def verdict(self) -> str:
        """Which of them are stable, each named by its species."""
        names = [sample.species for sample in self.samples if sample.stability.stable]
        words = "; ".join(
            f"{name} (×{count})" if (count := names.count(name)) > 1 else name for name in sorted(set(names))
        )
        if any(sample.stability.stable is None for sample in self.samples):
            return f"stable: {words}; others undecided" if names else "undecided"
        return f"stable: {words}" if names else f"no stable {self.kind}"


class Divided(Protocol):
    def outlines(self) -> list[Array]:
        """Each curve as points [point, axis] in shares of the ranges, less than a cell apart."""

    def region(self, depth: Array) -> Region:
        """From each cell's distance to the region's border, which is 0 outside it."""


def regions(chart: Divided) -> tuple[Indices, list[Region]]:
    """The region of each cell [first, second parameter], from 1, and the regions. 0 marks a sliver."""
    boundaries = _boundaries(chart)
    labels, count = ndimage.label(~boundaries)
    depth = ndimage.distance_transform_edt(np.pad(~boundaries, 1))[1:-1, 1:-1]
    areas = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    largest = [k + 1 for k in np.argsort(-areas, kind="stable")[:_MOST_REGIONS] if areas[k] > 8]
    numbers, found = np.zeros(count + 1, dtype=int), []
    for done, label in enumerate(largest):
        report("Judging the regions", done / len(largest))
        found.append(chart.region(depth * (labels == label)))
        numbers[label] = len(found)
    report("Judging the regions", 1)
    # The curves are drawn over the boundaries, which go to the nearest region.
    gaps, nearest = ndimage.distance_transform_edt(boundaries, return_indices=True)
    return np.where(gaps < 2, numbers[labels[tuple(nearest)]], 0), found


def _boundaries(chart: Divided) -> Mask:
    boundaries = np.zeros((CELLS, CELLS), dtype=bool)
    for outline in chart.outlines():
        cells = (outline * CELLS).astype(int).clip(0, CELLS - 1)
        boundaries[tuple(cells.T)] = True
        for cell in cells[[0, -1]]:  # a curve that ends on another must leave no gap
            boundaries[tuple(slice(max(0, i - 1), i + 2) for i in cell)] = True
    return boundaries
