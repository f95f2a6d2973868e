"""Make cohorts of cars, and keep their number down."""

import numpy as np
from numpy.polynomial import legendre

from ...model.definition import Array, Indices
from ...model.system import Rows
from ..state import NODE_COUNT, NODE_WEIGHTS, NODES, Members
from .train import Layout

MAX_PER_CAR = 4096
# A tail of the oldest that has no more than this share in any sum or class is lost in rounding.
NEGLIGIBLE = 1e-15
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(2 * NODES - 1, NODE_COUNT - 1))


def slices_per_car(members: Members, rows: Rows, growth: Array, interval: float) -> Indices:
    """How many cohorts make each car as fine as those born in one interval. `growth` is [state, car, node]."""
    ranges = np.ptp(members.cars[: rows.states.stop], axis=2) / np.ptp(NODES)
    slices = ranges[0] / interval
    numbers = (
        members.cars[rows.numbers].sum(axis=0) * np.exp(members.cars[rows.log_survival])
    ) @ NODE_WEIGHTS
    for width, speeds in zip(ranges[1:], np.nan_to_num(np.abs(growth), posinf=0).mean(axis=2), strict=True):
        # Those who hardly grow are sliced like the average individual.
        reach = np.maximum(speeds, speeds @ numbers / (numbers.sum() + 1e-300)) * interval
        finest = width.sum() / 100 + 1e-300
        slices = np.maximum(slices, np.where(ranges[0] > 0, 0, width / np.where(reach > 0, reach, finest)))
        slices = np.maximum(slices, np.where(ranges[0] > 0, 0, 64 * width / (width.sum() + 1e-300)))
    return np.asarray(np.clip(np.ceil(slices - 1e-6), 1, MAX_PER_CAR), dtype=np.int64)


def slice_cars(members: Members, rows: Rows, slices: Indices) -> tuple[Array, Array, Indices]:
    """Cohorts with the number, mean and variance of each slice: their stored rows, extents and cars."""
    car = np.repeat(np.arange(len(slices)), slices)
    place = np.arange(len(car)) - np.repeat(np.cumsum(slices) - slices, slices)
    u = (place[:, None] + NODES) / slices[car, None]
    basis = legendre.legvander(2 * u - 1, NODE_COUNT - 1)
    values = np.einsum("rck,cnk->rcn", (members.cars @ _TO_LEGENDRE.T)[:, car], basis)
    numbers = np.maximum(values[rows.numbers], 0) * np.exp(values[rows.log_survival]) * NODE_WEIGHTS
    weights = numbers.sum(axis=0) + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    table = members.cars[:, car, 0]
    table[rows.log_survival] = 0
    # Rows that are constant in a car must stay exactly so: its members may sit on a threshold.
    varies = np.ptp(members.cars[: rows.states.stop], axis=2)[:, car] > 0
    position = values[: rows.states.stop]
    mean = (position * weights).sum(axis=2)
    variance = ((position - mean[..., None]) ** 2 * weights).sum(axis=2)
    extents = varies * np.copysign(np.sqrt(12 * variance), position[..., -1] - position[..., 0])
    table[: rows.states.stop] = np.where(varies, mean, table[: rows.states.stop])
    exact = (members.cars[rows.numbers] * np.exp(members.cars[rows.log_survival])) @ NODE_WEIGHTS
    for row, sliced, whole in zip(rows.numbers, numbers.sum(axis=2), exact, strict=True):
        table[row] = sliced * (np.maximum(whole, 0) / (np.bincount(car, sliced) + 1e-300))[car]
    return table, extents, car


def thin(table: Array, weights: Array, layout: Layout, rtol: float) -> Array:
    """Fewer cohorts for the same population. `weights` is what each adds to each sum.

    A cohort matters as much as it and all who are older do, since it will take their place. Neighbours merge
    while the error of that, about the tail's share times (width / age)^2, stays below the tolerance.
    """
    parts = np.abs(np.concatenate([weights, table[layout.numbers : layout.modes]]))
    shares = (parts / (parts.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0)
    by_age = np.argsort(-table[0], kind="stable")
    tail = np.empty_like(shares)
    tail[by_age] = np.cumsum(shares[by_age])
    widest = table[0] * np.clip(np.sqrt(0.1 * rtol / (tail + 1e-300)), 1 / 2048, 1 / 16)
    keep = ~(tail < NEGLIGIBLE)
    narrow = np.flatnonzero(keep & (np.abs(table[layout.extent]) < widest) & (table[layout.extent] != 0))
    kinds = table[[*range(layout.modes, layout.tag), layout.lineage]]
    order = narrow[np.lexsort([table[0, narrow], *kinds[:, narrow]])]
    young, old = order[:-1], order[1:]
    extents = table[layout.extent : layout.numbers] * np.sign(table[layout.extent])
    reach, gap = (
        extents[:, young] + extents[:, old],
        table[: layout.extent, old] - table[: layout.extent, young],
    )
    slack = np.abs(reach) / 4 + 1e-3 * np.abs(table[: layout.extent, old]) * reach[0] / table[0, old]
    fits = (kinds[:, young] == kinds[:, old]).all(axis=0) & (reach[0] <= widest[young])
    fits &= (np.abs(gap - reach / 2) <= slack).all(axis=0)
    # Of a run of pairs that fit, take every other one.
    place = np.arange(len(fits))
    fits &= (place - np.maximum.accumulate(np.where(fits, -1, place))) % 2 == 1
    table = table.copy()
    table[: layout.modes, old[fits]] = _merged(table[:, young[fits]], table[:, old[fits]], layout)
    keep[young[fits]] = False
    return table[:, keep]


def _merged(young: Array, old: Array, layout: Layout) -> Array:
    """The smooth rows of pairs of cohorts taken together, with the same number, mean and variance."""
    numbers = young[layout.numbers : layout.modes] + old[layout.numbers : layout.modes]
    share = young[layout.numbers : layout.modes].sum(axis=0) / numbers.sum(axis=0)
    gap = young[: layout.extent] - old[: layout.extent]
    one, other = young[layout.extent : layout.numbers], old[layout.extent : layout.numbers]
    square = share * one**2 + (1 - share) * other**2 + 12 * share * (1 - share) * gap**2
    return np.concatenate([old[: layout.extent] + share * gap, np.copysign(np.sqrt(square), -gap), numbers])
