"""Rates that become infinite as a sum runs out, such as the hazard h / N of a fixed catch h.

The sum reaches 0 in finite time, and no step can follow a rate to infinity. So steppers get such a term as
min(h / N, limit). The catch is then h until next to nothing is left, and from there on all that arrives.
Once nothing arrives either, the rest is removed, so that the stock is exactly 0 and cannot come back.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..model.definition import Definition, Population
from ..model.equations import for_each_class
from ..model.graph import ONE, ZERO, Node, apply, substitute, symbol, symbols, terms, total
from ..model.kernel import Kernel
from ..model.model import Problem
from ..model.system import System
from ..model.thresholds import poles
from .admission import living
from .defaults.scales import scales
from .life.stationary import with_felt
from .state import Members, State

_LEAST = 1e-100  # stands in for a divisor that is 0, or a little below it within a step
_GONE = 1e6  # a fall in the stock, between two looks at the limit, which shows that nothing arrives
_GUARD = 1e-6  # the most that is added to a divisor just to keep it from 0, as in h / (N + 1e-9)


class Depletion:
    """The model as steppers get it, and a watch on the terms that are limited in it."""

    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem = self._original = problem
        self.note: str | None = None
        self._fastest = self._wait = 0.0  # at the last look
        self._rtol, self._peaks = rtol, np.zeros(len(problem.system.inputs))
        found = problem.system.once(_divisions)
        self.terms = tuple((term, pole) for term, pole in found if _is_unbounded(problem, term, pole))
        if self.terms:
            self._time_scale = scales(problem.model).time_scale
            # About 1 / √rtol in a time scale, which balances what the limit leaves against the stiffness.
            self._limit = 10.0 ** math.ceil(-math.log10(math.sqrt(rtol) * self._time_scale))
            self.problem = problem.derive(problem.system.once(_LimitedSystems)[self.terms, self._limit])

    def inspect(self, state: State) -> tuple[float, State | None]:
        """When to look again and, if a stock is as good as gone, the state without what is left of it."""
        context, members, fastest = self._original.context(state.t, state.inputs), list(state.members), 0.0
        self._peaks = np.maximum(self._peaks, state.inputs)
        for index, rows in enumerate(self._original.system.rows):
            # The young of what remains at the limit would otherwise keep a trace of the stock alive for ever.
            own = self.problem.definition.populations[index].first_input
            is_trace = state.inputs[own] < self._rtol * self._peaks[own]
            kernel, tables = (
                self._kernels[index],
                [members[index].points.copy(), members[index].panels.copy()],
            )
            for table in tables:
                rates = kernel(context, with_felt(table, len(rows.felt))).reshape(
                    2, *table[rows.numbers].shape
                )
                rates = np.where(table[rows.numbers] > 0, rates, 0)
                fastest = max(fastest, np.nanmax(rates, initial=0))
                if is_trace and (rates[0] > self._limit).any():
                    members[index] = Members.empty(rows)
                    break
                doomed = rates[0] > _GONE * max(self._limit, self._fastest)
                if (doomed := doomed.any(axis=2, keepdims=True) if table.ndim == 3 else doomed).any():
                    table[rows.numbers] *= ~doomed
                    members[index] = living(rows, members[index]._replace(points=tables[0], panels=tables[1]))
        if fastest >= self._limit and self.note is None:
            sums = symbols([pole for _, pole in self.terms], "input")
            name = self.problem.definition.inputs[min(sums, key=lambda i: state.inputs[i])]
            self.note = (
                f"{name} ran out by t = {state.t:.5g}. A rate that divides by it is held to {self._limit:g}, "
                "so a little remains of whatever still arrives; a lower rtol leaves less."
            )
        # A stock lasts for about 1 / rate. At the limit it then falls by the factor _GONE in the least wait,
        # unless arrivals keep it up, and then there is no hurry.
        wait = max(1 / (fastest + 1 / self._time_scale), 1.1 * math.log(_GONE) / self._limit)
        if self._limit <= fastest < 2 * self._fastest:
            wait = min(2 * self._wait, self._time_scale)
        self._fastest, self._wait = fastest, wait
        unchanged = all(new is old for new, old in zip(members, state.members, strict=True))
        return state.t + wait, None if unchanged else replace(state, members=tuple(members))

    @cached_property
    def _kernels(self) -> list[Kernel]:
        """For each population, the terms without their limit: in each class's hazard, and then in its moves."""
        system, limited, kernels = self._original.system, {term for term, _ in self.terms}, []
        for rates, rows in zip(system.equations.populations, system.rows, strict=True):
            own, stages = rates.population, rates.stages
            hazard, *moves = (
                total(filter(limited.__contains__, terms(rate))) for rate in _rates_of_leaving(own)
            )
            sources = [move.source for move in own.transitions if not move.at_once]
            moving = total(symbol("class", c) * rate for c, rate in zip(sources, moves, strict=True))
            formulas = [*for_each_class(own, hazard), *for_each_class(own, moving)]
            kernels.append(system.kernel(stages.mix(stages.board.smooth(formulas)), rows.symbols))
        return kernels


