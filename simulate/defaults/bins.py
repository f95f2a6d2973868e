"""The fixed bins on which a run records its densities."""

import math
from collections.abc import Mapping
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError, suggest
from ...model.definition import Array
from ...model.model import Problem
from ..initial.build import pulsed_births
from ..state import State
from .newborns import contributions, spread_ends
from .scales import round_up, scales

BINS = 100
MAX_BINS = 100_000
_TAIL = 1e-4  # the share of any sum that may lie beyond the bins
_WIDE = 100  # the growth from birth from which bins grow geometrically

Bins = int | Mapping[str, ArrayLike]
Edges = list[list[Array]]  # [population][age, then each state]; empty if no densities are recorded


def choose_edges(problem: Problem, start: State, span: float, bins: Bins) -> Edges:
    """Edges for a run of some length. `bins` is their greatest number, or gives edges by name."""
    if not isinstance(bins, Mapping) and not (isinstance(bins, Integral) and 0 <= bins <= MAX_BINS):
        raise InputError(
            f"bins cannot be {bins!r:.40}. Give a number from 0 to {MAX_BINS:,}, or edges as in "
            f"{{'age': [0, 1, 5]}}."
        )
    given, count = (_checked(problem, bins), BINS) if isinstance(bins, Mapping) else ({}, int(bins))
    populations = problem.definition.populations if count else ()
    # The members of a set share their bins, so that their densities can be compared and added.
    reaches: dict[str, list[Array]] = {}
    if populations and (stand_in := scales(problem.model).stand_in) is not None:
        problem, start = Problem(stand_in), scales(stand_in).start
    for index, population in enumerate(populations):
        reaches.setdefault(population.family, []).append(_reach(problem, index, start, span))
    edges: Edges = []
    for population in populations:
        edges.append([])
        lows, highs = (extreme(reaches[population.family], axis=0) for extreme in (np.min, np.max))
        for name, low, (_, high, at_birth) in zip(
            ["age", *population.states], lows[:, 0], highs, strict=True
        ):
            own = given.get(f"{population.family}.{name}", given.get(name))
            if own is None and population.change is not None:  # a field's bins end with its range
                own = (np.geomspace if high > _WIDE * low > 0 else np.linspace)(low, high, count + 1)
            edges[-1].append(_spread(float(low), float(high), float(at_birth), count) if own is None else own)
    return edges


def padded(edges: Edges) -> Array | None:
    """The edges as a recorder holds them: shorter lists end in bins of no width."""
    if not edges:
        return None
    table = np.zeros((len(edges), max(map(len, edges)), max(len(e) for own in edges for e in own)))
    for population, own in enumerate(edges):
        for variable, values in enumerate(own):
            table[population, variable] = values[-1]
            table[population, variable, : len(values)] = values
    return table


def _checked(problem: Problem, bins: Mapping[str, ArrayLike]) -> dict[str, Array]:
    known = {
        key
        for population in problem.definition.populations
        for name in ("age", *population.states)
        for key in (name, f"{population.family}.{name}")
    }
    checked = {}
    for name, values in bins.items():
        if name not in known:
            raise InputError(f"bins: unknown state {name!r}. {suggest(str(name), known)}")
        try:
            edges = checked[name] = np.array(values, dtype=np.float64)
        except (TypeError, ValueError):
            edges = np.zeros(0)
        if edges.ndim != 1 or len(edges) < 2 or not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
            raise InputError(f"bins: these are no edges for {name!r}. Give two or more ascending numbers.")
    return checked


