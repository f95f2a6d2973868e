"""What newborns at different places can expect. The nodes are chosen so that this is interpolated well."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from ...model.faults import first_fault, individual_checks, tame
from ...model.graph import symbol, total
from ...model.kernel import Kernel
from ...model.model import Problem
from ...model.system import System
from ..admission import admit, individuals
from ..life.lifecycle import Life, lifecycle, weighted
from ..life.stationary import with_felt
from ..state import Members
from .broods import MEAN_AGE, Brood, places

_POWERS = np.arange(3)[:, None]  # of the time since birth, which tell when something happens


def newborns_at(system: System, brood: Brood, context: Array, at: Array) -> Array:
    """The age and the states, [variable, ...], at places [axis, ...]."""
    kernel = system.kernel(brood.newborn, [MEAN_AGE, *places(brood.axes)])
    return kernel(context, np.concatenate([np.zeros((1, *at.shape[1:])), at]))


class Prospects:
    """Lives in the environment of one moment, discounted over some lifetimes so that all of them end."""

    def __init__(self, problem: Problem, brood: Brood, context: Array, lifetime: float, rtol: float) -> None:
        self.system, self.brood, self.context = problem.system, brood, context
        self._discount, self._tolerance = 1 / (3 * lifetime), max(rtol / 30, 1e-12)
        self._known: dict[bytes, Array] = {}

    @cached_property
    def _outputs(self) -> Kernel:
        return self.system.once(_output_kernels)[self.brood.population]

    def newborns(self, at: Array) -> Array:
        return newborns_at(self.system, self.brood, self.context, at)

    def __call__(self, at: Array) -> Array:
        """The lifetime outputs [output, place]."""
        newborns = self.newborns(at).T
        if new := {own.tobytes(): own for own in newborns if own.tobytes() not in self._known}:
            self._known.update(zip(new, self._expected(np.array(list(new.values()))), strict=True))
        return np.column_stack([self._known[own.tobytes()] for own in newborns])

    def offspring(self, at: Array) -> Array:
        """How many each can expect, by the births at a rate."""
        population = self.system.definition.populations[self.brood.population]
        pairs = zip(population.fecundities, population.births, strict=True)
        sums = [i - population.first_input for i, birth in pairs if birth.source is None]
        return np.asarray(self(at)[:: len(_POWERS)][sums].sum(axis=0))

    def are_possible(self, at: Array) -> bool:
        """Whether newborns at these places would have rates that make sense."""
        index, newborns = self.brood.population, self.newborns(at)
        rows = self.system.rows[index]
        numbers = np.zeros((len(rows.numbers), at.shape[1]))
        numbers[self.brood.birth.newborn_class] = 1
        born = Members.empty(rows)._replace(points=individuals(rows, newborns[0], newborns[1:], numbers))
        table = admit(self.system, index, self.context, born).points
        faults = self.system.once(_fault_kernels)[index](self.context, with_felt(table, len(rows.felt)))
        return not faults.any() and bool(np.isfinite(self(at)).all())

    def lives(self, newborns: Array) -> list[Life]:
        """Of newborns[newborn, variable]."""
        cycle, born = lifecycle(self.system, self.brood.population), self.brood.birth.newborn_class
        return cycle.lives(self.context, born, newborns, discount=self._discount, tolerance=self._tolerance)

    def gains(self, stored: Array) -> Array:
        """[sum, individual]: what the survivors in a table add to the population's sums."""
        index = self.brood.population
        rows, count = self.system.rows[index], len(self.system.definition.populations[index].sums)
        rates = self._outputs(self.context, with_felt(stored, len(rows.felt)))
        return np.asarray(rates[:count] * np.exp(stored[rows.log_survival]))

    def _expected(self, newborns: Array) -> Array:
        """[newborn, output] for newborns[newborn, variable]. It is NaN where no life can be followed."""
        rows = self.system.rows[self.brood.population]
        try:
            lives = self.lives(newborns)
        except (InputError, NumericalError):  # if the run meets that fault, it reports it
            if len(newborns) == 1:
                return np.full((1, self._outputs.size * len(_POWERS)), np.nan)
            return np.vstack([self._expected(own[None]) for own in newborns])
        nodes = np.concatenate([life.nodes for life in lives], axis=1).reshape(rows.stored, -1)
        ends = np.cumsum([0, *(life.nodes[0].size for life in lives)])
        since = nodes[0] - newborns[:, 0].repeat(np.diff(ends))
        weights = np.concatenate([life.weights for life in lives]).ravel() * since**_POWERS
        weights *= np.exp(nodes[rows.log_survival] - self._discount * since)
        rates = self._outputs(self.context, with_felt(nodes, len(rows.felt)))
        return np.array([(rates[:, a:b] @ weights[:, a:b].T).ravel() for a, b in pairwise(ends)])


def _output_kernels(system: System) -> list[Kernel]:
    """The sums; the states and stages, on which a season or an event may act; and the states of the offspring."""
    kernels = []
    for rates, rows in zip(system.equations.populations, system.rows, strict=True):
        by_class = list(rates.weights)
        by_class += [own for pulse in rates.pulses.values() for own in (pulse.survival, *pulse.fecundity)]
        for entry in rates.newborns:
            fecundity = rates.weights[entry.fecundity - rates.population.first_input]
            for states in zip(*entry.state, strict=True):
                by_class += [
                    tuple(b * x**k for b, x in zip(fecundity, states, strict=True)) for k in (1.0, 2.0)
                ]
        alive = total(symbol("number", c) for c in range(len(rows.numbers)))
        formulas = [*weighted(by_class), *(alive * x for x in rows.symbols[1 : rows.log_survival])]
        kernels.append(system.kernel(tame(formulas), rows.symbols))
    return kernels


def _fault_kernels(system: System) -> list[Kernel]:
    return [
        system.kernel([first_fault(individual_checks(system, index))], rows.symbols)
        for index, rows in enumerate(system.rows)
    ]
