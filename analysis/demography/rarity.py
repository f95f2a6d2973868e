"""The rates of a population that is rare, which need not be those of one that is absent.

A fixed catch h is the hazard h / S, where S is the number of adults. It has no value at S = 0, and a guard
`if S > 0` gives it one that no living adult meets. So rates are taken in the limit as the own sums fall to 0.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from ...model.graph import ZERO, Node, substitute, symbol, walk
from ...model.model import Problem
from .lineage import own_formulas, substituted
from .parentage import RARE, derived

HUGE = RARE**-0.25  # only a division by a rare sum, or by a root of it, gives more


class Rarity(NamedTuple):
    problem: Problem  # with the population's rates replaced by their limits
    notes: list[str]
    is_finite: bool


def when_rare(problem: Problem, index: int, known: Mapping[Node, float]) -> Rarity:
    """`known` holds the inputs that stand still. The population is rare in those of its sums that are 0."""
    definition, population = problem.definition, problem.definition.populations[index]
    sums = {symbol("input", i): definition.inputs[i] for i in population.sums}
    rare = {own: RARE for own in sums if known.get(own) == 0}
    changes, notes = {}, []
    for key, formula in own_formulas(definition, index):
        if (limit := _limit(problem, formula, rare, known)) is formula:
            continue
        changes[formula] = limit
        absent, few = substitute(problem.fold([formula, limit]), known)
        name = next(sums[part] for part in walk([formula]) if part in rare)
        if _is_huge(few):
            cause = "a fixed catch takes the rare at once" if key == "mortality" else "it has no finite rates"
            note = (
                f"Its {key} grows without bound as {name} falls to 0: {cause}. So it has no R0 and no growth "
                f"rate here. Hold that sum with --at {name}=VALUE, or use --at equilibrium."
            )
            return Rarity(problem, [note], False)
        if few is not absent:
            notes.append(f"Its {key} is taken in the limit as {name} falls to 0.")
    if changes:
        populations = tuple(substituted(p, changes) if p is population else p for p in definition.populations)
        events = tuple(
            event._replace(
                effects=tuple(substituted(e, changes) if e.population == index else e for e in event.effects)
            )
            for event in definition.events
        )
        problem = derived(problem, replace(definition, populations=populations, events=events))
    return Rarity(problem, list(dict.fromkeys(notes)), True)


def _limit(problem: Problem, formula: Node, rare: Mapping[Node, float], known: Mapping[Node, float]) -> Node:
    """The formula as written if it has the form 0 / 0, as a sex ratio has: its guard then knows best."""
    parts = walk([formula])
    if not any(part in rare for part in parts):
        return formula
    absent = dict(zip(parts, substitute(problem.fold(parts), known), strict=True))
    few = dict(zip(parts, substitute(parts, rare), strict=True))
    vanishing = {part for part in parts if few[part] is not part and absent[part] is ZERO}
    poles, changes = set[Node](), {}
    for part in parts:
        if part.op == "div" and part.args[1] in vanishing:
            poles.add(part)
            changes[part.args[1]] = few[part.args[1]]
        elif poles.intersection(part.args):
            poles.add(part)
        is_tied = part.op in ("ge", "gt", "eq") and all(absent[side] is ZERO for side in part.args)
        if is_tied:
            changes[part] = few[part]
        is_ratio = (is_tied or part.op == "div") and vanishing.issuperset(part.args)
        if is_ratio or (part.op == "mul" and part in poles and vanishing.intersection(part.args)):
            return formula
    return substitute([formula], changes)[0]


def _is_huge(formula: Node) -> bool:
    """Whether it is so for some individuals. A `min` or a saturating ratio bounds what is in it."""
    huge = set[Node]()
    for part in walk([formula]):
        match part.op, part.args:
            case "const", _ if abs(part.value) > HUGE:
                huge.add(part)
            case "div", (a, b) if (a in huge and b not in huge) or (
                b.op == "const" and abs(b.value) < 1 / HUGE
            ):
                huge.add(part)
            case "add" | "sub" | "mul" | "neg" | "select", args if huge.intersection(args):
                huge.add(part)
            case "max", args if any(a in huge and a.op != "sub" and a.value >= 0 for a in args):
                huge.add(part)
    return formula in huge
