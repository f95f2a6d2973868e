"""A model's formulas as panels that stand still need them, and which models have that form.

Each population lives on one variable x. Each felt sum is a(x) ∫ k(x, y) s(y) n(y) dy, where the kernel k is fixed
by the parameters, and a and s may depend on anything that the one or the other individual feels.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from ...model.definition import AGE, VALUE, Definition, Population
from ...model.equations import for_class, for_each_class
from ...model.graph import (
    ONE,
    ZERO,
    Node,
    Substitution,
    apply,
    select,
    substitute,
    symbol,
    symbols,
    total,
    walk,
)
from ...model.system import System

X, OTHER_X = symbol("state"), symbol("other state")
EXTENT = symbol("extent")  # the stretch of x for which a node stands
CHANGING = frozenset({"time", "input", "felt", "number", "other felt", "other class"})
_OWN, _OTHERS = {"state", "felt"}, {"other state", "other felt", "other class"}


class Obstacle(Exception):
    """Its text is what cannot be served, as a noun phrase."""


class Link(NamedTuple):
    """What one population adds to one of another's integrals ∫ k s n dy."""

    over: int
    kernel: Node  # k, in X and OTHER_X
    source: Node  # s n at a node, in the other's own symbols
    side: int  # 1 for `larger`, -1 for `smaller`, or 0


class Formulas(NamedTuple):
    """One population. `felt i` is here the i-th of its integrals ∫ k s n dy, and `number c` is at one node."""

    growth: Node
    change: tuple[Node, ...]  # of each class's number, growth aside
    sums: tuple[Node, ...]
    integrals: tuple[tuple[Link, ...], ...]
    # Each entry's value, by the index of its first part among the population's `feels`.
    feels: dict[int, Node]
    unsigned: tuple[Node, ...]  # the rates that may not be negative
    thresholds: tuple[Node, ...]  # formulas of x alone that change their value where a rate jumps or bends
    shaping: frozenset[int]  # the parameters that move the edges of its panels
    start: Node | None  # the number at a node at t = 0, of a field whose `initial` uses its felt sums


class Community(NamedTuple):
    populations: tuple[Formulas, ...]
    # The integrals, as (population, index), in groups of which each reads only earlier ones.
    stages: tuple[tuple[tuple[int, int], ...], ...]
    kernel_parameters: frozenset[int]


def is_community(definition: Definition) -> bool:
    """Whether panels are the first choice: there is a field, or the members of a set feel each other."""
    return any(p.change is not None or (p.member and p.feels) for p in definition.populations)


def is_on_panels(system: System) -> bool:
    """Whether panels are the first choice, and serve the model."""
    return is_community(system.definition) and not isinstance(system.once(community), str)


def community(system: System) -> Community | str:
    """The formulas, or else what in the model has no such form. Made by `System.once`."""
    try:
        return _community(system.definition)
    except Obstacle as error:
        return str(error)


def _community(definition: Definition) -> Community:
    populations = definition.populations
    for population in populations:
        _check(population)
    places = [AGE if not population.states else X for population in populations]
    split = [_split_feels(population, places, index) for index, population in enumerate(populations)]
    own_symbols = [
        Substitution({symbol("felt", i): node for i, node in enumerate(felt)} | {place: X})
        for (_, felt), place in zip(split, places, strict=True)
    ]
    sources: dict[tuple[int, Node], Node] = {}
    for link in (link for integrals, _ in split for links in integrals for link in links):
        if (link.over, link.source) not in sources:
            (source,) = own_symbols[link.over](_as_own(link.source))
            sources[link.over, link.source] = _summed(populations[link.over], source)
    integrals = [
        tuple(tuple(link._replace(source=sources[link.over, link.source]) for link in links) for links in own)
        for own, _ in split
    ]
    thresholds: list[dict[Node, None]] = [{} for _ in populations]
    for index, own in enumerate(integrals):
        for link in (link for links in own for link in links):
            for reading in readings([link.kernel]):
                if "state" not in reading.kinds:
                    thresholds[link.over][_as_own(reading)] = None
                elif "other state" not in reading.kinds:
                    thresholds[index][reading] = None
    for (over, _), source in sources.items():
        thresholds[over] |= dict.fromkeys(_fixed_thresholds([source]))
    found = tuple(map(_formulas, populations, own_symbols, integrals, thresholds))
    kernels = [link.kernel for own in integrals for links in own for link in links]
    return Community(found, _stages(found), frozenset(symbols(kernels, "parameter")))


