"""A state at birth that depends on the parent, made finite by Lagrange interpolation.

All that a newborn will do is a smooth function of its state at birth. Sharing each newborn among a few
nodes by the Lagrange polynomials therefore keeps every sum, even if the newborns themselves pile up on a
plateau.
"""

import math
from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...model.definition import INDIVIDUAL, Array, Birth
from ...model.equations import Rates
from ...model.graph import ONE, Node, symbol

# The numbers of nodes along each state that are tried in turn, for one, two, and more inherited states.
ORDERS = ((10, 16, 24), (6, 9), (4,))
_NARROWEST = 1e-3  # of the state's size; perturbations need some width even if all newborns are alike


def inherited_states(birth: Birth) -> list[int]:
    return [k for k, formula in enumerate(birth.state) if formula.kinds & INDIVIDUAL]


class Grid(NamedTuple):
    """Chebyshev nodes in a box of the inherited states of one `births` entry."""

    middle: Array
    radius: Array
    order: int

    @staticmethod
    def around(states: Array, order: int) -> "Grid":
        """The least box that holds states[state, point]."""
        low, high = states.min(axis=1), states.max(axis=1)
        middle = (low + high) / 2
        return Grid(middle, np.maximum((high - low) / 2, _NARROWEST * np.abs(middle) + 1e-12), order)

    @property
    def nodes(self) -> Array:
        """[node, state]"""
        places = np.array(list(product(chebyshev.chebpts1(self.order), repeat=len(self.middle))))
        nodes: Array = self.middle + self.radius * places
        return nodes

    @property
    def to_nodes(self) -> Array:
        """The matrix from Chebyshev moments to numbers at the nodes."""
        return _to_nodes(self.order, len(self.middle))

    def fits(self, tight: "Grid") -> bool:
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
        moments = np.ones((len(places), 1))
        for column in places.T:
            moments = (moments[:, :, None] * chebyshev.chebvander(column, self.order - 1)[:, None]).reshape(
                len(places), -1
            )
        weights, _ = nnls(moments.T, np.linalg.solve(self.to_nodes, numbers), maxiter=50 * len(places))
        return candidates[weights > 0], weights[weights > 0]


@cache
def _to_nodes(order: int, dimensions: int) -> Array:
    along_one = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(order), order - 1)).T
    return np.asarray(reduce(np.kron, [along_one] * dimensions), dtype=np.float64)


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
