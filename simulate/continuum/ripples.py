"""The error that an abrupt start of births leaves while the first newborns pass a threshold.

A sum with a jump J there gains b J (t - τ) from each node, once that is past the threshold at the time τ. So a
smooth curve is replaced by a broken line, which is off by up to b J Δτ / 12 (the Euler-Maclaurin formula).
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .prospects import Prospects


class Ripple(NamedTuple):
    size: float  # relative to the sum
    start: float  # the time after the first births at which it reaches half that size
    end: float  # and after which it stays below


def largest_ripple(prospects: Prospects, nodes: Array, rates: Array) -> Ripple:
    """For these birth rates at the nodes [axis, node], in the present environment."""
    system, lives = prospects.system, prospects.lives(prospects.newborns(nodes).T)
    sums = prospects.context[system.inputs][system.definition.populations[prospects.brood.population].sums]
    crossings = defaultdict[tuple[int, int], list[Array]](list)  # by guard, and how often it was met before
    for life, rate in zip(lives, rates, strict=True):
        if len(ends := np.flatnonzero(life.fired >= 0)):
            jumps = prospects.gains(life.ends[:, ends]) - prospects.gains(life.starts[:, ends + 1])
            for end, jump in zip(ends, jumps.T, strict=True):
                key = int(life.fired[end]), int((life.fired[:end] == life.fired[end]).sum())
                crossings[key].append(np.append(life.ends[0, end] - life.first_age, rate * jump))
    scales = np.maximum(np.abs(sums), np.abs(rates @ [life.sums for life in lives])) + 1e-300
    found = [Ripple(0.0, 0.0, 0.0)]
    for own in map(np.array, crossings.values()):
        # Nodes that differ in nothing that the threshold reads pass it together.
        times, which = np.unique(np.round(own[:, 0] / (own[:, 0].max() or 1), 6), return_inverse=True)
        if len(times) > 1:
            times *= own[:, 0].max()
            kinks = np.array([np.bincount(which, x) for x in own[:, 1:].T]) / scales[:, None]
            sizes = np.nan_to_num(np.abs(kinks), posinf=0).max(axis=0) * np.gradient(times) / 12
            found.append(Ripple(sizes.max(), *times[sizes >= sizes.max() / 2][[0, -1]]))
    return max(found)