def _check(population: Population) -> None:
    if len(population.states) > 1:
        raise Obstacle("individuals with several states")
    if population.states and population.max_age is not None:
        raise Obstacle("a greatest age beside a state")
    if any(move.at_once for move in population.transitions):
        raise Obstacle("a transition on a condition")
    if any(birth.age is not ZERO for birth in population.births) or any(
        state.kinds - {"parameter", "data"} for birth in population.births for state in birth.state
    ):
        raise Obstacle("a state at birth that varies")


def _formulas(
    population: Population,
    own: Substitution,
    integrals: tuple[tuple[Link, ...], ...],
    thresholds: dict[Node, None],
) -> Formulas:
    numbers = [symbol("number", c) for c in range(population.class_count)]
    if population.change is not None:
        change = substitute([EXTENT * population.change], {VALUE: numbers[0] / EXTENT})
    else:
        change = [-for_class(population, population.mortality, c) * n for c, n in enumerate(numbers)]
    for move in population.transitions:
        flow = for_class(population, move.formula, move.source) * numbers[move.source]
        change[move.source] -= flow
        change[move.target] += flow
    weights = [ONE, *population.integrals.values(), *(birth.fecundity for birth in population.births)]
    (growth,) = own(*population.growth) or [ONE]
    change, sums = own(*change), own(*(_summed(population, weight) for weight in weights))
    feels: dict[int, Node] = defaultdict(lambda: ZERO)
    firsts: dict[str, int] = {}
    for i, felt in enumerate(population.feels):
        feels[firsts.setdefault(felt.entry, i)] += own(symbol("felt", i))[0]
    rates = [population.mortality, *(birth.fecundity for birth in population.births)]
    rates += [move.formula for move in population.transitions]
    unsigned = own(*(x for rate in rates for x in for_each_class(population, rate)))
    thresholds |= dict.fromkeys(_fixed_thresholds([growth, *change, *sums]))
    ends = [population.max_age or ZERO, *(x for birth in population.births for x in birth.state)]
    ends += [x for density in population.initial.densities for x in density.over[0] if population.change]
    ends += [factor for factor in factors(growth) if not factor.kinds & CHANGING]
    shaping = frozenset(symbols([*thresholds, *ends], "parameter"))
    start = population.felt_start and own(EXTENT * population.felt_start)[0]
    return Formulas(
        growth,
        tuple(change),
        tuple(sums),
        integrals,
        dict(feels),
        tuple(unsigned),
        tuple(thresholds),
        shaping,
        start,
    )


def _summed(population: Population, weight: Node) -> Node:
    """A weight, summed over the individuals of all classes at a node."""
    return total(
        for_class(population, weight, c) * symbol("number", c) for c in range(population.class_count)
    )


def _split_feels(
    population: Population, places: Sequence[Node], index: int
) -> tuple[list[list[Link]], list[Node]]:
    """The population's integrals, and each felt sum in terms of them.

    The parts of an entry occur only added up, so the first of those that share a factor a stands for them all.
    """
    integrals: dict[tuple[str, Node], list[Link]] = {}
    felt_sums: list[Node] = []
    for felt in population.feels:
        other = OTHER_X if places[felt.over] is X else symbol("other age")
        weight, ranks = felt.weight, list[Node](felt.larger or [])
        if (places[index], other) != (X, OTHER_X):
            weight, *ranks = substitute([weight, *ranks], {places[index]: X, other: OTHER_X})
        if any(node.kinds & {"age", "other age"} for node in (weight, *ranks)):
            raise Obstacle("rates that depend on both age and a state")
        own, kernel, source = _separated(weight)
        is_first = (key := (felt.entry, own)) not in integrals
        side = 0 if not ranks else 1 if ranks[0] is X else -1
        integrals.setdefault(key, []).append(Link(felt.over, kernel, source, side))
        if is_first:
            (own,) = substitute([own], {symbol("felt", i): node for i, node in enumerate(felt_sums)})
        felt_sums.append(own * symbol("felt", len(integrals) - 1) if is_first else ZERO)
    return list(integrals.values()), felt_sums


