"""The lives and their felt sums, linearised on their mesh:

    z_t + z_a = A z + B (ψ, y),      ψ = Q (z, ψ, y),      δW = C z + D (ψ, y),

with the jump of `../jump.py` at each threshold. z is the change in the states and in the numbers relative to the
shared survival, ψ that in the felt sums, and y that in the drivers. Without z_t this is the Jacobian of the
stationary population, and with it the matrix whose eigenvalues are sought.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ....base.arrays import Array, Indices
from ....numerics.work import spend
from ..jump import Crossings
from .curve import AT_END, COUNT, END_SLOPE, LIFT, UPWIND, Curve
from .kernels import LifeKernels
from .meetings import Meeting

FLOPS = 600  # of a matrix product, in the time of one evaluation of rates


class LinearLife:
    """Matrices whose columns are the variables at each node in turn, then the drivers, and last the number 1.

    That one takes a held threshold to its place. `sums` are the felt sums that the life should have.
    """

    def __init__(self, kernels: LifeKernels, context: Array, entry: int, life: Curve, sums: Array) -> None:
        size, width, states = kernels.size, len(kernels.varied), len(kernels.rows.states)
        segments = len(life.fired)
        self.count = count = segments * COUNT
        values, slopes = kernels.rates_and_sums(context, life.nodes)
        numbers = range(states, size)
        slopes[numbers, numbers] += kernels.decay(context, life.nodes)[0][0]  # that hazard is in the survival
        own = np.arange(count * width).reshape(count, width)
        self.z, self.felt = own[:, :size].ravel(), own[:, size:].ravel()
        self.drivers = own.size + np.arange(slopes.shape[1] - width)
        self.crossings = crossings = _crossings(kernels, context, life, sums)

        # The delay at the end of each segment, which is 0 unless a threshold ends it.
        delays, gains, each = crossings.delays(), crossings.gains(), np.arange(segments)
        by_nodes = np.zeros((segments, segments, COUNT, width))
        by_nodes[each, each] = AT_END[:, None] * delays[:width].T[:, None]
        self.delays = np.hstack([by_nodes.reshape(segments, -1), delays[width:].T])
        # What flows into each segment: z at birth, or else z⁺ = R z⁻ + (R v⁻ - v⁺) s.
        passed = np.zeros((segments, size, size))
        passed[:, range(states), range(states)], passed[:, states:, states:] = 1, life.moves
        inflow = np.zeros((segments, size, self.delays.shape[1]))
        inflow[1:] = gains[:size, :-1].T[:, :, None] * self.delays[:-1, None]
        for j, columns in enumerate(self.z.reshape(segments, -1)[:-1]):
            inflow[j + 1][:, columns] += (AT_END[:, None] * passed[j][:, None]).reshape(size, -1)
        inflow[0, :states, own.size :] = kernels.newborn(context, np.zeros(0))[1][entry * states :][:states]

        lift = LIFT / life.lengths[:, None]
        self.change = (lift[:, :, None, None] * inflow[:, None]).reshape(count * size, -1)  # z_t
        rows, local = np.arange(count * size).reshape(count, size), slopes[:size].reshape(size, -1, count)
        self.change[rows[:, :, None], own[:, None]] += local[:, :width].transpose(2, 0, 1)
        self.change[:, own.size :] += local[:, width:].transpose(2, 0, 1).reshape(count * size, -1)
        within = rows.reshape(segments, COUNT, 1, size), self.z.reshape(segments, 1, COUNT, size)
        self.change[within] -= (UPWIND / life.lengths[:, None, None])[..., None]
        self.by_births = np.zeros(count * size)  # z_t, for one more newborn in a unit of time
        newborn = np.append(np.zeros(states), life.starts[kernels.rows.numbers, 0])
        self.by_births[: COUNT * size] = np.outer(lift[0], newborn).ravel()

        self.outputs = (values[size:] * life.weights).sum(axis=(1, 2))  # G
        summed = (slopes[size:] * life.weights).reshape(len(self.outputs), -1, count)
        by_variables = summed[:, :width].transpose(0, 2, 1).reshape(len(summed), -1)
        self.sums = np.hstack([by_variables, summed[:, width:].sum(axis=2)]) + gains[size:] @ self.delays

    def at_rest(self) -> Array:
        """The matrix from ψ and y to all columns, where z_t = 0. It is solved segment by segment."""
        causes = np.append(self.felt, self.drivers)
        block = len(self.z) // self.count * COUNT
        by_z, z = self.change[:, self.z], self.change[:, causes]
        for first in range(0, len(z), block):
            own, before = slice(first, first + block), slice(max(first - block, 0), first)
            z[own] = -np.linalg.inv(by_z[own, own]) @ (z[own] + by_z[own, before] @ z[before])
        spend(10 * self.change.size * block / FLOPS)
        found = np.zeros((self.change.shape[1], len(causes)))
        found[self.z], found[causes, range(len(causes))] = z, 1
        return found


def _crossings(kernels: LifeKernels, context: Array, life: Curve, sums: Array) -> Crossings:
    ends = life.ends.copy()
    ends[-1] = life.fired
    # On a pole of the hazard the rates are those of nobody.
    rates = kernels.rates_and_sums(context, np.stack([ends, life.starts[:, 1:]], axis=1))[0]
    before, after = np.nan_to_num(rates, posinf=0, neginf=0).transpose(1, 0, 2)
    (gap,), (slopes,) = kernels.threshold(context, ends)
    slopes[-1] = np.where(np.isin(life.fired, kernels.held_guards), gap, 0)
    # Along a life the felt sums are functions of age.
    drift = sums @ END_SLOPE / life.lengths
    by_age = slopes[0] + (slopes[1 + kernels.size : 1 + len(kernels.varied)] * drift).sum(axis=0)
    return Crossings(before, after, by_age, slopes[1:], life.moves, len(kernels.rows.states))


class Placed(NamedTuple):
    """A life's columns in terms of some unknowns of a larger system."""

    matrix: Array
    columns: Indices


