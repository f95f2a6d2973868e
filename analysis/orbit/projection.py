"""How one population differs from another, expressed on the other's panels and point masses.

Two runs never cut their panels alike. Along one lineage, though, everything is a function of age, so the
difference can be projected on the polynomials of either. Projection keeps the numbers, also where a jump in
the density has moved.
"""

from typing import NamedTuple

import numpy as np

from ...model.definition import Array, Indices
from ...model.system import Rows
from ...simulate.state import GAUSS, NODE_WEIGHTS, NODES, Members

# A stepper takes a panel's last two Legendre coefficients for its error. A difference of two runs is rough at that
# level, and added to a state it would have every panel halved many times. So it is projected on the first six.
_LEGENDRE = np.linalg.inv(GAUSS.to_series)[:, :-2]  # [node, degree]
_TO_NODES = np.linalg.solve(_LEGENDRE.T * NODE_WEIGHTS @ _LEGENDRE, _LEGENDRE.T)  # from Legendre moments
_STEEPEST = 12  # e-folds of survival within a panel that the projection heeds; more would spoil its condition


class Pieces(NamedTuple):
    """Stretches of birth time that lie within one source panel, and within or beside one base panel."""

    source: Indices
    base: Indices
    spans: Array


def panel_difference(base: Members, source: Members, rows: Rows, lasting: list[int]) -> Array:
    """What to add to the base's panels, [row, panel, node]. Both hold the same time.

    `lasting` are the rows of the modes that cannot be read from the state. Individuals go to a panel that
    shares them, so that a shifted end of a stage shows as numbers moved across it.
    """
    pieces = _overlay(base, source, lasting)
    times = pieces.spans[:, :1] + np.diff(pieces.spans) * NODES
    in_source, in_base = _place(source.spans[pieces.source], times), _place(base.spans[pieces.base], times)
    at_base = GAUSS.at(in_base.clip(0, 1))
    theirs = values_at(source.panels[:, pieces.source], GAUSS.at(in_source))
    ours = values_at(base.panels[:, pieces.base], at_base)
    lengths = np.diff(pieces.spans)
    covered = ((in_base >= 0) & (in_base <= 1)) * lengths / np.diff(base.spans[pieces.base])

    def moments(values: Array) -> Array:
        """The integrals over each base panel of values on the pieces, times each node's Lagrange polynomial."""
        found = np.zeros((len(values), *base.panels.shape[1:]))
        on_pieces = np.einsum("rpq,pqn->prn", values * NODE_WEIGHTS, at_base)
        np.add.at(found.swapaxes(0, 1), pieces.base, on_pieces)
        return found

    change = np.zeros_like(base.panels)
    change[rows.states] = moments((theirs - ours)[rows.states] * covered) @ _LEGENDRE @ _TO_NODES

    # Densities are relative to survival, which must weigh their projection. Otherwise a change among the last
    # few of a long panel would leak to its many young, and grow from one period to the next.
    top = base.panels[rows.log_survival].max(axis=1, keepdims=True)
    at_nodes = np.exp((base.panels[rows.log_survival] - top).clip(-_STEEPEST))
    on_pieces = np.exp((ours[rows.log_survival] - top[pieces.base]).clip(-_STEEPEST, _STEEPEST))
    survival = np.exp(np.minimum((theirs - ours)[rows.log_survival], 100))
    arrived = theirs[rows.numbers] * survival * lengths / np.diff(source.spans[pieces.source])
    matched = ours[rows.numbers] * covered
    unmatched = base.panels[rows.numbers] * NODE_WEIGHTS * (base.lineage >= 0)[:, None] - moments(matched)
    gained = (moments((arrived - matched) * on_pieces) - unmatched * at_nodes) @ _LEGENDRE
    gram = (_LEGENDRE.T * (at_nodes * NODE_WEIGHTS)[:, None]) @ _LEGENDRE
    change[rows.numbers] = np.linalg.solve(gram, gained[..., None])[..., 0] @ _LEGENDRE.T
    return change


def _place(spans: Array, times: Array) -> Array:
    return np.asarray((times - spans[:, :1]) / np.diff(spans))


def values_at(panels: Array, basis: Array) -> Array:
    # As differences, so that a constant stays exactly that: individuals may stand on a threshold.
    return np.asarray(panels[:, :, :1] + np.einsum("rpn,pqn->rpq", panels - panels[:, :, :1], basis))


def _overlay(base: Members, source: Members, lasting: list[int]) -> Pieces:
    ours, theirs = (np.vstack([own.lineage, own.panels[lasting, :, 0]]).T for own in (base, source))
    usable, wanted = ((own.lineage >= 0) & (own.spans[:, 1] > own.spans[:, 0]) for own in (base, source))
    parts = [Pieces(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros((0, 2)))]
    for kind in np.unique(theirs[wanted], axis=0):
        alike = usable & (ours == kind).all(axis=1)
        if (hosts := alike if alike.any() else usable & (base.lineage == kind[0])).any():
            guests = wanted & (theirs == kind).all(axis=1)
            parts.append(_cut(base.spans, np.flatnonzero(hosts), source.spans, np.flatnonzero(guests)))
    return Pieces(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _cut(base_spans: Array, hosts: Indices, source_spans: Array, guests: Indices) -> Pieces:
    hosts, guests = hosts[np.argsort(base_spans[hosts, 0])], guests[np.argsort(source_spans[guests, 0])]
    ours, theirs = base_spans[hosts], source_spans[guests]
    edges = np.union1d(ours, theirs)
    middles = (edges[:-1] + edges[1:]) / 2
    guest = np.searchsorted(theirs[:, 0], middles) - 1
    filled = (guest >= 0) & (middles < theirs[guest, 1])
    # A gap between two panels is shared out at its middle.
    host = np.searchsorted((ours[:-1, 1] + ours[1:, 0]) / 2, middles)
    return Pieces(
        guests[guest[filled]], hosts[host[filled]], np.column_stack([edges[:-1], edges[1:]])[filled]
    )


def point_difference(base: Array, source: Array, rows: Rows, lasting: list[int]) -> Array:
    """What to add to the base's point masses, [row, point], if each of the source's joins the most alike."""
    change = np.zeros_like(base)
    change[rows.numbers] = -base[rows.numbers]
    if not base.size or not source.size:
        return change
    from scipy.spatial import KDTree

    traits = [0, *rows.states]
    reach = np.abs(base[traits]).max(axis=1, keepdims=True) + 1e-300
    # Age is known exactly, while states move with a perturbation: they only tell apart those of one age.
    reach[0] /= 1e3

    def marks(table: Array) -> Array:
        shares = table[rows.numbers] / (np.abs(table[rows.numbers]).sum(axis=0) + 1e-300)
        return np.vstack([table[traits] / reach, shares, table[lasting]]).T

    host = KDTree(marks(base)).query(marks(source))[1]
    survival = np.exp(np.minimum(source[rows.log_survival] - base[rows.log_survival, host], 100))
    numbers = source[rows.numbers] * survival
    guests = np.zeros_like(source)
    guests[rows.numbers] = numbers
    arrived = np.bincount(host, numbers.sum(axis=0), base.shape[1])
    share = numbers.sum(axis=0) / (arrived[host] + 1e-300)
    guests[rows.states] = (source - base[:, host])[rows.states] * share
    np.add.at(change.T, host, guests.T)
    return change
