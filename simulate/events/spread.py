"""The newborns of an event that are spread `over` a variable, as panels along one axis.

Each panel has the first eight moments of those who fall in it. The parents' ranges are cut where their offspring pass
from one panel to the next, so those moments are exact, and a later threshold can cut the panel like any other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.definition import Array, Indices, Piece
from ...model.graph import symbol, symbols
from ...model.model import Problem
from ...model.spread import may_be_singular, unit_rule
from ..admission import individuals, joined
from ..continuum.axis import Axis
from ..continuum.broods import Brood, places
from ..continuum.grid import product_of, tensor
from ..continuum.prospects import newborns_at
from ..defaults.scales import scales
from ..state import GAUSS, NODE_COUNT, NODE_WEIGHTS, NODES, Members
from .recombine import recombine

_PARTS = 12  # of the range under `over` and of the newborns, to begin with
_TOLERANCE, _MOST_HALVINGS = 1e-6, 4  # of a panel's last coefficients, relative to all newborns
_UNSEEN = 1e-20  # the share of the newborns that may lie beyond the panels, which a stepper would drop
# The cells of 8 nodes along each axis, by the number of axes: for the parents, and across the lines of newborns.
_PARENT_CELLS, _LINE_CELLS = (0, 24, 5, 2), (0, 0, 5, 2)
_MOST_LINES = 1000


class _Stream(NamedTuple):
    """Offspring that differ along one variable from 0 to 1, in many families."""

    numbers: Array  # [family]
    # For families and values of the variable: the density and the place.
    read: Callable[[Indices, Array], Array]


def spread_newborns(
    problem: Problem, brood: Brood, parents: Sequence[tuple[Array, Array]], context: Array, number: int
) -> Members:
    """For each source, `parents` has their offspring's number [parent] and their place [axis, parent].

    `number` tells this entry from the other such ones in events.
    """
    rows = problem.system.rows[brood.population]
    pieces = [piece for source in brood.sources for piece in source.pieces]
    spread = [k for k in range(brood.axes) if any("over" in piece.state[k].kinds for piece in pieces)]
    streams, heaps = list[_Stream](), list[_Stream]()
    for source, (numbers, at) in zip(brood.sources, parents, strict=True):
        if numbers.any():
            numbers, at = _fewer(numbers[numbers != 0], at[:, numbers != 0])
            for piece in source.pieces:
                is_smooth = bool(spread) and "over" in piece.state[spread[0]].kinds
                (streams if is_smooth else heaps).append(_stream(problem, piece, spread[:1], numbers, at))

    def table(numbers: Array, at: Array) -> Array:
        traits = newborns_at(problem.system, brood, context, at)
        by_class = np.multiply.outer(np.arange(len(rows.numbers)) == brood.birth.newborn_class, numbers)
        return individuals(rows, traits[0], traits[1:], by_class)

    groups = []
    if heaps:  # whose state does not vary within their piece, as where it is capped
        numbers, at = _points(heaps)
        groups.append(Members.empty(rows)._replace(points=table(*recombine(at, numbers)[::-1])))
    if streams and _points(streams)[0].any():
        numbers, at, edges = _panels(streams, spread[0])
        # A span is a time of birth, by which runs are compared. These share a stretch before the event.
        frame = 2 ** np.ceil(np.log2(edges[-1] - edges[0]))
        own = scales(problem.model)
        times = context[0] + ((edges / frame - np.floor(edges[0] / frame)) / 2 - 1) * min(
            own.rhythm / 2, own.time_scale
        )
        lineage = np.repeat(_MOST_LINES * (1 + number) + np.arange(len(numbers)), len(edges) - 1)
        spans = np.tile(np.column_stack([times[:-1], times[1:]]), (len(numbers), 1))
        panels = table(numbers, at).reshape(rows.stored, -1, NODE_COUNT)
        groups.append(Members.empty(rows)._replace(panels=panels, lineage=lineage, spans=spans))
    born = joined(rows, groups)
    factor = sum(numbers.sum() for numbers, _ in parents) / (born.as_points(rows)[rows.numbers].sum() or 1)
    born.points[rows.numbers] *= factor
    born.panels[rows.numbers] *= factor
    return born


def _fewer(numbers: Array, at: Array) -> tuple[Array, Array]:
    """The parents, or the nodes of a grid that stand for them."""
    axes = [_axis(numbers, values, _PARENT_CELLS[len(at)]) for values in at]
    weights = numbers @ _basis(axes, at, len(numbers))
    return weights[weights != 0], tensor([axis.nodes for axis in axes])[:, weights != 0]


def _axis(numbers: Array, values: Array, cells: int) -> Axis:
    if len(atoms := np.unique(values)) <= 8 * cells:
        return Axis.atoms(atoms)
    return Axis(np.linspace(*_range(numbers, values), cells + 1), np.full(cells, 8), np.zeros(cells))


def _range(numbers: Array, values: Array) -> tuple[float, float]:
    seen = values[np.abs(numbers) > _UNSEEN * np.abs(numbers).sum()]
    return seen.min(), max(seen.max(), seen.min() + 1e-12 * abs(seen.min()) + 1e-100)


def _basis(axes: Sequence[Axis], at: Array, count: int) -> Array:
    """[point, node] on the product of some axes."""
    return product_of([axis.basis(values) for axis, values in zip(axes, at, strict=True)], np.ones(count))


def _stream(problem: Problem, piece: Piece, axis: list[int], numbers: Array, at: Array) -> _Stream:
    """A family is a parent and a node of the quadrature over all variables but one, on which the axis depends."""
    formulas = [piece.share, *piece.state]
    first = (symbols([piece.state[k] for k in axis], "over") or [0])[0]
    others, singular = [k for k in symbols(formulas, "over") if k != first], may_be_singular(formulas)
    nodes, weights = map(np.array, unit_rule(32 // max(len(others), 1), singular))
    parent, *node = tensor(
        [np.arange(float(len(numbers))), *[np.arange(float(len(nodes)))] * len(others)]
    ).astype(np.int64)
    families = np.vstack([at[:, parent], *(nodes[k] for k in node)])
    variables = [*places(len(at)), *(symbol("over", k) for k in (*others, first))]
    kernel, context = problem.system.kernel(formulas, variables), problem.context()

    def read(family: Indices, z: Array) -> Array:
        bent = z - singular * np.sin(2 * np.pi * z) / (2 * np.pi)  # as in `unit_rule`
        values = kernel(context, np.array(np.broadcast_arrays(*families[:, family], bent)))
        values[0] *= 1 - singular * np.cos(2 * np.pi * z)
        return values

    return _Stream(numbers[parent] * np.prod([weights[k] for k in node], axis=0), read)


def _parts(stream: _Stream) -> tuple[Indices, Array]:
    """Each family's range in equal parts: the family, and the two ends."""
    family, part = np.divmod(np.arange(len(stream.numbers) * _PARTS), _PARTS)
    return family, np.clip((part[:, None] + [0, 1]) / _PARTS, 1e-12, 1 - 1e-12)


