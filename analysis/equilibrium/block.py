"""One population in a constant environment: the map from the input I to the lifetime outputs G(I).

G_k(I) is the integral of w F_k over the life of a newborn of kind k (Diekmann, Gyllenberg and Metz 2003).
A population's G is one block of the model's, and its rows for fecundities are the next-generation matrix L.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import compress

import numpy as np

from ...base.arrays import Array, Indices
from ...base.errors import NumericalError
from ...model.graph import symbols
from ...model.system import System
from ...model.thresholds import HYSTERESIS
from ...simulate.life.stationary import offspring, typical_birth_states
from .heredity import ORDERS, BirthGrid, inherited_states
from .linear import LinearLives, linearisation, resolving_lifecycles

_SMOOTH_ENOUGH = 1e-9  # more nodes are tried until interpolation is as good as Δ(λ)


class Response:
    """There is one life for each `births` entry, or for each node of an entry whose state is inherited."""

    def __init__(
        self, block: "Block", linear: LinearLives, entries: Indices, grids: dict[int, BirthGrid]
    ) -> None:
        self.block, self.linear, self.lives = block, linear, linear.lives
        self.entries = entries  # [life]: its `births` entry
        self.grids = grids  # by entry
        self.sum_count = len(block.population.sums)

    @cached_property
    def to_births(self) -> Array:
        """The matrix from the outputs of `linear` to the birth rate of each life."""
        population = self.block.population
        matrix, column = np.zeros((len(self.lives), self.linear.kernels.output_count)), self.sum_count
        for entry, fecundity in enumerate(population.fecundities):
            own = self.entries == entry
            if entry in self.grids:
                matrix[own, column : column + own.sum()] = self.grids[entry].to_nodes
                column += own.sum()
            else:
                matrix[own, fecundity - population.first_input] = 1
        return matrix

    @cached_property
    def outputs(self) -> Array:
        """[output, life, column]. The columns are the value, and its slopes by every input and by `Block.by`."""
        values, places = self.linear.steady(), self.linear.kernels.places
        count = len(self.block.system.inputs)
        full = np.zeros((*values.shape[:2], 1 + 2 * count + len(self.block.by)))
        full[:, :, 0] = values[:, :, 0]
        full[:, :, 1 + places] = values[:, :, 1:]
        return np.concatenate([full[:, :, : 1 + count], full[:, :, 1 + 2 * count :]], axis=2)

    @property
    def feedback(self) -> Array:
        """G, [sum, life]: what a newborn adds to each of the population's sums in its life."""
        return self.outputs[: self.sum_count, :, 0]

    @property
    def next_generation(self) -> Array:
        """L, [life, life]: the offspring of each kind that a newborn has by `fecundity`."""
        return self.to_births @ self.outputs[:, :, 0]

    @property
    def next_generation_slopes(self) -> Array:
        """[life, life, column]: the derivatives of L by every input, and then by the block's parameters."""
        return np.tensordot(self.to_births, self.outputs[:, :, 1:], axes=1)

    def newborn_states(self, entry: int) -> Array:
        """[state, point]: the inherited states of all offspring whose number is not lost in rounding."""
        block = self.block
        found = [
            offspring(block.system, block.index, self.linear.context, life, entry) for life in self.lives
        ]
        numbers, states = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
        return np.asarray(states[block.inherited[entry]][:, numbers > 1e-13 * numbers.sum()])

    def real_newborns(self, entry: int, births: Array) -> tuple[Array, Array]:
        """States [newborn, state] with positive birth rates, which stand for an entry's part of births[life].

        The nodes of an inherited state will not do, for their rates have either sign.
        """
        own = self.entries == entry
        states = self.lives[int(np.argmax(own))].starts[self.linear.kernels.rows.states, 0][None]
        rates = births[own].sum(keepdims=True)
        if entry in self.grids:
            inherited, candidates = self.grids[entry].middle[None], self.newborn_states(entry).T
            if len(candidates) and rates[0] > 0:
                inherited, rates = self.grids[entry].positive_rule(births[own], candidates)
            states = np.repeat(states, len(rates), axis=0)
            states[:, self.block.inherited[entry]] = inherited
        return states, rates

    def roughness(self, entry: int) -> float:
        """An estimate of the relative error of interpolating between an entry's nodes."""
        values = np.array([life.sums for life, k in zip(self.lives, self.entries, strict=True) if k == entry])
        return self.grids[entry].roughness(values.T)


