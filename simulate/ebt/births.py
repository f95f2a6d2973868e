"""Newborns. Each step collects them in birth cohorts, which then join the boundary cohorts.

Where the state at birth depends on the parent, the parents are divided into groups with similar young, and
each group fills one birth cohort. That keeps the number and the mean state of the young, and bounds the cohorts.
"""

import math

from ...base.jit import call, inner
from ...model.definition import Array
from .train import BIRTH_COHORTS, ENTER, INTERVAL_INDEX, NOW, TRIAL, Train, row_sum, write_column


@inner
def tally_place(train: Train, p: int, birth_cohort: int) -> int:
    """Where among the scalars a birth cohort's births are. The sums of their states and times of birth follow."""
    return int(
        train.layout.variables + (p * train.newborns.shape[1] + birth_cohort) * (train.layout.extent + 1)
    )


@inner
def add_births(train: Train, stage: int) -> None:
    """Add the births to a stage's rates."""
    layout, out, tallies = train.layout, train.out, train.scalars[2 + stage]
    size, elapsed = layout.extent + 1, train.contexts[TRIAL, 0] - train.contexts[NOW, 0]
    for source in range(len(train.sources)):
        kernel, p, _, first, birth_cohorts, group_row, _ = train.sources[source]
        table, start = train.tables[TRIAL, p], tally_place(train, p, first)
        count = 1 if group_row < 0 else train.counts[TRIAL, p]
        call(kernel, train.contexts[TRIAL], table, out, count, out.shape[1])
        for place in range(start, start + birth_cohorts * size):
            tallies[place] = 0.0
        for i in range(count):
            if out[0, i] != 0:
                place = start + (0 if group_row < 0 else int(table[group_row, i]) * size)
                tallies[place] += out[0, i]
                for state in range(1, layout.extent):
                    tallies[place + state] += out[0, i] * out[state, i]
        for k in range(birth_cohorts):
            births = tallies[start + k * size]
            tallies[start + k * size + layout.extent] = births * elapsed
            for row in range(layout.numbers, layout.modes):
                train.rates[stage, p, row, first + k] += births * train.newborns[p, first + k, row]


@inner
def open_birth_cohorts(train: Train, regroup: bool) -> None:
    """Start each birth cohort empty, at the state that its newborns have now."""
    layout, out, context = train.layout, train.out, train.contexts[TRIAL]
    dimensions, newborn = layout.extent, train.probes[0]
    for source in range(len(train.sources)):
        kernel, p, newborn_class, first, birth_cohorts, group_row, lineage = train.sources[source]
        table = train.tables[TRIAL, p]
        count = 1 if group_row < 0 else train.counts[TRIAL, p]
        call(kernel, context, table, out, count, out.shape[1])
        moments = train.rates[0, p]  # free between steps
        if group_row >= 0:
            _weigh_parents(out[0], out[dimensions], count)
            if regroup:
                _group(out, dimensions, count, table[group_row], moments, birth_cohorts, 30 * train.rtol)
            _moments(out, dimensions, count, table[group_row], moments, 0, birth_cohorts)
        for k in range(birth_cohorts):
            for row in range(layout.rows):
                newborn[row] = table[row, first + k] if row >= layout.felt else 0.0
            for state in range(1, dimensions):
                newborn[state] = out[state, 0] if group_row < 0 else moments[state, k if moments[0, k] else 0]
            newborn[layout.numbers + newborn_class] = newborn[layout.birth_cohort] = 1.0
            newborn[layout.lineage] = lineage + k
            newborn[layout.tag] = (
                train.clock[INTERVAL_INDEX] * train.populations[p, BIRTH_COHORTS] + lineage + k
            )
            if group_row >= 0:
                newborn[group_row] = k
            call(train.populations[p, ENTER], context, newborn, train.newborns[p, first + k], 1, 1)
            write_column(train.newborns[p, first + k], table, first + k)
            for row in range(layout.numbers, layout.modes):
                table[row, first + k] = 0.0


@inner
def close_birth_cohorts(train: Train, h: float) -> None:
    """Move each birth cohort by the difference between its newborns' mean time and state and those expected."""
    layout, tallies = train.layout, train.scalars[TRIAL]
    for source in range(len(train.sources)):
        _, p, _, first, birth_cohorts, group_row, _ = train.sources[source]
        for k in range(first, first + birth_cohorts):
            table, place = train.tables[TRIAL, p], tally_place(train, p, k)
            if not tallies[place] > 0:
                continue
            tilt = min(max(0.5 - tallies[place + layout.extent] / tallies[place] / h, -0.5), 0.5)
            for row in range(layout.extent):
                table[row, k] += tilt * table[layout.extent + row, k]
                table[layout.extent + row, k] *= math.sqrt(max(1 - 12 * tilt * tilt, 0.1))
            for state in range(1, layout.extent):
                expected = train.newborns[p, k, state]
                shift = tallies[place + state] / tallies[place] - expected
                # Rounding must not move newborns off a threshold on which they are born.
                if abs(shift) > 1e-14 * abs(expected):
                    table[state, k] += shift
                    if group_row < 0:  # the state at birth is drifting: the youngest have gone twice as far
                        table[layout.extent + state, k] -= 2 * shift


@inner
def _weigh_parents(births: Array, parents: Array, count: int) -> None:
    """Replace the births by weights: mostly the share of the births, and a little for those yet to breed."""
    all_births, all_parents = row_sum(births, count) + 1e-300, row_sum(parents, count) + 1e-300
    for i in range(count):
        births[i] = max(births[i] / all_births + 1e-3 * parents[i] / all_parents, 0.0)


@inner
def _group(
    young: Array, dimensions: int, count: int, groups: Array, moments: Array, most: int, tolerance: float
) -> None:
    """Halve the group that hides most variance, until little is hidden relative to the states' squares."""
    for i in range(count):
        groups[i] = 0.0
    _moments(young, dimensions, count, groups, moments, 0, 1)
    for state in range(1, dimensions):
        # A trait that does not change is what selection acts on, so all its values are kept apart.
        is_trait = young[dimensions + state, 0]
        square = moments[state, 0] ** 2 + moments[dimensions + state, 0]
        moments[state, most] = (1e-20 if is_trait else tolerance) * square + 1e-300
    for new in range(1, most):
        hidden = worst = 0.0
        group = axis = 0
        for k in range(new):
            for state in range(1, dimensions):
                variance = moments[dimensions + state, k] / moments[state, most]
                hidden += variance
                if variance > worst:
                    worst, group, axis = variance, k, state
        if hidden <= 1:
            return
        for i in range(count):
            if groups[i] == group and young[axis, i] > moments[axis, group]:
                groups[i] = new
        _moments(young, dimensions, count, groups, moments, group, group + 1)
        _moments(young, dimensions, count, groups, moments, new, new + 1)


@inner
def _moments(
    young: Array, dimensions: int, count: int, groups: Array, moments: Array, first: int, stop: int
) -> None:
    """For a range of groups: the weight, the mean of each state and, `dimensions` rows on, its scatter."""
    for k in range(first, stop):
        for row in range(2 * dimensions):
            moments[row, k] = 0.0
    for i in range(count):
        k = int(groups[i])
        if first <= k < stop and young[0, i] > 0:
            moments[0, k] += young[0, i]
            share = young[0, i] / moments[0, k]
            for state in range(1, dimensions):
                gap = young[state, i] - moments[state, k]
                if math.isfinite(gap):
                    moments[state, k] += share * gap
                    moments[dimensions + state, k] += young[0, i] * (1 - share) * gap * gap
