"""Small changes to a state, and parts taken out of it."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from ...model.definition import Array
from ...model.graph import symbols
from ...model.model import Problem
from ...simulate.state import Members, State
from .forcing import effect_formulas


def perturbed(problem: Problem, state: State, size: float, seed: int = 0) -> State:
    """The state with every number and environment variable changed by a factor within 1 ± size.

    The factor differs between variables and classes, and varies with age, so that no symmetry keeps a mode
    from being excited. Whatever is absent stays so.
    """
    random = np.random.default_rng(seed)
    inputs, count = state.inputs.copy(), len(problem.definition.environment)
    inputs[:count] *= 1 + size * random.uniform(0.3, 1, count) * random.choice([-1, 1], count)
    members = []
    for rows, own in zip(problem.system.rows, state.members, strict=True):
        everybody = own.as_points(rows)
        numbers = np.abs(everybody[rows.numbers]).sum(axis=0)
        mean_age = float(numbers @ everybody[0] / numbers.sum()) if numbers.any() else 0.0
        levels = random.uniform(0.3, 1, (2, len(rows.numbers))) * random.choice([-1, 1])
        points, panels = own.points.copy(), own.panels.copy()
        for table in (points, panels):
            youth = np.exp(-table[0] / (mean_age or 1))
            for row, level, of_young in zip(rows.numbers, *levels, strict=True):
                table[row] *= 1 + size * (level - of_young * youth / 2)
        members.append(own._replace(points=points, panels=panels))
    return replace(state, inputs=inputs, members=tuple(members))


def multiplied(problem: Problem, state: State, factors: Mapping[str, float]) -> State:
    """The state with some populations and environment variables multiplied. A factor 0 removes one."""
    definition = problem.definition
    inputs: Array = state.inputs.copy()
    for i, variable in enumerate(definition.environment):
        inputs[i] *= factors.get(variable.name, 1)
    members = []
    for population, rows, own in zip(definition.populations, problem.system.rows, state.members, strict=True):
        factor = factors.get(population.name, 1)
        points, panels = own.points.copy(), own.panels.copy()
        points[rows.numbers] *= factor
        panels[rows.numbers] *= factor
        inputs[population.sums] *= factor
        members.append(own._replace(points=points, panels=panels) if factor else Members.empty(rows))
    return replace(state, inputs=inputs, members=tuple(members))


def without(problem: Problem, state: State, names: Collection[str]) -> State:
    return multiplied(problem, state, dict.fromkeys(names, 0.0)) if names else state


def at_time(state: State, t: float) -> State:
    """The same individuals at another time, and so with other times of birth."""
    members = tuple(
        own._replace(spans=own.spans + (own.lineage >= 0)[:, None] * (t - state.t)) for own in state.members
    )
    return replace(state, t=t, members=members)


def parts(problem: Problem) -> list[str]:
    """The names of the environment variables and the populations: all that can be multiplied or removed."""
    definition = problem.definition
    return [variable.name for variable in definition.environment] + [p.name for p in definition.populations]


def tallies(problem: Problem) -> list[str]:
    """The environment variables that act on nothing, not even themselves, such as a cumulative catch."""
    definition = problem.definition
    formulas = list(problem.dynamics)
    for event in definition.events:
        # A tally is raised by an event as `catch + ...`, which is no feedback either.
        for variable, formula in event.environment.items():
            raised = (
                formula.op == "add" and formula.args[0].op == "input" and formula.args[0].index == variable
            )
            formulas.append(formula.args[1] if raised else formula)
        formulas += effect_formulas(event)
    read = symbols(formulas, "input")
    return [variable.name for i, variable in enumerate(definition.environment) if i not in read]
