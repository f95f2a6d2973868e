"""The renewal equation of one population in a constant environment: R0, and the root of Lotka's equation.

The net maternity function phi(a) is the rate at which a newborn of each kind yields each kind at age a, and

    K(r) = integral of exp(-r a) phi(a) da.

R0 is the dominant eigenvalue of K(0), and the growth rate is the r at which that of K(r) is 1 (Lotka's equation;
Diekmann, Gyllenberg and Metz 2003).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array
from ...model.faults import find_fault
from ...model.system import System
from ...numerics.newton import Step, newton
from ...simulate.life.lifecycle import EndlessLife, Life
from ...simulate.life.stationary import with_felt
from ..equilibrium.block import Block, Response

_LARGEST_EXPONENT = 200.0  # of exp(-r a), so that products of such weights do not overflow
LIFE_ERROR = (
    1e-9  # the relative error allowed for in a sum over a life, whose segments are each held to 1e-12
)


class NoRoot(NumericalError):
    """The births that a cohort has late in life outweigh any rate of decline."""


class Dominant(NamedTuple):
    """The dominant eigenvalue of K, with `mix` summing to 1 and a mean reproductive value of 1."""

    value: float
    mix: Array  # the share of each kind among newborns
    reproductive_value: Array  # of each kind; not a number where the eigenvalue is multiple


def dominant(matrix: Array) -> Dominant:
    if len(matrix) == 1:
        return Dominant(float(matrix[0, 0]), np.ones(1), np.ones(1))
    values, right = np.linalg.eig(matrix)
    first = int(np.argmax(values.real))
    value = float(values[first].real)
    left = np.linalg.svd(matrix - value * np.eye(len(matrix)))[0][:, -1]
    is_simple = np.count_nonzero(np.abs(values - value) <= LIFE_ERROR * abs(value)) == 1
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
    # A sliver at a threshold may lie on either side of it, and is passed over.
    nodes = np.concatenate([life.nodes[:, life.lengths > 1e-9 * life.ends[0]] for life in lives], axis=1)
    find_fault(system, context, index, with_felt(nodes, len(system.rows[index].felt)))


class Maternity(ABC):
    """The births of each kind of newborn by age, from which K follows at rates near the discount."""

    discount: float
    last_birth: float  # the age of the oldest parent

    @abstractmethod
    def matrix(self, shift: float = 0.0, moment: int = 0) -> Array:
        """K at the discount plus `shift`, with each birth also weighted by a power of the parent's age."""

    @cached_property
    def leading(self) -> Dominant:
        return dominant(self.matrix())

    def mean_age(self, shift: float = 0.0) -> float:
        """The mean age of parents, which is -d log(eigenvalue) / dr."""
        value, mix, reproductive_value = dominant(self.matrix(shift))
        reproductive_value = np.nan_to_num(reproductive_value, nan=1.0)
        return float(reproductive_value @ self.matrix(shift, 1) @ mix / value)

    def root(self) -> float:
        """The root of Lotka's equation by Newton's method, which is safe as log(eigenvalue) is convex."""
        lowest = -_LARGEST_EXPONENT / self.last_birth

        def step_at(shift: float) -> Step[float]:
            age = self.mean_age(shift)
            target = max(shift + math.log(dominant(self.matrix(shift)).value) / age, lowest)
            return Step(abs(target - shift) * age, lambda _: target)

        # To rounding. `Renewal` discounts anew at the result, and so finds out if it is no root.
        return self.discount + newton(step_at, 0.0, tolerance=1e-14, iterations=100).x


class NetMaternity(Maternity):
    """phi(a) as point masses at the nodes of the lives."""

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
        pairs = zip(self._births, self._ages, strict=True)
        return np.column_stack([births @ (ages**moment * np.exp(-shift * ages)) for births, ages in pairs])

    def oldest_parent(self, shift: float) -> float:
        """The age of the oldest parents whose births are not lost in rounding."""
        weights = [
            np.abs(b).sum(axis=0) * np.exp(-shift * a) for b, a in zip(self._births, self._ages, strict=True)
        ]
        return max(
            float(a[w > 1e-17 * w.sum()].max(initial=0)) for w, a in zip(weights, self._ages, strict=True)
        )

    def slopes(self) -> Array:
        """The derivatives of log(eigenvalue) by every input, and then by the block's parameters."""
        value, mix, values = self.leading
        return np.asarray(values @ (self.response.next_generation_slopes.transpose(0, 2, 1) @ mix) / value)


class Renewal:
    """Lives are followed anew at each estimate of r, until r times the oldest parent's age changes by under `slack`.

    With a slack of a few units a small growth rate costs only one life, but has no exact derivatives.
    """

    def __init__(self, block: Block, context: Array, slack: float = 1e-8) -> None:
        self.block, self.context, self._slack = block, context, slack
        self.endless: EndlessLife | None = None  # why a life has no finite sums, if so
        self.first = self._least_discounted()

    def _least_discounted(self) -> NetMaternity:
        """Undiscounted, if possible. Those who never die can still have a growth rate."""
        for discount in (0.0, *(16.0**power for power in range(-4, 6))):
            try:
                return NetMaternity(self.block.respond(self.context, discount=discount), discount)
            except EndlessLife as error:  # `lifetime` finds which sums are infinite, for the notes
                self.endless = self.endless or error
        raise self.endless or AssertionError

    def check(self) -> None:
        check_lives(self.block.system, self.context, self.block.index, self.first.response.lives)

    def undiscounted(self, until: float) -> NetMaternity:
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
    def stable(self) -> NetMaternity:
        """The births discounted at the growth rate."""
        return self._solved[1]

    @cached_property
    def _solved(self) -> tuple[float, NetMaternity]:
        maternity, grids = self.first, self.first.response.grids
        for _ in range(60):
            root = maternity.root()
            gap = abs(root - maternity.discount)
            if gap * maternity.last_birth <= self._slack or gap * maternity.mean_age() <= 1e-12:
                return root, maternity
            # In a decline the survivors may add up to infinity while their births do not.
            until = (
                2 * maternity.oldest_parent(root - maternity.discount)
                if root < self.first.discount
                else math.inf
            )
            maternity = NetMaternity(
                self.block.respond_at(grids, self.context, discount=root, until=until), root
            )
        raise NoRoot(
            f"{self.block.system.definition.origin}, populations.{self.block.population.name}: Lotka's "
            "equation has no root, since too few breed ever later in life. Set a max_age."
        )
