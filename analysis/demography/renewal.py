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
from ..equilibrium.arrivals import typical_lives
from ..equilibrium.block import Block
from ..equilibrium.response import Response, respond_at

_FEW = 12  # kinds, among which it does not pay to leave out those that nobody bears
_LARGEST_EXPONENT = 200.0  # of exp(-r a), so that products of such weights do not overflow
# The relative error allowed for in a sum over a life, whose segments are each held to 1e-12.
LIFE_ERROR = 1e-9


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
    if len(matrix) > _FEW and 0 < (born := matrix.any(axis=1)).sum() < len(matrix):
        value, own, values = dominant(matrix[np.ix_(born, born)])
        mix = np.zeros(len(matrix))
        mix[born] = own
        return Dominant(value, mix, values @ matrix[born] / (value or 1.0))
    values, right = np.linalg.eig(matrix)
    first = int(np.argmax(values.real))
    value = float(values[first].real)
    left = np.linalg.svd(matrix - value * np.eye(len(matrix)))[0][:, -1]
    is_simple = np.count_nonzero(np.abs(values - value) <= LIFE_ERROR * abs(value)) == 1
    mix = right[:, first].real if is_simple else np.abs(right[:, first])
    mix = mix / mix.sum()
    return Dominant(value, mix, left / (left @ mix) if is_simple else np.full(len(mix), math.nan))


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

    def _renewing(self, shift: float) -> tuple[float, float]:
        """An eigenvalue that is 1 at the root of Lotka's equation, and how fast its logarithm falls."""
        return dominant(self.matrix(shift)).value, self.mean_age(shift)

    def root(self) -> float:
        """The root of Lotka's equation by Newton's method, which is safe as log(eigenvalue) is convex."""
        lowest = -_LARGEST_EXPONENT / self.last_birth

        def step_at(shift: float) -> Step[float]:
            value, age = self._renewing(shift)
            if not value > 0:
                raise NoRoot("the births are too few to be told from rounding")
            target = max(shift + math.log(value) / age, lowest)
            return Step(abs(target - shift) * age, lambda _: target)

        # To rounding. `Renewal` discounts anew at the result, and so finds out if it is no root.
        return self.discount + newton(step_at, 0.0, tolerance=1e-14, iterations=100).x


class NetMaternity(Maternity):
    """phi(a) as point masses at the nodes of the lives.

    Where individuals move to new lives, L = B + M has rows B for births and M for moves, and K = B (1 - M)⁻¹.
    """

    def __init__(self, response: Response, discount: float) -> None:
        self.response, self.discount = response, discount
        self.last_birth = float(response.maternity[1].max(initial=0))

    def matrix(self, shift: float = 0.0, moment: int = 0) -> Array:
        response, is_move = self.response, self.response.is_move[:, None]
        if not is_move.any():
            return response.timed(shift, moment)
        legs = self.legs(shift)
        births = (response.timed(shift, 0) * ~is_move) @ legs
        if not moment:
            return births
        # The time until a birth is the sum of those between the moves before it.
        timed = response.timed(shift, 1)
        return np.asarray((timed * ~is_move + births @ (timed * is_move)) @ legs)

    def legs(self, shift: float = 0.0) -> Array:
        """(1 - M)⁻¹, [kind, kind]: how often one who starts as each kind is of each, the start included."""
        moves = self.response.timed(shift, 0) * self.response.is_move[:, None]
        return np.asarray(np.linalg.inv(np.eye(len(moves)) - moves))

    def _renewing(self, shift: float) -> tuple[float, float]:
        """L has the eigenvalue 1 where K has, and no pole where the moves alone would add up to infinity."""
        value, mix, values = dominant(self.response.timed(shift, 0))
        return value, float(np.nan_to_num(values, nan=1.0) @ self.response.timed(shift, 1) @ mix / value)

    def oldest_parent(self, shift: float) -> float:
        """The age of the oldest parents whose births are not lost in rounding."""
        numbers, ages, places = self.response.maternity
        weights, lives = np.abs(numbers) * np.exp(-shift * ages), places % len(self.response.lives)
        totals = np.bincount(lives, weights.sum(axis=1))[lives, None]
        return float(ages[weights > 1e-17 * totals].max(initial=0))

    def slopes(self) -> Array:
        """The derivatives of log(eigenvalue) by every input, and then by the block's parameters."""
        (value, mix, values), response = self.leading, self.response
        slopes = response.yielded(self.legs() @ mix)[response.birth_rows, 1:]
        return np.asarray(np.where(response.is_move, values, values / value) @ slopes)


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
        response = self.first.response
        lives = (
            typical_lives(response, np.zeros(1), self.first.discount) if response.grids else response.lives
        )
        check_lives(self.block.system, self.context, self.block.index, lives)

    def undiscounted(self, until: float) -> NetMaternity:
        """The births up to an age, undiscounted."""
        if math.isfinite(until):
            return NetMaternity(
                respond_at(self.block, self.first.response.grids, self.context, until=until), 0.0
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
            # The stable newborns are others than those of a cohort, and may need other grids.
            options = {"discount": root, "until": until}
            response = (
                self.block.nodes.fit(self.context, None, **options)
                if grids
                else respond_at(self.block, {}, self.context, **options)
            )
            maternity = NetMaternity(response, root)
        raise NoRoot(
            f"{self.block.system.definition.origin}, populations.{self.block.population.name}: Lotka's "
            "equation has no root, since too few breed ever later in life. Set a max_age."
        )
