"""Where the newborns of each brood arrive, as point masses with positive numbers.

The nodes of a grid will not do for that, since their birth rates may have either sign.
"""

import numpy as np

from ...base.arrays import Array
from ...numerics.adaptation import Measure
from ...numerics.grid import Axis, Grid
from ...simulate.life.lifecycle import Life
from .response import Response

_TYPICAL = (1e-6, 0.25)  # the shares of a brood beyond its typical members, at each end of each coordinate
_DRAWN = (1, 300, 900, 900)  # by the number of coordinates: the members that stand for a brood in a figure
_CANDIDATES = 40  # for each node of a cell, among which a positive rule is sought


def as_measure(points: Array, numbers: Array) -> Measure | None:
    """None if there is nobody."""
    kept = (numbers > 0) & np.isfinite(numbers) & np.isfinite(points).all(axis=0)
    return Measure(points[:, kept], numbers[kept] / numbers[kept].sum()) if kept.any() else None


def measures(
    response: Response, brood: int, births: Array, left: float = 0.0
) -> tuple[Measure, Measure] | None:
    """In the coordinates of its kinds and of its lives. Half of it is weighted by exp(-left * parent's age)."""
    linear, found = response.linear, Measure(np.zeros((0, 1)), np.ones(1))
    weights = np.abs(births[response.kinds[brood]])
    if response.block.broods[brood].parents:
        points, numbers, segments = linear.offspring[brood].arrivals
        numbers = np.abs(numbers * response.by_life(births)[linear.owners[segments], None])
        if left:
            ages = linear.nodes[0, segments] - linear.first_ages[segments, None]
            late = numbers * np.exp(np.minimum(-left * ages, 600))
            numbers = numbers + late * (numbers.sum() / (late.sum() + 1e-300))
        if (arrived := as_measure(points.reshape(len(points), numbers.size), numbers.ravel())) is None:
            return None
        found = arrived
    if (shares := response.shares.get(brood)) is None:
        return found, found
    spread = as_measure(shares.points, np.abs(shares.weights) * weights[shares.kinds])
    return None if spread is None else (found, spread)


def typical_lives(response: Response, births: Array, discount: float = 0.0) -> list[Life]:
    """The life of each plain brood, and for each other those of a few members from the middle and the ends."""
    block, context, lives = response.block, response.linear.context, []
    births = births if births.any() else response.settled(np.zeros(response.entries[-1] + 1)).shares
    for k, span in enumerate(response.spans):
        if k not in response.grids:
            lives.append(response.lives[span.start])
            continue
        points = response.grids[k].lives.nodes[:, [(span.stop - span.start) // 2]]
        if len(points) and (found := measures(response, k, births)) is not None:
            every = found[1].points
            ends = [
                np.argmin(np.abs(x - end))
                for d, x in enumerate(every)
                for end in found[1].ends(d, *_TYPICAL).flat
            ]
            points = every[:, np.unique(ends)]
        starts = block.starts(k, context, points)[:, :, 0]
        lives += block.lifecycle.lives(context, block.newborn_class(k), starts, discount=discount)
    return lives


def real_newborns(response: Response, brood: int, births: Array) -> tuple[Array, Array]:
    """Ages and states, [newborn, row], with positive birth rates that give the same sums as those of the nodes."""
    block, span = response.block, response.spans[brood]
    rates = response.by_life(births)[span]
    if brood not in response.grids:
        return block.starts_of_all(response.grids, response.linear.context)[brood][:, :, 0], rates
    grid = response.grids[brood].lives
    points, numbers = (
        list(np.split(grid.nodes, len(grid.cells), axis=1)),
        list(np.split(rates, len(grid.cells))),
    )
    signed = [c for c, own in enumerate(numbers) if own.min() < -1e-13 * rates.sum()]
    if signed and (found := measures(response, brood, births)) is not None:
        from scipy.optimize import nnls

        candidates = found[1].points
        cells = grid.cell(panels := grid.panels(candidates))
        for cell in signed:
            own = np.flatnonzero(cells == cell)
            own = own[np.lexsort(candidates[:, own])][:: 1 + len(own) // (_CANDIDATES * grid.local)]
            points[cell] = np.hstack([points[cell], candidates[:, own]])
            basis = np.vstack([np.eye(grid.local), grid.basis(candidates[:, own], panels[:, own])[0]])
            size = np.abs(numbers[cell]).max()
            numbers[cell] = size * nnls(basis.T, numbers[cell] / size, maxiter=50 * len(basis))[0]
    chosen, rates = np.hstack(points), np.concatenate(numbers)
    kept = rates > 0 if rates.any() else np.arange(len(rates)) == len(rates) // 2
    return block.starts(brood, response.linear.context, chosen[:, kept])[:, :, 0], rates[kept]


def even_lives(response: Response, brood: int, births: Array, part: float = 1.0) -> Grid | None:
    """For a brood that is spread along one axis: many equal cells, each with one life in its middle."""
    if brood not in response.shares or len(axes := response.grids[brood].lives.axes) != 1:
        return None
    if (found := measures(response, brood, births)) is None:
        return None
    is_fixed, is_log = response.block.broods[brood].is_fixed, axes[0].is_log
    low, high = axes[0].edges[[0, -1]] if is_fixed else found[1].ends(0, _TYPICAL[0])[0]
    edges = (np.geomspace if is_log else np.linspace)(low, high, round(part * _DRAWN[1]) + 1)
    return Grid([Axis(edges, 1, is_log)]) if low < high else None


def drawn_newborns(response: Response, brood: int, births: Array, part: float = 1.0) -> tuple[Array, Array]:
    """As `real_newborns`, but many and evenly drawn. They give rougher sums and smoother figures."""
    block, context = response.block, response.linear.context
    if (even := even_lives(response, brood, births, part)) is not None:
        shares = block.kernels.spreading[brood].shares(context, response.grids[brood].kinds, even)
        rates = shares.matrix @ births[response.kinds[brood]]
        return block.starts(brood, context, even.nodes[:, rates > 0])[:, :, 0], rates[rates > 0]
    found = measures(response, brood, births) if brood in response.grids else None
    if found is None or not len(found[1].points):
        return real_newborns(response, brood, births)
    points, weights = (x[..., np.argsort(found[1].points[0])] for x in found[1])
    # More closely in the tails, which a figure shows too.
    edges = (1 - np.cos(np.linspace(0, np.pi, round(part * _DRAWN[len(points)]) + 1))) / 2
    shares, below = (edges[1:] + edges[:-1]) / 2, np.cumsum(weights)
    chosen = points[:, np.minimum(np.searchsorted(below, shares), len(below) - 1)]
    distinct, first = np.unique(points[0], return_index=True)
    ends = np.r_[(below - weights)[first], 1]
    chosen[0] = np.interp(shares, (ends[1:] + ends[:-1]) / 2, distinct)
    starts = block.starts(brood, context, chosen)[:, :, 0]
    return starts, np.diff(edges) * births[response.kinds[brood]].sum()


def mean_ages(response: Response, births: Array) -> Array:
    """[brood]: the mean age of those who move to it, whether or not their lives are followed from that age."""
    is_move = response.is_move
    moves, waits = (response.timed(0.0, moment) * is_move[:, None] for moment in (0, 1))
    summed = np.linalg.solve(np.eye(len(moves)) - moves, waits @ births)
    return np.bincount(response.broods, summed) / (np.bincount(response.broods, births) + 1e-300)
