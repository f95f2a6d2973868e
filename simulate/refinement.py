"""Halve panels until their nodes resolve what is about to be done to their members."""

from collections.abc import Callable

import numpy as np

from ..model.definition import Array, Indices
from ..model.system import Rows
from .state import FIRST_NODE, GAUSS, NODE_WEIGHTS, NODES, Members

_TOLERANCE = 1e-9  # of a panel's last coefficients, relative to the sum over all panels
# A formula that cancels to noise would ask for ever.
_MOST_HALVINGS = 6


def refined(members: Members, rows: Rows, terms_of: Callable[[Array], Array]) -> Members:
    """`terms_of` gives the terms [sum, panel, node] of some sums over a table of panels."""
    for _ in range(_MOST_HALVINGS):
        # The numbers at a node of a continuum of births ripple, which no sum over all nodes shows.
        even, at_node = members.panels.copy(), members.lineage >= FIRST_NODE
        even[rows.numbers.start :, at_node] = np.abs(even[rows.numbers.start :, at_node]).max(
            axis=2, keepdims=True
        )
        terms = np.nan_to_num(terms_of(even), posinf=0, neginf=0)
        tails = np.abs(terms @ GAUSS.to_series[-2:].T).sum(axis=2)
        sizes = (np.abs(terms) @ NODE_WEIGHTS).sum(axis=1, keepdims=True)
        if not (rough := (tails > _TOLERANCE * sizes).any(axis=0)).any():
            break
        members = divided(members, rows, rough.astype(np.int64) + 1)
    return members


def divided(members: Members, rows: Rows, parts: Indices) -> Members:
    """Each panel cut evenly into so many."""
    panel = np.repeat(np.arange(len(parts)), parts)
    place = np.arange(len(panel)) - np.repeat(np.cumsum(parts) - parts, parts)
    # Rows that are constant in a panel stay exactly so: its members may sit on a threshold.
    first = members.panels[:, panel, :1]
    bases = GAUSS.at((place[:, None] + NODES) / parts[panel, None])
    panels = first + np.einsum("rck,cnk->rcn", members.panels[:, panel] - first, bases)
    panels[rows.numbers] /= parts[panel, None]
    shares = (place[:, None] + [0, 1]) / parts[panel, None]
    spans = members.spans[panel, :1] * (1 - shares) + members.spans[panel, 1:] * shares
    return members._replace(panels=panels, lineage=members.lineage[panel], spans=spans)
