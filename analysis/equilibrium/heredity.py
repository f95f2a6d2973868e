"""A state at birth that depends on the parent, made finite by Lagrange interpolation.

The lifetime output is a smooth function of the state at birth, so G(x) ≈ Σ l_k(x) G(x_k), with the Lagrange
polynomials l_k of a few Chebyshev nodes x_k. Counting a newborn of state x as l_k(x) newborns of each kind k
therefore keeps every sum, even if the newborns themselves pile up on a plateau.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...model.definition import INDIVIDUAL, Birth
from ...model.equations import Rates
from ...model.graph import ONE, Node, symbol
from ...numerics.polynomials import chebyshev_zeros

# The numbers of nodes along each state that are tried in turn, for one, two, and more inherited states.
ORDERS = ((10, 16, 24), (6, 9), (4,))
_NARROWEST = 1e-3  # of the state's size; perturbations need some width even if all newborns are alike


def inherited_states(birth: Birth) -> list[int]:
    return [k for k, formula in enumerate(birth.state) if formula.kinds & INDIVIDUAL]


class BirthGrid(NamedTuple):
    """Chebyshev nodes in a box of the inherited states of one `births` entry."""

    middle: Array
    radius: Array
    order: int

    @staticmethod
    def around(states: Array, order: int) -> "BirthGrid":
        """The least box that holds states[state, point]."""
        low, high = states.min(axis=1), states.max(axis=1)
        middle = (low + high) / 2
        return BirthGrid(middle, np.maximum((high - low) / 2, _NARROWEST * np.abs(middle) + 1e-12), order)

    @property
    def nodes(self) -> Array:
        """[node, state]"""
        places = np.array(list(product(2 * chebyshev_zeros(self.order).nodes - 1, repeat=len(self.middle))))
        nodes: Array = self.middle + self.radius * places
        return nodes

    @property
    def to_nodes(self) -> Array:
        """The matrix from Chebyshev moments to numbers at the nodes."""
        return _to_nodes(self.order, len(self.middle))

    def fits(self, tight: "BirthGrid") -> bool:
        """With some slack either way, so that the nodes need not move at each step of Newton's method."""
        reach = np.abs(tight.middle - self.middle) + tight.radius
        return bool((reach <= 1.02 * self.radius).all() and (self.radius <= 1.5 * tight.radius).all())

    def roughness(self, values: Array) -> float:
        """The last Chebyshev coefficients of values[quantity, node], relative to each quantity's size."""
        degrees = np.array(list(product(range(self.order), repeat=len(self.middle)))).max(axis=1)
        tail = np.abs(values @ self.to_nodes)[:, degrees >= self.order - 1 - (self.order > 6)]
        return float((tail.max(axis=1) / (np.abs(values).max(axis=1) + 1e-300)).max())

    def positive_rule(self, numbers: Array, candidates: Array) -> tuple[Array, Array]:
        """A few of candidates[point, state] with positive numbers, equal to `numbers` at the nodes."""
        from scipy.optimize import nnls

        places = np.clip((candidates - self.middle) / self.radius, -1.05, 1.05)
        shares = np.ones((len(places), 1))  # l_k, [point, node]
        for along in chebyshev_zeros(self.order).at((places.T + 1) / 2):
            shares = (shares[:, :, None] * along[:, None]).reshape(len(places), -1)
        weights, _ = nnls(shares.T, numbers, maxiter=50 * len(places))
        return candidates[weights > 0], weights[weights > 0]


@cache
def _to_nodes(order: int, dimensions: int) -> Array:
    others = _to_nodes(order, dimensions - 1) if dimensions > 1 else np.ones((1, 1))
    return np.asarray(np.kron(others, chebyshev_zeros(order).to_series.T), dtype=np.float64)


def moment_weights(rates: Rates, orders: Sequence[int]) -> tuple[list[list[Node]], list[Node]]:
    """Fecundity times each Chebyshev polynomial of the newborn's state, by class, for each inheriting entry.

    Also returns the symbols that stand for the boxes: each entry's middles, and then its radii.
    """
    pairs = zip(rates.population.births, rates.newborns, strict=True)
    heirs = [(inherited_states(birth), entry) for birth, entry in pairs if birth.inherits]
    weights: list[list[Node]] = []
    ranges: list[Node] = []
    for (states, entry), order in zip(heirs, orders, strict=True):
        box = [symbol("range", len(ranges) + i) for i in range(2 * len(states))]
        ranges += box
        by_class = []
        for c, fecundity in enumerate(rates.weights[entry.fecundity - rates.population.first_input]):
            places = [(entry.state[c][k] - box[i]) / box[len(states) + i] for i, k in enumerate(states)]
            factors = product(*(_chebyshev(place, order) for place in places))
            by_class.append([fecundity * math.prod(polynomials, start=ONE) for polynomials in factors])
        weights += map(list, zip(*by_class, strict=True))
    return weights, ranges


def _chebyshev(place: Node, count: int) -> list[Node]:
    polynomials = [ONE, place]
    while len(polynomials) < count:
        polynomials.append(2 * place * polynomials[-1] - polynomials[-2])
    return polynomials