def _separated(weight: Node) -> tuple[Node, Node, Node]:
    """a, k and s."""
    parts: tuple[list[Node], ...] = [], [], []
    for factor in factors(weight):
        if not factor.kinds & CHANGING:
            parts[1].append(factor)
        elif not factor.kinds & _OWN:
            parts[2].append(factor)
        elif not factor.kinds & _OTHERS:
            parts[0].append(factor)
        else:
            raise Obstacle(
                "a felt sum in which what changes is no factor for the one or the other individual"
            )
    own, kernel, source = (reduce(Node.__mul__, part, ONE) for part in parts)
    return own, kernel, source


def factors(node: Node) -> Iterator[Node]:
    """The factors of a product, as far as it takes to set apart what is fixed and what belongs to each."""
    pending = [node]
    while pending:
        node = pending.pop()
        is_mixed = node.kinds & _OWN and node.kinds & _OTHERS
        if not node.kinds & CHANGING:
            yield node
        elif node.op in ("mul", "neg"):
            pending += [*node.args, -ONE][:2]
        elif node.op == "div" and (is_mixed or not node.args[1].kinds & CHANGING):
            pending.append(node.args[0])
            yield from (1 / factor for factor in factors(node.args[1]))
        elif node.op == "select" and node.args[2].op == "const" and not abs(node.args[2].value) > 0:
            pending.append(node.args[1])
            yield select(node.args[0], 1, node.args[2])
        elif node.op == "select" and node.args[1].op == "const" and not abs(node.args[1].value) > 0:
            pending.append(node.args[2])
            yield select(node.args[0], node.args[1], 1)
        else:
            yield node


def _as_own(node: Node) -> Node:
    others = [leaf for leaf in walk([node]) if leaf.is_symbol and leaf.op.startswith("other ")]
    return substitute([node], {leaf: symbol(leaf.op.removeprefix("other "), leaf.index) for leaf in others})[
        0
    ]


def readings(formulas: Sequence[Node]) -> Iterator[Node]:
    """For each jump or bend that depends on a state, a formula that is constant on either side of it."""
    for node in walk(formulas):
        if node.kinds & {"state", "other state"}:
            if node.op in ("ge", "gt", "floor", "cell"):
                yield node
            elif node.op in ("min", "max", "abs"):
                yield apply("ge", *[*node.args, ZERO][:2])
            elif node.op == "mod":
                yield apply("floor", node.args[0] / node.args[1])


def _fixed_thresholds(formulas: Sequence[Node]) -> list[Node]:
    """A bend may move across the nodes, at a cost in accuracy. A jump may not: the Jacobian would miss it."""
    for node in walk(formulas):
        if node.op in ("age", "once"):
            raise Obstacle("rates that depend on both age and a state" if node is AGE else "once(...)")
        jumps = node.op in ("ge", "gt", "floor", "mod")
        if jumps and node.kinds & CHANGING and node.kinds & {"state", "felt", "number"}:
            raise Obstacle("a jump in a rate at a state that changes with time or the environment")
    return [reading for reading in readings(formulas) if not reading.kinds & CHANGING]


def _stages(populations: Sequence[Formulas]) -> tuple[tuple[tuple[int, int], ...], ...]:
    read = {
        link.source: symbols([link.source], "felt")
        for p in populations
        for own in p.integrals
        for link in own
    }
    needs = {
        (index, i): {(link.over, j) for link in links for j in read[link.source]}
        for index, population in enumerate(populations)
        for i, links in enumerate(population.integrals)
    }
    levels: dict[tuple[int, int], int] = {}
    try:
        for key in TopologicalSorter(needs).static_order():
            levels[key] = 1 + max((levels[needed] for needed in needs[key]), default=0)
    except CycleError:
        raise Obstacle("a felt sum that needs itself by way of the others") from None
    # Those that sum over the same populations fill one matrix.
    stages = defaultdict(list)
    for (index, i), level in sorted(levels.items()):
        stages[level, tuple(link.over for link in populations[index].integrals[i])].append((index, i))
    return tuple(tuple(stages[key]) for key in sorted(stages))
