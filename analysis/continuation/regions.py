"""The regions into which the curves cut a chart, with the equilibria at the innermost point of each."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...base.arrays import Array, Indices, Mask
from ...base.progress import report
from ..equilibrium.newton import is_near, solve
from ..equilibrium.point import Point
from ..equilibrium.search import sound
from .chart import Chart
from .spectra import Stability, stability_at
from .starts import equilibria_at

CELLS = 360
_MOST_REGIONS = 40


class Region(NamedTuple):
    centre: Array
    equilibria: list[tuple[Point, Stability]]

    @property
    def verdict(self) -> str:
        """Which equilibria are stable, each named by its species."""
        names = [describe_species(point) for point, stability in self.equilibria if stability.stable]
        words = "; ".join(
            f"{name} (×{count})" if (count := names.count(name)) > 1 else name for name in sorted(set(names))
        )
        if any(stability.stable is None for _, stability in self.equilibria):
            return f"stable: {words}; others undecided" if names else "undecided"
        return f"stable: {words}" if names else "no stable equilibrium"


def describe_species(point: Point) -> str:
    present = [species.name for species in point.steady.species if species not in point.absent]
    populations = [point.steady.definition.populations[index].name for index in point.present]
    return " + ".join(dict.fromkeys([*present, *populations])) or "empty"


def regions(chart: Chart) -> tuple[Indices, list[Region]]:
    """The region of each cell [first, second parameter], from 1, and the regions. 0 marks a sliver."""
    boundaries = _boundaries(chart)
    labels, count = ndimage.label(~boundaries)
    depth = ndimage.distance_transform_edt(np.pad(~boundaries, 1))[1:-1, 1:-1]
    areas = np.bincount(labels.ravel(), minlength=count + 1)[1:]
    largest = [k + 1 for k in np.argsort(-areas, kind="stable")[:_MOST_REGIONS] if areas[k] > 8]
    numbers, found = np.zeros(count + 1, dtype=int), []
    for done, label in enumerate(largest):
        report("Judging the regions", done / len(largest))
        cell = np.unravel_index(np.argmax(depth * (labels == label)), depth.shape)
        found.append(_region(chart, (np.array(cell) + 0.5) / CELLS))
        numbers[label] = len(found)
    report("Judging the regions", 1)
    # The curves are drawn over the boundaries, which go to the nearest region.
    gaps, nearest = ndimage.distance_transform_edt(boundaries, return_indices=True)
    return np.where(gaps < 2, numbers[labels[tuple(nearest)]], 0), found


def _boundaries(chart: Chart) -> Mask:
    boundaries = np.zeros((CELLS, CELLS), dtype=bool)
    shares = np.linspace(0, 1, CELLS // 3)[:, None]
    for branch in chart.branches:
        for index in range(len(branch.path.nodes) - 1):
            varied = branch.path.segment(index).guess(shares)[:, branch.manifold.free].T
            plane = [
                own.share(x.clip(own.low, own.high))
                for own, x in zip(chart.window.ranges, varied, strict=True)
            ]
            boundaries[tuple((np.array(plane) * CELLS).astype(int).clip(0, CELLS - 1))] = True
        # A curve that ends on another must leave no gap.
        for cell in (chart.plane(branch)[[0, -1]] * CELLS).astype(int):
            boundaries[tuple(slice(max(0, i - 1), i + 2) for i in cell)] = True
    return boundaries


def _region(chart: Chart, shares: Array) -> Region:
    window = chart.window
    centre = np.array([own.at(share) for own, share in zip(window.ranges, shares, strict=True)])
    known: list[Point] = []
    for axis, value in enumerate(centre):  # start from the nearest line in each direction
        held = window.ranges[1 - axis]
        lines = [diagram for diagram in chart.slices if diagram.range == window.ranges[axis]]
        gaps = [abs(held.share(line.window.model.parameters[held.name]) - shares[1 - axis]) for line in lines]
        for start in lines[int(np.argmin(gaps))].equilibria(value):
            point = solve(window.steady, start.unknowns, window.values(centre), known)
            if (
                point
                and not any(is_near(point.unknowns, old.unknowns, 1e-6) for old in known)
                and sound(point)
            ):
                known.append(point)
    points = equilibria_at(window, centre, known, simulate=False)
    return Region(centre, [(p, stability_at(p)) for p in points])