def _rates_of_leaving(population: Population) -> list[Node]:
    return [population.mortality, *(move.formula for move in population.transitions if not move.at_once)]


def _divisions(system: System) -> list[tuple[Node, Node]]:
    """Each term of a hazard or a transition rate that divides by a formula of sums, and that formula."""
    first_sum = len(system.definition.environment)
    return [
        (term, pole)
        for population in system.definition.populations
        for rate in _rates_of_leaving(population)
        for term in terms(rate)
        for pole in poles(term, ["input"])
        if pole.kinds <= {"input", "parameter"} and symbols([pole], "input")[0] >= first_sum
    ]


def _is_unbounded(problem: Problem, term: Node, pole: Node) -> bool:
    """Whether the divisor vanishes with its populations, and the rest of the term does not, as it does in I / N."""
    read = set(symbols([pole], "input"))
    sums = [symbol("input", i) for p in problem.definition.populations if read & set(p.sums) for i in p.sums]
    term, pole = problem.fold([term, pole])
    empty, full = (substitute([pole], dict.fromkeys(sums, value))[0].value for value in (0, 1))
    rest = substitute(substitute([term], {pole: ONE}), dict.fromkeys(sums, ZERO))[0]
    return 0 <= empty <= _GUARD * full and rest is not ZERO and pole in poles(term, ["input"])


class _LimitedSystems(dict[tuple[tuple[tuple[Node, Node], ...], float], System]):
    """A system's variants by the terms that are limited and the limit, so that each is compiled once."""

    def __init__(self, system: System) -> None:
        self._definition = system.definition

    def __missing__(self, key: tuple[tuple[tuple[Node, Node], ...], float]) -> System:
        return self.setdefault(key, System(_with_limit(self._definition, *key)))


def _with_limit(definition: Definition, unbounded: Sequence[tuple[Node, Node]], limit: float) -> Definition:
    def held(term: Node) -> Node:
        changes: dict[Node, Node] = {}
        for pole in (pole for own, pole in unbounded if own is term):
            # A guard such as `if N > 0` must not switch the catch off for what rounding has left.
            guards = {apply("gt", pole, 0): ONE, apply("ge", 0, pole): ZERO, apply("eq", pole, 0): ZERO}
            changes |= {**guards, pole: -apply("cap", -pole, -_LEAST)}
        return apply("cap", substitute([term], changes)[0], limit) if changes else term

    def rate(formula: Node) -> Node:
        return total(map(held, terms(formula)))

    populations = [
        replace(
            population,
            mortality=rate(population.mortality),
            transitions=tuple(
                move if move.at_once else move._replace(formula=rate(move.formula))
                for move in population.transitions
            ),
        )
        for population in definition.populations
    ]
    return replace(definition, populations=tuple(populations))
