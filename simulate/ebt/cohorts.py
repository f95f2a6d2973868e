"""Make cohorts of panels, and keep their number down."""

import numpy as np

from ...model.definition import Array, Indices
from ...model.system import Rows
from ..refinement import divided
from ..state import NODE_WEIGHTS, NODES, Members
from .train import Layout

# A tail of the oldest that has no more than this share in any sum or class is lost in rounding.
NEGLIGIBLE = 1e-15


def slices_per_panel(members: Members, rows: Rows, growth: Array, interval: float, detail: float) -> Indices:
    """How many cohorts make each panel as fine as those born in one interval. `growth` is [state, panel, node].

    The range of a state that does not grow is cut into `detail` slices.
    """
    ranges = np.ptp(members.panels[: rows.states.stop], axis=2) / np.ptp(NODES)
    numbers = (
        members.panels[rows.numbers].sum(axis=0) * np.exp(members.panels[rows.log_survival])
    ) @ NODE_WEIGHTS
    by_state = np.zeros(len(numbers))
    for width, speeds in zip(ranges[1:], np.nan_to_num(np.abs(growth), posinf=0).mean(axis=2), strict=True):
        # Those who hardly grow are sliced like the average individual.
        reach = np.maximum(speeds, speeds @ numbers / (numbers.sum() + 1e-300)) * interval
        fraction = width / (width.sum() + 1e-300)
        slices = np.where(reach > 0, width / (reach + 1e-100), detail * fraction)
        by_state = np.maximum(by_state, np.maximum(slices, 16 * fraction))
    by_state[ranges[0] > 0] = 0
    by_state *= min(1, 10 * detail / (by_state.sum() + 1e-300))
    return np.asarray(np.clip(np.ceil(by_state + ranges[0] / interval - 1e-6), 1, 1e9), dtype=np.int64)


def slice_panels(members: Members, rows: Rows, slices: Indices) -> Members:
    """The slices as panels of their own, with log survival 0 and together just as many individuals."""
    panel = np.repeat(np.arange(len(slices)), slices)
    panels = divided(members, rows, slices).panels
    numbers = np.maximum(panels[rows.numbers], 0) * np.exp(panels[rows.log_survival])
    wholes = (members.panels[rows.numbers] * np.exp(members.panels[rows.log_survival])) @ NODE_WEIGHTS
    for row, sliced, whole in zip(rows.numbers, numbers, wholes, strict=True):
        found = np.bincount(panel, sliced @ NODE_WEIGHTS)
        panels[row] = sliced * (np.maximum(whole, 0) / (found + 1e-300))[panel, None]
    panels[rows.log_survival] = 0
    return Members.empty(rows)._replace(
        panels=panels, lineage=members.lineage[panel], spans=members.spans[panel]
    )


def as_cohorts(panels: Array, rows: Rows) -> tuple[Array, Array]:
    """The stored rows and the extents of cohorts with each panel's number, mean and variance."""
    weights = panels[rows.numbers].sum(axis=0) * NODE_WEIGHTS + 1e-300
    weights /= weights.sum(axis=1, keepdims=True)
    table = panels[:, :, 0].copy()
    offsets = panels[: rows.states.stop] - table[: rows.states.stop, :, None]
    mean = (offsets * weights).sum(axis=2)
    variance = ((offsets - mean[..., None]) ** 2 * weights).sum(axis=2)
    table[: rows.states.stop] += mean
    table[rows.numbers] = panels[rows.numbers] @ NODE_WEIGHTS
    return table, np.copysign(np.sqrt(12 * variance), offsets[..., -1])


def recognise(known: Array, positions: Array) -> Indices:
    """Which known cohort each point is, or -1. Events keep ages, and may drop and add points."""
    count = known.shape[1]
    found = np.full(positions.shape[1], -1)
    if np.array_equal(known[0], positions[0, :count]):
        found[:count] = np.arange(count)
        return found
    for row in range(len(positions) if count else 0):
        keys, first, repeats = np.unique(known[0] + 1j * known[row], return_index=True, return_counts=True)
        wanted = positions[0] + 1j * positions[row]
        place = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        found = np.where((found < 0) & (keys[place] == wanted) & (repeats[place] == 1), first[place], found)
    return found


def moved_extents(known: Array, positions: Array, layout: Layout) -> Array:
    """The extents of known cohorts that have been moved: they stretch as the gaps to their neighbours do."""
    extents = known[layout.extent : layout.numbers].copy()
    order = np.lexsort([*known[layout.extent - 1 :: -1], known[layout.lineage]])
    before, after, old = known[: layout.extent, order], positions[:, order], extents[:, order]
    columns, along = np.arange(len(order)), np.argmax(old != 0, axis=0)
    stretches, collapsed = [], np.zeros(old.shape, dtype=bool)
    for side in (1, -1):
        gap, new_gap = (x - np.roll(x, side, axis=1) for x in (before, after))
        with np.errstate(all="ignore"):
            ratio = old[along, columns] / gap[along, columns]
            adjoins = (known[layout.lineage, order] == np.roll(known[layout.lineage, order], side)) & (
                np.abs(ratio) < 4
            )
            stretches.append(np.where(adjoins, ratio * (new_gap - gap), np.inf))
        collapsed |= adjoins & (new_gap == 0) & (gap != 0)
    # The smaller of the two, since the move may jump between two neighbours.
    stretch = np.where(np.abs(stretches[0]) < np.abs(stretches[1]), *stretches)
    extents[:, order] = np.where(collapsed, 0, old + np.where(np.isfinite(stretch), stretch, 0))
    return extents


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
    tail = np.minimum(tail, 1e20 * shares)  # the last young of a dying population take nobody's place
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
