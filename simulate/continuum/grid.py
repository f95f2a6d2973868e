"""The nodes of one continuum of births: the matrix that feeds them and the error that they leave."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...model.graph import symbol, symbols
from ...model.model import Problem
from ...model.spread import may_be_singular
from ...numerics.polynomials import gauss
from .axis import Axis, Sample
from .broods import Brood, Source, places

_MOST_ATOMS = (0, 2000, 200, 50)  # along an axis, by the number of axes
_POINTS = 50_000  # of the quadrature over `over`, for all nodes of the parents' grid together


class Births(NamedTuple):
    """What a step saw of one source."""

    columns: Array  # the Chebyshev moments
    ranges: Array  # [axis, (lowest, highest)]
    atoms: Mapping[int, Array]  # by state: the values of one that is copied, if only a few occur


class Grid:
    """`parents` has the axes of each source that has a grid of its own, and for any other the brood's."""

    def __init__(
        self, problem: Problem, brood: Brood, axes: Sequence[Axis], parents: Sequence[Sequence[Axis]]
    ) -> None:
        self.problem, self.brood, self.axes = problem, brood, tuple(axes)
        pairs = zip(brood.sources, parents, strict=True)
        self.parents = tuple(tuple(own) if source.pieces else self.axes for source, own in pairs)
        self.is_set = all(axis.is_set for axis in axes)

    @staticmethod
    def unset(problem: Problem, brood: Brood) -> "Grid":
        parents = [[Axis.point()] * len(source.values) for source in brood.sources]
        return Grid(problem, brood, [Axis.point()] * brood.axes, parents)

    @cached_property
    def nodes(self) -> Array:
        """[axis, node]"""
        return tensor([axis.nodes for axis in self.axes])

    @cached_property
    def middle(self) -> Array:
        return np.array([np.median(axis.nodes) for axis in self.axes])

    @cached_property
    def radius(self) -> Array:
        return np.array([(axis.high - axis.low) / 2 or 1.0 for axis in self.axes])

    def has_nodes_of(self, other: "Grid") -> bool:
        ours, theirs = (chain(grid.axes, *grid.parents) for grid in (self, other))
        return all(one.has_nodes_of(two) for one, two in zip(ours, theirs, strict=True))

    def excused(self, factor: float) -> "Grid":
        """With errors that are made smaller, so that they call for no new nodes until they have grown."""
        born, *parents = (
            [Axis(axis.edges, axis.orders, axis.errors * factor) for axis in axes]
            for axes in (self.axes, *self.parents)
        )
        return Grid(self.problem, self.brood, born, parents)

    @cached_property
    def matrices(self) -> list[Array]:
        """For each source, [node, column]."""
        found = []
        for source, axes in zip(self.brood.sources, self.parents, strict=True):
            matrix = _to_nodes(axes, np.eye(math.prod(axis.columns for axis in axes))).T
            if source.pieces:
                is_set = self.is_set and all(axis.is_set for axis in axes)
                matrix = (
                    self._spreading(source, axes) if is_set else np.eye(self.nodes.shape[1], len(matrix))
                ) @ matrix
            found.append(matrix)
        return found

    def _spreading(self, source: Source, axes: Sequence[Axis]) -> Array:
        """[node, parent's node]: the shares of the offspring."""
        shares, born = offspring(self.problem, source, tensor([axis.nodes for axis in axes]))
        columns = []
        for part in np.array_split(np.arange(len(shares)), min(len(shares), 1 + shares.size // 20_000)):
            # Summed as Chebyshev moments, which are fewer to turn into weights than the points are.
            *others, last = [axis.terms(own[part]) for axis, own in zip(self.axes, born, strict=True)] or [
                np.ones((*shares[part].shape, 1))
            ]
            moments = product_of(others, shares[part]).swapaxes(1, 2) @ last
            columns.append(_to_nodes(self.axes, moments.reshape(len(part), -1)))
        return np.vstack(columns).T

    def rates(self, seen: Sequence[Births]) -> Array:
        """Of birth at each node."""
        pairs = zip(self.matrices, seen, strict=True)
        return np.asarray(np.sum([matrix @ own.columns for matrix, own in pairs], axis=0))

    def samples(self, seen: Sequence[Births]) -> list[Sample]:
        return _samples(self.axes, self.rates(seen))

    def error(self, seen: Sequence[Births]) -> float:
        """The largest in a sum over those just born. It is infinite if some fell beyond the grid."""
        if not any(own.columns.any() for own in seen):
            return 0.0
        for axis, state in zip(self.axes, self.brood.copied, strict=True):
            atoms = seen[0].atoms.get(state)
            if axis.is_atomic != (atoms is not None) or not (
                atoms is None or np.isin(atoms, axis.edges).all()
            ):
                return math.inf
        pairs = list(zip(self.axes, self.samples(seen), strict=True))
        for source, axes, own in zip(self.brood.sources, self.parents, seen, strict=True):
            if not (
                self.is_set and all(axis.covers(*ends) for axis, ends in zip(axes, own.ranges, strict=True))
            ):
                return math.inf
            if source.pieces and own.columns.any():
                pairs += zip(axes, parent_samples(axes, own), strict=True)
        return max((axis.error(sample) for axis, sample in pairs), default=0.0)

    def active(self, seen: Sequence[Births]) -> int:
        """How many nodes lie among the newborns, or next to them."""
        pairs = zip(self.axes, self.samples(seen), strict=True)
        return math.prod(1 + int((axis.orders - 1) @ (own.shares(axis.edges) > 1e-14)) for axis, own in pairs)


def offspring(problem: Problem, source: Source, parents: Array, most: int = 4096) -> tuple[Array, Array]:
    """The offspring of parents [axis, parent] as shares [parent, point] at places [axis, parent, point]."""
    formulas = [x for piece in source.pieces for x in (piece.share, *piece.state)]
    variables = [symbol("over", k) for k in symbols(formulas, "over")]
    count = np.clip(_POINTS / parents.shape[1], 256, most) ** (1 / max(len(variables), 1))
    panels, rule = max(round(count / 8), 3), gauss(8)
    nodes, weights = (
        ((np.arange(panels)[:, None] + rule.nodes) / panels).ravel(),
        np.tile(rule.weights, panels),
    )
    if may_be_singular(formulas):  # as in `unit_rule`
        nodes, weights = (
            nodes - np.sin(2 * np.pi * nodes) / (2 * np.pi),
            weights * (1 - np.cos(2 * np.pi * nodes)),
        )
    points, sizes = tensor([nodes] * len(variables)), tensor([weights] * len(variables)).prod(axis=0)
    table = np.zeros((len(parents) + len(points) + 1, parents.shape[1], len(sizes)))
    table[: len(parents)], table[len(parents) : -1] = parents[:, :, None], points[:, None]
    values = problem.system.kernel(formulas, [*places(len(parents)), *variables])(problem.context(), table)
    values = np.concatenate(np.split(values, len(source.pieces)), axis=2)
    shares = np.where(np.isfinite(values).all(axis=0), values[0], 0) * np.tile(sizes, len(source.pieces))
    shares[~shares.any(axis=1)] = 1  # a parent who can have none
    return shares / shares.sum(axis=1, keepdims=True), np.nan_to_num(values[1:], posinf=0, neginf=0)


def tensor(values: Sequence[Array]) -> Array:
    """[axis, point]: every combination, the last axis running fastest."""
    return np.array(np.meshgrid(*values, indexing="ij")).reshape(len(values), math.prod(map(len, values)))


def _samples(axes: Sequence[Axis], weights: Array) -> list[Sample]:
    weights = weights.reshape([axis.count for axis in axes])
    return [
        axis.sample(np.moveaxis(weights, k, 0).reshape(axis.count, -1).sum(axis=1))
        for k, axis in enumerate(axes)
    ]


def parent_samples(axes: Sequence[Axis], seen: Births) -> list[Sample]:
    return _samples(axes, _to_nodes(axes, seen.columns[None]))


def _to_nodes(axes: Sequence[Axis], moments: Array) -> Array:
    """[case, node] from [case, column]."""
    weights = moments.reshape(len(moments), *(axis.columns for axis in axes))
    for axis in axes:
        weights = np.moveaxis(weights, 1, -1) @ axis.to_nodes.T
    return weights.reshape(len(moments), -1)


def product_of(factors: Sequence[Array], weights: Array) -> Array:
    """[..., term]: the weights [...] times one of the functions [..., function] along each axis."""
    terms = weights[..., None]
    for own in factors:
        terms = (terms[..., None] * own[..., None, :]).reshape(
            *weights.shape, terms.shape[-1] * own.shape[-1]
        )
    return terms


def atoms_among(brood: Brood, states: Array) -> dict[int, Array]:
    """The values of each copied state, if they are few, from the population's states [state, panel, node].

    Interpolating between clones would let the nodes compete in their place.
    """
    found = {state: np.unique(states[state]) for state in brood.copied if state >= 0}
    return {
        state: atoms
        for state, atoms in found.items()
        if 0 < len(atoms) <= _MOST_ATOMS[brood.axes] and (states[state] == states[state, :, :1]).all()
    }
