"""Rates that become infinite as a sum runs out, such as the hazard h / N of a fixed catch h.

The sum reaches 0 in finite time, and no step can follow a rate to infinity. So steppers get such a term as
min(h / N, limit). The catch is then h until next to nothing is left, and from there on all that arrives.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model.definition import Array, Definition, Population
from ..model.graph import ONE, ZERO, Node, apply, substitute, symbol, symbols, terms, total
from ..model.model import Model, Problem
from ..model.system import System
from ..model.thresholds import poles
from .defaults.scales import scales
from .life.stationary import with_felt

_LEAST = 1e-100  # stands in for a divisor that is 0, or a little below it within a step
_GUARD = 1e-6  # the most that is added to a divisor just to keep it from 0, as in h / (N + 1e-9)


class Limited(NamedTuple):
    problem: Problem  # the model as steppers get it
    limit: float
    divisors: list[int]  # the sums that may run out


def limited(problem: Problem, rtol: float) -> Limited:
    """The limit is about 1 / √rtol in a life's time scale, which balances what it leaves against the stiffness."""
    unbounded = tuple(
        (term, p) for term, p in problem.system.once(_divisions) if _is_unbounded(problem, term, p)
    )
    if not unbounded:
        return Limited(problem, math.inf, [])
    limit = 10.0 ** math.ceil(-math.log10(math.sqrt(rtol) * scales(problem.model).time_scale))
    system = problem.system.once(_LimitedSystems)[unbounded, limit]
    return Limited(problem.derive(system), limit, symbols([pole for _, pole in unbounded], "input"))


def depletion_note(rates: Limited, model: Model, t: Array, inputs: Array) -> str | None:
    """What to tell if, with the inputs of one of these times, a typical individual's rate is at the limit."""
    if not rates.divisors:
        return None
    problem, probes = rates.problem, []
    for newborn in scales(model).newborns:
        own, rows = (
            problem.system.equations.populations[newborn.population],
            problem.system.rows[newborn.population],
        )
        leaving = [*(own.hazard + extra for extra in own.extra_hazard), *(flow.rate for flow in own.flows)]
        if newborn.life is not None:
            life = with_felt(newborn.life.nodes, len(rows.felt))
            probes.append((problem.system.kernel(leaving, rows.symbols), life))
    sums = inputs[:, rates.divisors]
    for slot in np.flatnonzero((sums < np.maximum.accumulate(sums)).any(axis=1)):
        context = problem.context(t[slot], inputs[slot])
        if any((kernel(context, life) >= rates.limit).any() for kernel, life in probes):
            return (
                f"{problem.definition.inputs[rates.divisors[sums[slot].argmin()]]} ran out by t = {t[slot]:g}. "
                f"A rate that divides by it is held to {rates.limit:g}, so a little remains of whatever "
                "still arrives; a lower rtol leaves less."
            )
    return None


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
