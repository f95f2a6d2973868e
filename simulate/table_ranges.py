"""Tables that hold their end values, and that a run has read only beyond one end."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..model.definition import AGE, INDIVIDUAL, TIME, Array, Definition
from ..model.graph import Node, symbol, walk
from ..model.model import Problem
from .state import State


def never_entered(problem: Problem, t: Array, inputs: Array, states: Sequence[State]) -> Iterator[str]:
    """A message for each. Such a table acts as a constant, which mostly means a wrong origin or unit.

    Its arguments are taken at the saved times `t` or, where they are an individual's own, in the `states`.
    """
    for key, start, low, high in problem.definition.held:
        found = [
            _at_times(problem, argument, t, inputs)
            if not argument.kinds & INDIVIDUAL
            else np.concatenate([_of_individuals(problem, argument, population, state) for state in states])
            for population, argument in _arguments(problem.definition, start)
        ]
        values = np.concatenate([[], *found])
        if len(values) and (values.max() < low or values.min() > high):
            remedy = "Check its units and, if it holds dates, its 'origin'."
            yield (
                f"{problem.definition.origin}, {key}: the table covers {low:.10g} to {high:.10g}, but the run "
                f"reads it from {values.min():.6g} to {values.max():.6g}, where it is constant. {remedy}"
            )


def _arguments(definition: Definition, start: int) -> list[tuple[int, Node]]:
    """Of each use of a table, with the population in whose formulas it stands."""
    shared = [*(variable.change for variable in definition.environment), *definition.outputs.values()]
    owned = [(0, shared)]
    for index, p in enumerate(definition.populations):
        rates = [*p.growth, p.mortality, *p.integrals.values(), *(move.formula for move in p.transitions)]
        rates += [felt.weight for felt in p.feels]
        owned.append((index, rates + [x for b in p.births for x in (*b.state, b.fecundity, b.influx)]))
    for event in definition.events:
        shared += event.environment.values()
        for effect in event.effects:
            births = [x for b in effect.births for x in (*b.state, b.fecundity, b.influx)]
            owned.append((effect.population, [*effect.fates, *births]))
    uses = [
        (population, node.args[0])
        for population, formulas in owned
        for node in walk(formulas)
        if node.op == "cell" and node.args[1].value == start
    ]
    # Nothing is said of a table whose argument depends on more than age and state, such as on neighbours.
    plain = {"time", "parameter", "input", "data", "age", "state"}
    return uses if all(argument.kinds <= plain for _, argument in uses) else []


def _at_times(problem: Problem, argument: Node, t: Array, inputs: Array) -> Array:
    symbols = [TIME, *(symbol("input", i) for i in range(inputs.shape[1]))]
    table = np.ascontiguousarray(np.vstack([t, inputs.T]))
    return np.asarray(problem.system.kernel([argument], symbols)(problem.context(), table)[0])


def _of_individuals(problem: Problem, argument: Node, population: int, state: State) -> Array:
    """NaN if those who entered the table may be gone: nobody is left, or events replace them."""
    rows = problem.system.rows[population]
    table = np.ascontiguousarray(state.members[population].as_points(rows)[: rows.states.stop])
    effects = (effect for event in problem.definition.events for effect in event.effects)
    if not table.size or any(effect.population == population for effect in effects):
        return np.full(1 if state.t else 0, np.nan)  # an empty start hides nobody
    kernel = problem.system.kernel([argument], [AGE, *rows.symbols[1 : rows.states.stop]])
    return np.asarray(kernel(problem.context(state.t, state.inputs), table)[0])