class Block:
    """Gives exact derivatives by the inputs and by the parameters whose indices are `by`.

    It keeps the nodes of inherited states from one call to the next, and moves them when they no longer fit.
    """

    def __init__(self, system: System, index: int, by: Sequence[int] = ()) -> None:
        self.system, self.index, self.by = system, index, tuple(by)
        self.population = system.definition.populations[index]
        self.lifecycle = system.once(resolving_lifecycles)[index]
        self.inherited = {k: inherited_states(b) for k, b in enumerate(self.population.births) if b.inherits}
        self._grids: dict[int, BirthGrid] = {}
        # For the row of each threshold, the parameters of `by` that move it.
        switches = zip(system.rows[index].modes, self.lifecycle.rates.stages.switches, strict=True)
        self._movers = {
            row: frozenset(symbols([switch.reading], "parameter")).intersection(by)
            for row, switch in (switches if by else ())
            if switch.kind in ("side", "counter")
        }

    def respond(self, context: Array, *, discount: float = 0.0, tolerance: float = 1e-12) -> Response:
        """The lives under the context's inputs and parameters, with all weighted by exp(-discount * age)."""
        if self.inherited and not self._grids:
            states = typical_birth_states(self.system, self.index, context)
            self._grids = {
                k: BirthGrid.around(states[k, own, None], self._orders(k)[0])
                for k, own in self.inherited.items()
            }
        try:
            for _ in range(300):
                response = self.respond_at(self._grids, context, discount=discount, tolerance=tolerance)
                better = {entry: self._better_grid(response, entry) for entry in self._grids}
                if all(better[entry] is grid for entry, grid in self._grids.items()):
                    return self._separated(response, discount, tolerance)
                self._grids = better
            raise NumericalError(
                f"{self.system.definition.origin}, populations.{self.population.name}: the inherited state "
                "at birth keeps drifting or spreading over the generations. Bound it with min or max."
            )
        except Exception:  # nodes that have strayed must not spoil the next call
            self._grids = {}
            raise

    def _separated(self, response: Response, discount: float, tolerance: float) -> Response:
        """The response with coinciding thresholds moved apart, so that each parameter gets its own jump."""
        tied: set[int] = set()
        for life in response.lives if any(self._movers.values()) else ():
            rows = list(self._movers)
            flips = life.starts[rows, 1:] != life.ends[rows]
            for flipped in flips.T[flips.sum(axis=0) > 1]:
                if len(movers := set(compress(self._movers.values(), flipped))) > 1:
                    tied.update(*movers)
        if not tied:
            return response
        context = response.linear.context.copy()
        for count, parameter in enumerate(sorted(tied), 1):
            # Far enough for two crossings, since thresholds within the hysteresis are crossed as one.
            context[self.system.parameters[parameter]] *= 1 + 50 * HYSTERESIS * count
        return self.respond_at(response.grids, context, discount=discount, tolerance=tolerance)

    def respond_at(
        self,
        grids: dict[int, BirthGrid],
        context: Array,
        *,
        discount: float = 0.0,
        tolerance: float = 1e-12,
        longest: float = math.inf,
        until: float = math.inf,
        left: float = 0.0,
    ) -> Response:
        """The same with given nodes, and the options of `Lifecycle.live`.

        A negative `left` makes the lives long enough for Ĝ(λ) and H(λ) at Re λ = left.
        """
        orders = tuple(grid.order for grid in grids.values())
        kernels = linearisation(self.system, self.index, self.by, orders)
        rows, births = kernels.rows, self.population.births
        newborn = kernels.newborn(context).reshape(len(births), len(rows.states), 1 + len(kernels.places))
        counts = [len(grids[k].to_nodes) if k in grids else 1 for k in range(len(births))]
        newborn = newborn[entries := np.repeat(np.arange(len(births)), counts)]
        for entry, grid in grids.items():
            newborn[np.flatnonzero(entries == entry)[:, None], self.inherited[entry], 0] = grid.nodes
        options = {"discount": discount + left, "tolerance": tolerance, "longest": longest, "until": until}
        at_birth = np.zeros((len(entries), kernels.size, newborn.shape[2]))
        at_birth[:, : len(rows.states), 1:] = newborn[:, :, 1:]
        lives = []
        for k, entry in enumerate(entries.tolist()):
            life = self.lifecycle.live(context, births[entry].newborn_class, newborn[k, :, 0], **options)
            at_birth[k, len(rows.states) :, 0] = life.starts[rows.numbers.start :, 0]
            lives.append(life)
        ranges = np.array([x for grid in grids.values() for x in (*grid.middle, *grid.radius)])
        linear = LinearLives(kernels, context, lives, at_birth, ranges, discount)
        return Response(self, linear, entries, grids)

    def _orders(self, entry: int) -> tuple[int, ...]:
        return ORDERS[min(len(self.inherited[entry]), len(ORDERS)) - 1]

    def _better_grid(self, response: Response, entry: int) -> BirthGrid:
        grid, orders = response.grids[entry], self._orders(entry)
        states = response.newborn_states(entry)
        if states.size and not grid.fits(tight := BirthGrid.around(states, orders[0])):
            return tight
        if grid.order < orders[-1] and response.roughness(entry) > _SMOOTH_ENOUGH:
            return grid._replace(order=orders[orders.index(grid.order) + 1])
        return grid