def _quadrature(stream: _Stream, family: Indices, ends: Array) -> tuple[Array, Array]:
    density, *at = stream.read(family[:, None], ends[:, :1] + np.diff(ends) * NODES)
    numbers = density * stream.numbers[family, None] * np.diff(ends) * NODE_WEIGHTS
    return numbers.ravel(), np.reshape(at, (len(at), numbers.size))


def _points(streams: Sequence[_Stream]) -> tuple[Array, Array]:
    numbers, at = zip(*(_quadrature(stream, *_parts(stream)) for stream in streams), strict=True)
    return np.concatenate(numbers), np.hstack(at)


def _panels(streams: Sequence[_Stream], along: int) -> tuple[Array, Array, Array]:
    """The densities [line, panel, node], the places [axis, line, panel, node], and the panels' edges."""
    numbers, at = _points(streams)
    across = [_axis(numbers, values, _LINE_CELLS[len(at)]) for values in np.delete(at, along, axis=0)]
    low, high = _range(numbers, at[along])
    # The quadrature's points stop a little short of the ends.
    ends = np.concatenate([stream.read(*_ends(stream))[1 + along].ravel() for stream in streams])
    ends = ends[np.abs(ends - (low + high) / 2) < 0.51 * (high - low)]
    edges = np.linspace(ends.min(initial=low), ends.max(initial=high), _PARTS + 1)
    for halvings in range(_MOST_HALVINGS + 1):
        density = (
            np.sum([_project(stream, along, across, edges) for stream in streams], axis=0) / NODE_WEIGHTS
        )
        rough = np.abs(density.sum(axis=0) @ GAUSS.to_series[-2:].T).sum(axis=1) > _TOLERANCE * abs(
            numbers.sum()
        )
        if halvings == _MOST_HALVINGS or not rough.any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[rough] / 2)
    lines = [x[:, None, None] for x in tensor([axis.nodes for axis in across])]
    lines.insert(along, edges[:-1, None] + np.diff(edges)[:, None] * NODES)
    return density, np.array([np.broadcast_to(x, density.shape) for x in lines]), edges