def _reach(problem: Problem, index: int, start: State, span: float) -> Array:
    """The lowest, the highest and the highest first value of age and each state, [variable, 3].

    They come from the lives of newborns and from the first individuals.
    """
    system, rows, population = (
        problem.system,
        problem.system.rows[index],
        problem.definition.populations[index],
    )
    if population.change is not None:
        low, high = problem.evaluate(population.initial.densities[0].over[0][1:])
        return np.array([[0, span, 0], [low, high, low]])
    if index in (ranges := scales(problem.model).ranges):
        low, high = ranges[index]
        present = start.members[index].as_points(rows)[rows.states.stop - 1]
        own = [present.min(initial=low), present.max(initial=high), low]
        return np.array([[0, span, 0], own][-rows.states.stop :])
    variables = slice(rows.states.stop)
    members = start.members[index].as_points(rows)
    seen = [_bulk(members[variables], members[rows.numbers].sum(axis=0))]
    oldest, endless = 0.0, False
    newborns = [newborn for newborn in scales(problem.model).newborns if newborn.population == index]
    # An endless life is cut at the others' oldest age.
    newborns.sort(key=lambda newborn: newborn.life is None)
    mortal = any(newborn.life is not None for newborn in newborns)
    for newborn in (*newborns, *spread_ends(problem, newborns)):
        life = newborn.life or newborn.live(system, until=min(span, oldest or span) if mortal else span)
        seen.append(np.array([0, *newborn.state])[:, None])
        if life is not None:
            shares = np.cumsum(np.abs(contributions(system, newborn, life)), axis=1)
            count = (shares < (1 - _TAIL) * shares[:, -1:]).sum(axis=1).max() + 1
            path = life.nodes[variables].reshape(rows.states.stop, -1)[:, :count]
            if not life.faded and count > 0.9 * shares.shape[1]:
                path = np.hstack([life.nodes[variables].reshape(len(path), -1), life.ends[variables, -1:]])
            seen.append(_between_resets(problem, index, path))
            oldest, endless = max(oldest, float(seen[-1][0].max())), not mortal
    if endless:
        seen.append(np.vstack([seen[0][:1] + span, seen[0][1:]]))
    values = np.hstack(seen)
    values = values[:, np.isfinite(values).all(axis=0)]
    if not values.size:
        return np.tile([0.0, span, 0.0], (rows.states.stop, 1))
    if newborns and (
        problem.definition.populations[index].births or pulsed_births(problem.definition, index)
    ):
        first = np.max([[0, *newborn.state] for newborn in newborns], axis=0)
    else:
        first = np.average(members[variables], axis=1, weights=members[rows.numbers].sum(axis=0))
    return np.column_stack([values.min(axis=1), values.max(axis=1), first])


def _between_resets(problem: Problem, index: int, path: Array) -> Array:
    """A life's path [variable, point]. A state that a repeating event resets has one interval's gain."""
    path = path.copy()
    for event in problem.definition.events:
        for effect in event.effects:
            for state, after in enumerate(effect.state):
                if effect.population == index and event.every is not None and "state" not in after.kinds:
                    row, every = path[1 + state], problem.evaluate([event.every])[0]
                    row -= np.interp(path[0] - every, path[0], row) - row[0]
    return path


def _bulk(values: Array, numbers: Array) -> Array:
    """Each row's lowest and highest value, [row, 2], but for a tail that is small in number and in size."""
    if values.shape[1] <= 2:
        return values
    ends = []
    for row in values:
        order = np.argsort(row)
        by_number, by_size = np.cumsum(numbers[order]), np.cumsum((numbers * np.abs(row) ** 3)[order])
        last = max(np.searchsorted(shares, (1 - _TAIL) * shares[-1]) for shares in (by_number, by_size))
        ends.append(
            row[order[[np.searchsorted(by_number, _TAIL**2 * by_number[-1]), min(last, len(row) - 1)]]]
        )
    return np.array(ends)


def _spread(low: float, high: float, at_birth: float, count: int) -> Array:
    """At most `count` bins that cover a range: even with round edges or, where growth is vast, geometric."""
    if low > 0 and high > _WIDE * at_birth:
        return np.geomspace(max(low, at_birth / _WIDE), round_up(0.99 * high), count + 1)
    if 0 < low < high / 3:  # room to starve
        low = 0.0
    if high - low <= 1e-9 * abs(high):
        low, high = min(0.0, 2 * low), max(0.0, 2 * high) if high else 1.0
    if count < 10:
        return np.linspace(low, high, count + 1)
    width = round_up((high - low) / count)
    for _ in range(2):
        first, last = math.floor(low / width + 1e-9), math.ceil(high / width - 1e-9)
        if last - first <= count:
            break
        width = round_up(1.01 * width)
    return multiples(width, first, last)


def multiples(width: float, first: int, last: int) -> Array:
    """The multiples of a width, each the nearest to its decimal value: 0.3 and not 0.30000000000000004."""
    counts = np.arange(first, last + 1, dtype=np.float64)
    for power in range(16):
        if (whole := round(width * 10**power)) and whole / 10**power == width:
            return counts * float(whole) / 10.0**power
    return counts * width
