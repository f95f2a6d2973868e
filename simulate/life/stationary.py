"""The population that constant birth rates leave behind in a constant environment."""

from collections.abc import Sequence

import numpy as np

from ...model.definition import Array
from ...model.graph import substitute, symbol
from ...model.system import System
from ..state import Members
from .lifecycle import Life, lifecycle, weighted

# Steppers cut panels and so read them between their nodes, which takes shorter segments than a sum does.
PANEL_TOLERANCE = 1e-15


def stationary(system: System, index: int, context: Array, birth_rates: Sequence[float] | Array) -> Members:
    """The members of a population at the context's time, given the rate of each `births` entry."""
    lives = newborn_lives(system, index, context, tolerance=PANEL_TOLERANCE)
    return as_members(system, index, context, list(zip(range(len(lives)), birth_rates, lives, strict=True)))


def newborn_lives(
    system: System, index: int, context: Array, *, tolerance: float = 1e-12, until: float = np.inf
) -> list[Life]:
    """A life for each `births` entry. An inherited state at birth is that of a typical newborn."""
    cycle, entries = lifecycle(system, index), system.equations.populations[index].newborns
    return [
        cycle.live(context, entry.newborn_class, state, tolerance=tolerance, until=until)
        for entry, state in zip(entries, typical_birth_states(system, index, context), strict=True)
    ]


def typical_birth_states(system: System, index: int, context: Array) -> Array:
    """The states at birth, [entry, state]. Inherited ones are the mean after some generations."""
    rates, rows = system.equations.populations[index], system.rows[index]
    formulas = [x for entry in rates.newborns for x in entry.state[entry.newborn_class]]
    parent = np.zeros(len(rows.symbols))
    parent[1 : rows.states.stop] = _founder(system, index, context)
    parent[: rows.stored] = system.kernel(rows.after(rates.enter), rows.symbols)(context, parent)
    states = system.kernel(formulas, rows.symbols)(context, parent).reshape(
        len(rates.newborns), len(rows.states)
    )
    heirs = [k for k, birth in enumerate(rates.population.births) if birth.inherits]
    cycle = lifecycle(system, index)
    for _ in range(8 if heirs else 0):
        lives = [
            cycle.live(context, entry.newborn_class, state, tolerance=1e-6)
            for entry, state in zip(rates.newborns, states, strict=True)
        ]
        for k in heirs:
            found = [offspring(system, index, context, life, k) for life in lives]
            number, born = (np.concatenate(part, axis=-1) for part in zip(*found, strict=True))
            if number.sum() > 0:
                states[k] = born @ number / number.sum()
    return states


def _founder(system: System, index: int, context: Array) -> Array:
    """The states of a first parent: one from the initial population, or else 1."""
    population = system.definition.populations[index]
    if population.initial.cohorts:
        return system.kernel(population.initial.cohorts[0].state)(context)
    for density in population.initial.densities:
        middle = {variable: (low + high) / 2 for variable, low, high in density.over}
        formulas = substitute(density.state, middle)
        if all(formula.kinds <= {"parameter", "input", "data"} for formula in formulas):
            return system.kernel(formulas)(context)
    return np.ones(len(population.states))


def offspring(system: System, index: int, context: Array, life: Life, entry: int) -> tuple[Array, Array]:
    """What a life gives to one `births` entry, as point masses: numbers, and states [state, point]."""
    rates, rows = system.equations.populations[index], system.rows[index]
    newborns = rates.newborns[entry]
    fecundity = rates.weights[newborns.fecundity - rates.population.first_input]
    formulas = [
        x for c, rate in enumerate(fecundity) for x in (rate * symbol("number", c), *newborns.state[c])
    ]
    values = system.kernel(formulas, rows.symbols)(context, with_felt(life.nodes, len(rows.felt)))
    values = values.reshape(len(fecundity), 1 + len(rows.states), -1)
    number = values[:, 0] * (life.weights * np.exp(life.nodes[rows.log_survival])).ravel()
    born = number > 0
    return number[born], values[:, 1:].transpose(1, 0, 2)[:, born]


def with_felt(table: Array, count: int) -> Array:
    return np.concatenate([table, np.zeros((count, *table.shape[1:]))])


def as_members(
    system: System, index: int, context: Array, lives: Sequence[tuple[int, float, Life]]
) -> Members:
    """The panels left by lives, each given with its lineage and its birth rate. The oldest come first."""
    rates, rows = system.equations.populations[index], system.rows[index]
    sizes = system.kernel([abs(x) for x in weighted(rates.weights)], rows.symbols)
    parts = [Members.empty(rows)]
    for lineage, rate, life in lives:
        if rate == 0 or not len(life.fired):
            continue
        weights = life.weights * np.exp(life.nodes[rows.log_survival])
        shares = (sizes(context, with_felt(life.nodes, len(rows.felt))) * weights).sum(axis=2)
        remaining = np.cumsum(shares[:, ::-1], axis=1)[:, ::-1]
        # The tail and the slivers that are lost in rounding make no panels.
        counts = (remaining > 1e-14 * remaining[:, :1]).any(axis=0) & (life.lengths > 1e-11 * life.ends[0])
        kept = np.flatnonzero(counts & (life.lengths > 1e-13 * life.sums[0]))[::-1]
        panels = life.nodes[:, kept, ::-1].copy()  # u runs with the time of birth, and so against age
        panels[rows.numbers] = np.maximum(panels[rows.numbers], 0) * rate * life.lengths[kept, None]
        spans = context[0] - np.column_stack([life.ends[0, kept], life.starts[0, kept]])
        parts.append(Members(parts[0].points, panels, np.full(len(kept), lineage, dtype=np.int64), spans))
    return Members(
        parts[0].points,
        np.concatenate([part.panels for part in parts], axis=1),
        np.concatenate([part.lineage for part in parts]),
        np.concatenate([part.spans for part in parts]),
    )
