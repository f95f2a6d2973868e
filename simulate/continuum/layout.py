"""The grids of a run, the lineage of each node, and when they are looked over. A state's memory keeps them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array, Indices
from ...model.model import Problem
from ...model.system import System
from ..state import FIRST_NODE, HELD, WIDTHS, State
from .axis import Axis, as_widths, stretches
from .broods import find_broods
from .grid import Births, Grid, tensor
from .prospects import Prospects
from .refit import Refit, serves
from .ripples import largest_ripple

_CELLS, _LINEAGES, _REVIEW = "birth_cells", "birth_lineages", "birth_review"
# Steps between two looks at the prospects, which change with the environment. The interval doubles.
_FIRST_REVIEW, _LAST_REVIEW = 4, 64
_FEW = 16  # atoms, which are then drawn as the clones that they are and not as a density
_RIPPLE = 10  # times rtol, beyond which one is worth a note
_MOST_TRIES = 10  # of one step, each with other nodes
_MOST_KEPT = 16  # grids, whose matrices are dear, for the steppers that follow an event or a perturbation


class Layout:
    def __init__(self, problem: Problem, state: State, rtol: float, lifetime: Callable[[], float]) -> None:
        self.problem, self.rtol, self.held = problem, rtol, HELD in state.memory
        self.notes, self._lifetime = list[str](), lifetime
        broods = problem.system.once(find_broods)
        self.grids = [Grid.unset(problem, brood) for brood in broods]
        self.lineages: list[Indices] = [np.full(1, -1) for _ in broods]  # [brood][node]
        # The steps to the next look, the interval after it, and the nodes that each grid had when last made anew.
        self._review = np.array([_FIRST_REVIEW, _FIRST_REVIEW, *[0] * len(broods)])
        self._tries, self._prospects = 0, dict[int, Prospects]()
        self._is_abrupt = bool(broods) and not any((own.lineage >= FIRST_NODE).any() for own in state.members)
        self._ripple: tuple[float, str] | None = None  # a note, after the time at which it is due
        if broods and _CELLS in state.memory:
            self._recall(state.memory)
        used = np.concatenate([*(np.abs(own.lineage) for own in state.members), *self.lineages])
        variables = 1 + max(len(rows.states) for rows in problem.system.rows)
        self.widths = np.zeros((max(used.max(initial=0) + 1 - FIRST_NODE, 0), variables, 4))
        if (known := state.memory.get(WIDTHS)) is not None and known.shape[1:] == self.widths.shape[1:]:
            self.widths[: len(known)] = known[: len(self.widths)]

    def memory(self) -> dict[str, Array]:
        found = {WIDTHS: self.widths.copy()} if len(self.widths) else {}
        if not self.grids:
            return found
        cells = [
            np.column_stack(
                np.broadcast_arrays(b, k, axis.edges[:-1], axis.edges[1:], axis.orders, axis.errors)
            )
            for b, grid in enumerate(self.grids)
            for k, axis in enumerate(_own_axes(grid))
        ]
        found[_CELLS] = np.vstack([np.zeros((0, 6)), *cells])
        found |= {_LINEAGES: np.concatenate(self.lineages).astype(float), _REVIEW: self._review.astype(float)}
        return found | ({HELD: np.zeros(0)} if self.held else {})

    def _recall(self, memory: Mapping[str, Array]) -> None:
        """The grids of a state, unless it comes from a model with other axes."""
        kept, cells = self.problem.system.once(_kept), memory[_CELLS]
        if (grids := kept.get(key := (self.problem.values.tobytes(), cells.tobytes()))) is None:
            if set(cells[:, 0]) - set(range(len(self.grids))) or len(memory[_REVIEW]) != len(self._review):
                return
            grids = []
            for b, unset in enumerate(self.grids):
                own = cells[cells[:, 0] == b]
                listed = [own[own[:, 1] == k] for k in np.unique(own[:, 1])]
                if len(listed) != len(_own_axes(unset)):
                    return
                axes = (Axis(np.append(x[:, 2], x[-1, 3]), x[:, 4].astype(np.int64), x[:, 5]) for x in listed)
                born = [next(axes) for _ in unset.axes]
                parents = [
                    [next(axes) for _ in source.values if source.pieces] for source in unset.brood.sources
                ]
                grids.append(Grid(self.problem, unset.brood, born, parents))
            if len(kept) >= _MOST_KEPT:
                kept.clear()
            kept[key] = grids
        counts = [grid.nodes.shape[1] for grid in grids]
        if sum(counts) == len(memory[_LINEAGES]):
            self.grids, self._review = list(grids), memory[_REVIEW].astype(np.int64)
            self.lineages = np.split(memory[_LINEAGES].astype(np.int64), np.cumsum(counts)[:-1])

    def approves(self, seen: Sequence[Sequence[Births]], context: Array, in_use: Array, holds: bool) -> bool:
        """Whether a step with these births may be taken. If not, there are other nodes now.

        `in_use` are the lineages of the panels. If it `holds`, nodes are added only where newborns fell beyond them.
        """
        holds, changed = holds or self.held, False
        is_due = self._review[0] <= 0 and not (holds or self._tries)
        for b, own in enumerate(seen if self._tries < _MOST_TRIES else ()):
            grid = self.grids[b]
            will_do = grid.error(own) < np.inf if holds else serves(grid, own, self.rtol)
            is_guess = grid.is_set and not self._review[2 + b]  # made before the births were known
            if (is_due or is_guess or not will_do) and any(births.columns.any() for births in own):
                new = self._refitted(b, own, context, is_due and self._review[1] >= _LAST_REVIEW / 2)
                self.grids[b] = new
                # A grid with no axis is the same once it is set, and its node still needs a lineage.
                if not new.has_nodes_of(grid) or (not new.axes and self.lineages[b][0] < 0):
                    self._name_nodes(b, grid, context, in_use)
                    changed = True
        if is_due:
            self._review[:2] = self._review[1], min(2 * self._review[1], _LAST_REVIEW)
        self._tries = self._tries + 1 if changed else 0
        if not changed:
            self._note_ripple(seen, context)
            self._review[0] -= 1
            self._prospects.clear()
        return not changed

    def _note_ripple(self, seen: Sequence[Sequence[Births]], context: Array) -> None:
        """That after the first births at nodes. It is foretold in their step, and told when the run gets there."""
        t, worst = float(context[0]), _RIPPLE * self.rtol
        for grid, own in zip(self.grids, seen, strict=True) if self._is_abrupt else ():
            if not (grid.is_set and self.problem.system.equations.populations[grid.brood.population].guards):
                continue
            prospects = Prospects(self.problem, grid.brood, context, self._lifetime(), self.rtol)
            with suppress(InputError, NumericalError):  # if the run meets that fault, it reports it
                size, start, end = largest_ripple(prospects, grid.nodes, grid.rates(own))
                if size > worst:
                    words = (
                        f"From about t = {t + start:.3g} to {t + end:.3g} the first newborns of "
                        f"{grid.brood.birth.key} pass a threshold, so sums may err by up to {size:.0e}, and not rtol."
                    )
                    worst, self._ripple = size, (t + start, words)
        self._is_abrupt = False
        if self._ripple is not None and t >= self._ripple[0]:
            self.notes.append(self._ripple[1])
            self._ripple = None

    def _refitted(self, b: int, seen: Sequence[Births], context: Array, may_shrink: bool) -> Grid:
        grid = self.grids[b]
        if b not in self._prospects:
            self._prospects[b] = Prospects(self.problem, grid.brood, context, self._lifetime(), self.rtol)
        prospects, active, before = self._prospects[b], grid.active(seen), self._review[2 + b]
        if grid.is_set and not self.held and (may_shrink or active > 1.5 * before):
            # New nodes live beside the old ones for a lifetime, which only a good saving repays.
            anew = Refit(grid, seen, prospects, self.rtol, anew=True).grid()
            count = anew.nodes.shape[1]
            self._review[2 + b] = count if not before or count < 0.6 * active else active
            if not before or count < 0.6 * active:
                return anew
        self._review[2 + b] = max(self._review[2 + b], grid.is_set)
        new = Refit(grid, seen, prospects, self.rtol, anew=False).grid()
        if (
            new.has_nodes_of(grid)
            and not serves(new, seen, self.rtol)
            and (error := new.error(seen)) < np.inf
        ):
            self.notes.insert(
                0,  # only the first is shown, and this error lasts
                f"The newborns of {grid.brood.birth.key} need more nodes than a run can carry, so sums over them may "
                f"err by up to {error:.0e}, and not rtol. Let fewer states differ at birth, or smooth the rates.",
            )
            return new.excused(self.rtol / error)
        return new

    def _name_nodes(self, b: int, old: Grid, context: Array, in_use: Array) -> None:
        """A node that stays keeps its lineage, and any other takes the first that is free."""
        grid = self.grids[b]
        known = {place.tobytes(): own for place, own in zip(old.nodes.T, self.lineages[b], strict=True)}
        lineages = np.array([known.get(place.tobytes(), -1) for place in grid.nodes.T])
        if not grid.is_set:
            self.lineages[b] = np.full(len(lineages), -1)
            return
        taken = np.concatenate([np.abs(in_use), *self.lineages])
        free = np.setdiff1d(FIRST_NODE + np.arange(len(self.widths) + len(lineages)), taken)
        lineages[lineages < 0] = free[: (lineages < 0).sum()]
        self.lineages[b], more = lineages, max(lineages.max() + 1 - FIRST_NODE - len(self.widths), 0)
        self.widths = np.pad(self.widths, ((0, more), (0, 0), (0, 0)))
        self.widths[lineages - FIRST_NODE] = 0
        self.widths[lineages - FIRST_NODE, : len(grid.brood.newborn)] = self._widths(grid, self._prospects[b])

    def _widths(self, grid: Grid, prospects: Prospects) -> Array:
        """[node, variable, 4], as `WIDTHS` has them."""
        reaches = [
            np.tile(axis.nodes, (4, 1))
            if axis.is_atomic and axis.count <= _FEW
            else stretches(axis.nodes, axis.bounds)
            for axis in grid.axes
        ]
        sides = [prospects.newborns(tensor([own[side] for own in reaches])) for side in range(4)]
        return as_widths(np.array(sides).T - prospects.newborns(grid.nodes).T[:, :, None])


def _own_axes(grid: Grid) -> list[Axis]:
    pairs = zip(grid.brood.sources, grid.parents, strict=True)
    return [*grid.axes, *(axis for source, axes in pairs if source.pieces for axis in axes)]


def _kept(system: System) -> dict[tuple[bytes, bytes], list[Grid]]:
    return {}
