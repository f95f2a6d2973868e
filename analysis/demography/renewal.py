"""The renewal equation of one population in a constant environment: R0, and the root of Lotka's equation.

K(r) is the next-generation matrix with each birth weighted by exp(-r * the parent's age). R0 is the dominant
eigenvalue of K(0), and the growth rate is the r at which that of K(r) is 1.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array
from ...model.faults import find_fault
from ...model.system import System
from ...simulate.life.lifecycle import EndlessLife, Life
from ...simulate.life.stationary import with_felt
from ..equilibrium.block import Block, Response

_LARGEST_EXPONENT = 200.0


class NoRoot(NumericalError):
    """The births that a cohort has late in life outweigh any rate of decline."""


class Dominant(NamedTuple):
    """The dominant eigenvalue of K, with `mix` summing to 1 and `worth @ mix` equal to 1."""

    value: float
    mix: Array  # the share of each kind among newborns
    worth: Array  # the reproductive value of each kind; not a number where the eigenvalue is multiple


def dominant(matrix: Array) -> Dominant:
    if len(matrix) == 1:
        return Dominant(float(matrix[0, 0]), np.ones(1), np.ones(1))
    values, right = np.linalg.eig(matrix)
    first = int(np.argmax(values.real))
    value = float(values[first].real)
    left = np.linalg.svd(matrix - value * np.eye(len(matrix)))[0][:, -1]
    is_simple = np.count_nonzero(np.abs(values - value) <= 1e-9 * abs(value)) == 1
    mix = right[:, first].real if is_simple else np.abs(right[:, first])
    mix = mix / mix.sum()
    return Dominant(value, mix, left / (left @ mix) if is_simple else np.full(len(mix), math.nan))


def births_along(response: Response, life: Life) -> Array:
    """The rate at which a life yields newborns of each kind, discounted, [kind, segment, node]."""
    kernels = response.linear.kernels
    by_number = response.linear.coefficients(life.nodes)[
        kernels.size :, len(kernels.rows.states) : kernels.size
    ]
    outputs = (by_number * life.nodes[kernels.rows.numbers]).sum(axis=1)
    return np.tensordot(response.to_births, outputs, axes=1)


def check_lives(system: System, context: Array, index: int, lives: Sequence[Life]) -> None:
    """Refuse rates that cannot be right, such as a negative fecundity."""
    nodes = np.concatenate([life.nodes[:, life.lengths > 1e-9 * life.ends[0]] for life in lives], axis=1)
    find_fault(system, context, index, with_felt(nodes, len(system.rows[index].felt)))


class NetMaternity:
    """All births of a response as point masses in age, from which K follows at rates near its discount."""

    def __init__(self, response: Response, discount: float) -> None:
        self.response, self.discount = response, discount
        self._ages, self._births = [], []
        for life in response.lives:
            births = (births_along(response, life) * life.weights).reshape(len(response.lives), -1)
            fertile = births.any(axis=0)
            self._ages.append(life.nodes[0].ravel()[fertile])
            self._births.append(births[:, fertile])
        self.last_birth = max(float(ages.max(initial=0)) for ages in self._ages)

    def matrix(self, shift: float = 0.0, moment: int = 0) -> Array:
        """K at the discount plus `shift`, with each birth also weighted by a power of the parent's age."""
        pairs = zip(self._births, self._ages, strict=True)
        return np.column_stack([births @ (ages**moment * np.exp(-shift * ages)) for births, ages in pairs])

    @cached_property
    def leading(self) -> Dominant:
        return dominant(self.matrix())

    def mean_age(self, shift: float = 0.0) -> float:
        """The mean age of parents, which is -d log(eigenvalue) / dr."""
        value, mix, worth = dominant(self.matrix(shift))
        worth = np.nan_to_num(worth, nan=1.0)
        return float(worth @ self.matrix(shift, 1) @ mix / value)

    def root(self) -> float:
        """The root of Lotka's equation by Newton's method, which is safe as log(eigenvalue) is convex."""
        shift, lowest = 0.0, -_LARGEST_EXPONENT / self.last_birth
        for _ in range(100):
            age = self.mean_age(shift)
            step = math.log(dominant(self.matrix(shift)).value) / age
            shift, before = max(shift + step, lowest), shift
            if abs(shift - before) * age < 1e-14:
                break
        return self.discount + shift

    def reach(self, shift: float) -> float:
        """The age of the oldest parents that count."""
        weights = [
            np.abs(b).sum(axis=0) * np.exp(-shift * a) for b, a in zip(self._births, self._ages, strict=True)
        ]
        return max(
            float(a[w > 1e-17 * w.sum()].max(initial=0)) for w, a in zip(weights, self._ages, strict=True)
        )

    def slopes(self) -> Array:
        """The derivatives of log(eigenvalue) by every input, and then by the block's parameters."""
        value, mix, worth = self.leading
        return np.asarray(worth @ (self.response.next_generation_slopes.transpose(0, 2, 1) @ mix) / value)


class Renewal:
    """With a `slack` of a few units a small growth rate costs only one life, but has no exact slopes."""

    def __init__(self, block: Block, context: Array, slack: float = 1e-8) -> None:
        self.block, self.context, self._slack = block, context, slack
        self.endless: EndlessLife | None = None  # why a life has no finite sums, if so
        self.first = self._first_schedule()

    def _first_schedule(self) -> NetMaternity:
        """Undiscounted, if possible. Those who never die can still have a growth rate."""
        for discount in (0.0, *(16.0**power for power in range(-4, 6))):
            try:
                return NetMaternity(self.block.respond(self.context, discount=discount), discount)
            except EndlessLife as error:
                self.endless = self.endless or error
        raise self.endless or AssertionError

    def check(self) -> None:
        check_lives(self.block.system, self.context, self.block.index, self.first.response.lives)

    def plain(self, until: float) -> NetMaternity:
        """The births up to an age, undiscounted."""
        if math.isfinite(until):
            return NetMaternity(
                self.block.respond_at(self.first.response.grids, self.context, until=until), 0.0
            )
        if self.endless:
            raise self.endless
        return self.first

    @property
    def is_fertile(self) -> bool:
        return self.first.leading.value > 0

    @property
    def growth_rate(self) -> float:
        return self._solved[0] if self.is_fertile else -math.inf

    @property
    def balanced(self) -> NetMaternity:
        """The births discounted at the growth rate."""
        return self._solved[1]

    @cached_property
    def _solved(self) -> tuple[float, NetMaternity]:
        schedule, grids = self.first, self.first.response.grids
        for _ in range(60):
            root = schedule.root()
            gap = abs(root - schedule.discount)
            if gap * schedule.last_birth <= self._slack or gap * schedule.mean_age() <= 1e-12:
                return root, schedule
            # In a decline the survivors may add up to infinity while their births do not.
            until = 2 * schedule.reach(root - schedule.discount) if root < self.first.discount else math.inf
            schedule = NetMaternity(
                self.block.respond_at(grids, self.context, discount=root, until=until), root
            )
        raise NoRoot(
            f"{self.block.system.definition.origin}, populations.{self.block.population.name}: Lotka's "
            "equation has no root, since too few breed ever later in life. Set a max_age."
        )