def felt_slopes(
    lives: Sequence[LinearLife],
    meetings: Mapping[tuple[int, int, int], Meeting],
    births: Array,
    placed: Sequence[Placed],
    width: int,
    is_scaled: bool,
) -> Array:
    """Q, with a row for each felt sum at each node. `meetings` are by asking life, felt sum and other life.

    If it `is_scaled`, each life's columns and rows stand for those of all who are born in a unit of time.
    """
    firsts = np.cumsum([0, *(len(life.felt) for life in lives)])
    found, owns = np.zeros((firsts[-1], width)), dict[int, Array]()
    for (asker, felt, other), meeting in meetings.items():
        own, met = lives[asker], lives[other]
        sums = len(own.felt) // own.count
        if factor := births[asker if is_scaled else other]:
            slopes = np.hstack([meeting.by_other.reshape(own.count, -1), meeting.by_drivers])
            if meeting.by_delays.any():
                slopes += meeting.by_delays @ met.delays
            # A sum reads few of the other's variables, and those depend on few of the unknowns.
            read = placed[other].matrix[is_read := slopes.any(axis=0)]
            (reached,) = np.nonzero(read.any(axis=0))
            spend(2 * len(slopes) * len(read) * len(reached) / FLOPS)
            rows = found[firsts[asker] + felt : firsts[asker + 1] : sums]
            rows[:, placed[other].columns[reached]] += (factor * slopes[:, is_read]) @ read[:, reached]
        by_own = owns.setdefault(asker, np.zeros((own.count, sums, meeting.by_own.shape[1])))
        by_own[:, felt] += births[other] * meeting.by_own
    for asker, by_own in owns.items():
        matrix, columns = placed[asker]
        at_nodes = matrix[: lives[asker].drivers[0]].reshape(len(by_own), -1, len(columns))
        found[firsts[asker] : firsts[asker + 1], columns] += (by_own @ at_nodes).reshape(-1, len(columns))
    return found