def _ends(stream: _Stream) -> tuple[Indices, Array]:
    return np.arange(len(stream.numbers))[:, None], np.array([[1e-12, 1 - 1e-12]])


def _project(stream: _Stream, along: int, across: Sequence[Axis], edges: Array) -> Array:
    """[line, panel, node]: the offspring times the Lagrange polynomials."""
    family, ends = _cut(stream, along, edges)
    numbers, at = _quadrature(stream, family, ends)
    panel = np.searchsorted(edges[1:-1], at[along].reshape(-1, NODE_COUNT).mean(axis=1))
    place = (at[along].reshape(-1, NODE_COUNT) - edges[panel, None]) / np.diff(edges)[panel, None]
    own = GAUSS.at(place.clip(-0.01, 1.01)) * numbers.reshape(-1, NODE_COUNT, 1)
    others = np.delete(at, along, axis=0).reshape(len(across), *place.shape)
    found = []
    for k in range(len(edges) - 1):
        terms = own[panel == k].reshape(-1, NODE_COUNT)
        values = others[:, panel == k].reshape(len(across), len(terms))
        found.append(_basis(across, values, len(terms)).T @ terms)
    return np.stack(found, axis=1)


def _cut(stream: _Stream, along: int, edges: Array) -> tuple[Indices, Array]:
    """The parts of the families' ranges, cut again until the offspring of each lie in one panel."""
    family, ends = _parts(stream)
    values = stream.read(family[:, None], ends)[1 + along]
    panels = np.searchsorted(edges[1:-1], values)
    while (cut := panels[:, 0] != panels[:, 1]).any():
        edge = panels[cut].sum(axis=1) // 2 + 1
        (low, high), (below, above) = ends[cut].T, values[cut].T - edges[edge]
        for _ in range(
            4
        ):  # of regula falsi. What it leaves is met by the polynomial a little beyond its panel.
            z = low + (high - low) * np.nan_to_num(below / (below - above)).clip(0, 1)
            miss = stream.read(family[cut], z)[1 + along] - edges[edge]
            first = miss * below > 0
            (low, below), (high, above) = (
                np.where(first, [z, miss], [low, below]),
                np.where(first, [high, above], [z, miss]),
            )
        rises = panels[cut, 0] < panels[cut, 1]
        family = np.append(family, family[cut])
        ends, values, panels = (
            _halved(table, cut, *middle)
            for table, middle in (
                (ends, (z, z)),
                (values, (edges[edge],) * 2),
                (panels, (edge - rises, edge - ~rises)),
            )
        )
    return family, ends


def _halved(table: Any, cut: Any, end_of_first: Any, start_of_second: Any) -> Any:
    """A table [part, end] in which those that are cut end earlier, with their second halves below."""
    second = np.column_stack([start_of_second, table[cut, 1]])
    table[cut, 1] = end_of_first
    return np.vstack([table, second])
