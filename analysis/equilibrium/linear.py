"""One population's lives, linearised: A, B, C and D of docs/equations.md.

    z' = A z + B y, and the outputs gain C z + D y.

z is the change in the states X and in the class numbers F. The latter is held relative to the survival that
all classes share, so that it does not underflow. The drivers y are the inputs, their rates of change (slopes)
and the chosen parameters, as far as the population feels them. The outputs are its sums, and then the Chebyshev
moments of each inherited state at birth.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ...base.arrays import Array, Complex, Indices
from ...base.jit import Packed
from ...model.calculus import gradients, jacobian
from ...model.crossing import FIRED
from ...model.definition import AGE
from ...model.graph import ZERO, Node, apply, select, substitute, symbol, symbols
from ...model.system import LOG_SURVIVAL, System
from ...numerics.work import spend
from ...simulate.life.collocation import COUNT
from ...simulate.life.lifecycle import Life, Lifecycle, class_change, weighted
from .heredity import inherited_states, moment_weights
from .jump import Crossings
from .transfer import Chain, condense, transfer, work_array

_AT_REST: Complex = np.zeros(1, dtype=np.complex128)
_NO_PATH: Complex = np.zeros((0, 2, 1, 1), dtype=np.complex128)


class Linearisation:
    """The kernels. `by` lists the parameters, and `orders` the number of nodes for each inherited state."""

    def __init__(self, system: System, index: int, by: tuple[int, ...], orders: tuple[int, ...]) -> None:
        self.system = system
        self.rates, self.rows = rates, rows = system.equations.populations[index], system.rows[index]
        states, numbers = ([rows.symbols[row] for row in part] for part in (rows.states, rows.numbers))
        moments, ranges = moment_weights(rates, orders)
        sums = weighted([*rates.weights, *moments])
        change = [*rates.growth, *rates.number_change()]
        newborn = [
            ZERO if k in inherited_states(birth) else x
            for birth, entry in zip(rates.population.births, rates.newborns, strict=True)
            for k, x in enumerate(entry.state[0])
        ]
        count, used = len(system.inputs), [*change, *sums, *rates.guards, *newborn]
        inputs, slopes = symbols(used, "input"), symbols(used, "slope")
        drivers = [
            symbol(kind, i)
            for kind, part in (("input", inputs), ("slope", slopes), ("parameter", by))
            for i in part
        ]
        # Each driver's place among all inputs, all slopes and the chosen parameters.
        self.places = np.array(
            [*inputs, *(count + i for i in slopes), *range(2 * count, 2 * count + len(by))], dtype=int
        )
        self.size, self.output_count = len(change), len(sums)

        variables = [*states, *numbers, *drivers]
        matrix = gradients(change, variables)  # [A B]
        # The shared hazard is in the survival, and so is left out of the derivative by the numbers.
        for row, by_class in zip(matrix[len(states) :], jacobian(class_change(rates), numbers), strict=True):
            row.update(enumerate(by_class, len(states)))
        survival = apply("exp", LOG_SURVIVAL)
        matrix += [{j: survival * x for j, x in row.items()} for row in gradients(sums, variables)]  # [C D]
        entries = {(i, j): x for i, row in enumerate(matrix) for j, x in row.items() if x is not ZERO}
        self.entries = np.array(list(entries), dtype=np.int64).reshape(-1, 2)  # those that `within` gives
        gradient = _fired_gradient(rates.guards, [AGE, *variables])
        table = (*rows.symbols, FIRED, *ranges)
        self.within = system.kernel(list(entries.values()), table)
        self.at_crossing = system.kernel([*change, *(survival * x for x in sums), *gradient], table)
        self.newborn = system.kernel(
            [y for x, row in zip(newborn, jacobian(newborn, drivers), strict=True) for y in (x, *row)]
        )


def _fired_gradient(guards: Sequence[Node], variables: Sequence[Node]) -> list[Node]:
    """The derivatives of h, for whichever threshold has been met."""
    chosen = [ZERO] * len(variables)
    for index, slopes in enumerate(jacobian(guards, variables)):
        chosen = [
            select(apply("eq", FIRED, index), new, old) for new, old in zip(slopes, chosen, strict=True)
        ]
    return chosen


def linearisation(system: System, index: int, by: tuple[int, ...], orders: tuple[int, ...]) -> Linearisation:
    made = system.once(_linearisations)
    if (index, by, orders) not in made:
        made[index, by, orders] = Linearisation(system, index, by, orders)
    return made[index, by, orders]


def _linearisations(system: System) -> dict[tuple[int, tuple[int, ...], tuple[int, ...]], Linearisation]:
    return {}


def resolving_lifecycles(system: System) -> list[Lifecycle]:
    """Lifecycles whose segments also resolve rates that are switched off, as by an absent predator."""
    cycles = []
    for index, (rates, rows) in enumerate(zip(system.equations.populations, system.rows, strict=True)):
        formulas = [*rates.growth, *rates.number_change(), *weighted(rates.weights)]
        variables = [rows.symbols[row] for row in (*rows.states, *rows.numbers)]
        variables += [symbol("input", i) for i in symbols(formulas, "input")]
        slopes = [slope for row in gradients(formulas, variables) for slope in row.values()]
        # Unequal numbers, so that flows in and out do not cancel.
        slopes = substitute(slopes, {rows.symbols[row]: 1 + 0.37 * row for row in rows.numbers})
        cycles.append(
            Lifecycle(system, index, [x for x in dict.fromkeys(slopes) if x.kinds & {"age", "state"}])
        )
    return cycles


class LinearLives:
    """Lives with their segments end to end. `at_birth` is z at age 0, [life, variable, column]."""

    def __init__(
        self,
        kernels: Linearisation,
        context: Array,
        lives: Sequence[Life],
        at_birth: Array,
        ranges: Array,
        discount: float,
    ) -> None:
        self.kernels, self.context, self.lives, self.at_birth = kernels, context, lives, at_birth
        self._ranges, self._discount = ranges, discount
        self.firsts = np.array([0, *accumulate(len(life.fired) for life in lives)])
        self.lengths = np.concatenate([life.lengths for life in lives])

    def table(self, stored: Array) -> Array:
        """A table that the kernels can read."""
        rows = self.kernels.rows
        table = np.zeros((len(rows.symbols) + 1 + len(self._ranges), *stored.shape[1:]))
        table[: rows.stored] = stored
        if len(self._ranges):
            table.T[..., len(rows.symbols) + 1 :] = self._ranges
        if self._discount:
            table[rows.log_survival] -= self._discount * stored[0]
        return table

    def coefficients(self, stored: Array) -> Array:
        """[A B] above [C D] for the individuals of a table."""
        kernels = self.kernels
        shape = kernels.size + kernels.output_count, kernels.size + len(kernels.places)
        matrix = np.zeros((*shape, *stored.shape[1:]))
        matrix[tuple(kernels.entries.T)] = kernels.within(self.context, self.table(stored))
        return matrix

    @cached_property
    def crossings(self) -> Crossings:
        kernels, count = self.kernels, len(self.lengths)
        table = self.table(np.concatenate(self._sides, axis=1))
        table[len(kernels.rows.symbols), :count] = np.concatenate([life.fired for life in self.lives])
        values, height = kernels.at_crossing(self.context, table), kernels.size + kernels.output_count
        before, after, slopes = values[:height, :count], values[:height, count:], values[height:, :count]
        after[~np.isfinite(after)] = 0  # the rates of the dead, on a pole of the hazard
        moves = np.concatenate([life.moves for life in self.lives])
        return Crossings(before, after, slopes[0], slopes[1:], moves, len(kernels.rows.states))

    @cached_property
    def jumps(self) -> tuple[Array, Array]:
        return self.crossings.delays(), self.crossings.gains()

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """The individuals just before and just after the end of each segment."""
        return (
            np.concatenate([life.ends for life in self.lives], axis=1),
            np.concatenate([life.starts[:, 1:] for life in self.lives], axis=1),
        )

    def stops_on_moving_threshold(self) -> bool:
        """Whether growth ends, without sliding, on a threshold that depends on an input."""
        kernels, crossings, (ends, beyond) = self.kernels, self.crossings, self._sides
        before, after = (np.abs(crossings.speed(rates)) for rates in (crossings.before, crossings.after))
        sliding = kernels.system.kernel([kernels.rates.stages.sliding], kernels.rows.symbols)
        # The speed drops to rounding. One that had all but faded before is an asymptote, and no stop.
        size = np.abs(crossings.gradient[: crossings.states] * ends[kernels.rows.states]).sum(axis=0)
        stops = (after < 1e-9 * before) & (before * ends[0] > 1e-5 * size)
        stops &= (sliding(self.context, self.table(beyond))[0] == 0) & beyond[kernels.rows.numbers].any(
            axis=0
        )
        by_inputs = crossings.gradient[kernels.size :][kernels.places < len(kernels.system.inputs)]
        return bool((stops & by_inputs.any(axis=0)).any())

    def _condense(self, pieces: int) -> Any:
        """A packed `Chain`. Each driver acts as `pieces` causes: 1 if it is constant, or else one at each node."""
        kernels, count, crossings = self.kernels, len(self.lengths), self.crossings
        size, outputs, drivers = kernels.size, kernels.output_count, len(kernels.places)
        chain: Any = Packed(
            Chain(
                self.firsts,
                self.lengths,
                self.at_birth,
                *self.jumps,
                crossings.moves,
                unforced=np.empty((count, size * (COUNT + 1), size)),
                forced=np.empty((count, size * (COUNT + 1), drivers, pieces)),
                readout=np.zeros((count, outputs, size, COUNT)),
                direct=np.zeros((len(self.lives), outputs, 1 + drivers)),
                work=work_array(size, outputs, 1 + drivers),
            )
        )
        table = self.table(np.concatenate([life.nodes for life in self.lives], axis=1))
        matrix = np.empty((size * COUNT, size * (COUNT + 1) + pieces * drivers))
        condense(chain, kernels.entries, kernels.within(self.context, table), matrix)
        return chain

    @cached_property
    def _for_waves(self) -> Any:
        return self._condense(COUNT)

    def steady(self) -> Array:
        """[output, life, column]: G(I) in column 0, and then its derivatives by the drivers."""
        shape = self.at_birth[:, 0].shape
        targets = np.arange(shape[0] * shape[1]).reshape(shape)
        result = np.zeros((1, 2, self.kernels.output_count, targets.size), dtype=np.complex128)
        transfer(self._condense(1), targets, np.ones(shape), _AT_REST, _NO_PATH, result)
        return np.asarray(result[0, 0].real).reshape(-1, *shape)

    def transfer(self, rates: Complex, targets: Indices, weights: Array, width: int) -> Complex:
        """[λ, 0 or 1, output, target]: sums of Ĝ(λ) and the lives' terms of H(λ), and their derivatives by λ."""
        # For each batch of λ, each variable of each column goes to a segment's points and then to the outputs.
        rows = self.at_birth[0].size * (COUNT + 1 + self.kernels.output_count)
        spend(-(-len(rates) // COUNT) * len(self.lengths) * rows)
        result = np.zeros((len(rates), 2, self.kernels.output_count, width), dtype=np.complex128)
        transfer(self._for_waves, targets, weights, rates.astype(np.complex128), _NO_PATH, result)
        return result

    def immediate(self) -> Array:
        """[life, output, driver]: the response to a change too quick to alter any individual."""
        delays, gains = (x[self.kernels.size :] for x in self.jumps)
        at_thresholds = [gains[:, a:b] @ delays[:, a:b].T for a, b in pairwise(self.firsts)]
        return np.asarray(self._for_waves.value.direct[:, :, 1:] + at_thresholds)

    def path(self, rate: complex) -> Complex:
        """z at the start and the end of each segment, [segment, 0 or 1, variable, column]."""
        path = np.zeros((len(self.lengths), 2, *self.at_birth.shape[1:]), dtype=np.complex128)
        nothing = np.zeros(self.at_birth[:, 0].shape)
        unused = np.zeros((1, 2, self.kernels.output_count, 1), dtype=np.complex128)
        transfer(self._for_waves, nothing.astype(np.int64), nothing, np.array([complex(rate)]), path, unused)
        return path
