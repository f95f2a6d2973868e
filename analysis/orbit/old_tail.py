"""The multipliers that the old individuals add, merely by dying off.

Ageing is a shift. With no maximum age its spectrum is a whole disc, whose radius is the share of the very old who
survive a period. A state holds only so many ages, and its eigenvalues may miss that radius. So it is measured apart.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...model.system import Rows
from ...simulate.state import Members, State
from .cohorts import same_age
from .monodromy import Monodromy

# The share of the population that is older than those who are followed. They are given that share themselves, which
# disturbs nobody, and is far above what a stepper drops.
_OLD = 1e-10


class OldTail(NamedTuple):
    radius: float  # of the disc, or 0 if there is none
    error: float
    survival: float  # the most that was seen of the old, whether or not their age has a limit


def old_tail(monodromy: Monodromy) -> OldTail:
    """From one period in which some of the oldest are followed, and some of half their age, who show the error."""
    problem, base = monodromy.chart.problem, monodromy.chart.base
    rows = problem.system.rows
    probes = [_probes(own, members) for own, members in zip(rows, base.members, strict=True)]
    if not any(probe.size for probe in probes):
        return OldTail(0.0, 0.0, 0.0)
    members = tuple(
        own._replace(points=np.hstack([own.points, probe]))
        for own, probe in zip(base.members, probes, strict=True)
    )
    end = monodromy.coarse.shoot(replace(base, members=members), monodromy.period).end
    disc, survival = (0.0, 0.0), 0.0
    for index, probe in enumerate(probes):
        shares = _surviving(rows[index], probe, end, index, monodromy.period)
        survival = max(survival, shares.max(initial=0))
        if problem.definition.populations[index].max_age is None:
            for oldest, younger in shares.reshape(-1, 2):
                disc = max(disc, (oldest, min(abs(oldest - younger), oldest)))
    return OldTail(*disc, survival)


def _probes(rows: Rows, members: Members) -> Array:
    """Two point masses, [row, point], from each lineage of newborns."""
    probes = [members.points[:, :0]]
    for lineage in np.unique(members.lineage[members.lineage >= 0]):
        own = Members.empty(rows)._replace(panels=members.panels[:, members.lineage == lineage])
        table = own.as_points(rows)
        table = table[:, table[rows.numbers].sum(axis=0) > 0]
        if table.size:
            table = table[:, np.argsort(-table[0])]
            numbers = table[rows.numbers].sum(axis=0)
            oldest = np.searchsorted(np.cumsum(numbers), _OLD * numbers.sum())
            chosen = np.array([oldest, np.argmin(np.abs(table[0] - table[0, oldest] / 2))])
            probes.append(table[:, chosen])
            probes[-1][rows.numbers] *= _OLD * numbers.sum() / numbers[chosen]
    return np.hstack(probes)


def _surviving(rows: Rows, probes: Array, end: State, index: int, period: float) -> Array:
    """The share of each probe that is alive at the end. Their ages tell them apart, and lineages may share one."""
    points = end.members[index].points
    alive = points[rows.numbers].sum(axis=0) * np.exp(points[rows.log_survival])
    started = same_age(probes[0], probes[0], end.t) @ probes[rows.numbers].sum(axis=0)
    return np.asarray(same_age(probes[0] + period, points[0], end.t) @ alive / started)
