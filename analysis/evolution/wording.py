"""What an evolutionary analysis found, in words."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ..shared.result import Table, number
from .canonical import Journey
from .invasion import Invasion
from .landscape import Landscape, Loss
from .mutation import Mutation
from .residents import Resident
from .strategies import Strategy, traits_of

_MEANINGS = {
    "stable": "approached, and no nearby mutant invades",
    "branching": "approached, and then selection is disruptive",
    "repeller": "selection leads away",
    "garden-of-eden": "no nearby mutant invades, but selection leads away",
    "neutral": "approached, and then nearby mutants do as well as the resident",
}
_LOSSES = {
    "fold": "over a fold at {}, where it collapses from a finite number to extinction",
    "fade": "to extinction at {}, where its number dwindles to 0",
    "other": "to about {}, beyond which it does not persist",
}
_VERDICTS = {True: "They agree", False: "They DISAGREE", None: "The run cannot tell whether they agree"}


def about_mutants(mutation: Mutation) -> str:
    sexual = "Its fitness is the mean of its success as mother and as father."
    breeding = sexual if mutation.is_sexual else "It breeds true."
    return f"A mutant of {mutation.name} differs in {', '.join(mutation.differs_in)}. {breeding}"


def strategy_table(mutation: Mutation, strategies: Sequence[Strategy]) -> Table | str:
    if not strategies:
        return "No singular strategy was found."
    rows = [
        [*traits_of(s), s.values[mutation.name], s.kind, "yes" if s.unbeatable else "no", _MEANINGS[s.kind]]
        for s in strategies
    ]
    return Table([*mutation.traits, mutation.name, "Strategy", "Unbeatable", ""], rows)


def verdict(mutation: Mutation, check: Invasion) -> str:
    mutant = mutation.place(np.array(list(check.mutant.values())))
    return (
        f"A mutant with {mutant} should grow there at the rate {number(check.predicted)}, and in a "
        f"simulation it grows at {number(check.measured)}. {_VERDICTS[check.agrees]} "
        f"(tolerance {number(check.tolerance, 1)})."
    )


def findings(mutation: Mutation, course: Landscape | Journey, losses: Sequence[Loss]) -> Iterator[str]:
    for loss in losses:
        yield f"Selection drives {mutation.name} {_LOSSES[loss.kind].format(mutation.place(loss.traits))}."
    if isinstance(course, Landscape):
        yield from _about_range(course, mutation.traits[0], mutation.name)
    elif not losses:
        end = mutation.place(course.visited[-1].traits)
        held = [name for name, pinned in zip(mutation.traits, course.pinned, strict=True) if pinned]
        if course.is_stuck:
            yield f"The trajectory stops at {end}, since no resident was found beyond."
        elif not course.arrived:
            yield f"The trajectory has not come to rest by {end}."
        elif held:
            yield f"The trajectory ends at {end}, with {' and '.join(held)} at an end of its range."
    if mutation.elsewhere:
        yield f"The rates of {', '.join(mutation.elsewhere)} take the resident's value of the trait."


def _about_range(landscape: Landscape, trait: str, population: str) -> Iterator[str]:
    first, last = landscape.samples[0], landscape.samples[-1]
    narrow = 1e-3 * (landscape.high - landscape.low)
    breaks = [(left[-1], right[0]) for left, right in pairwise(landscape.stretches)]
    gaps = [(landscape.low, first.x), *((a.x, b.x) for a, b in breaks), (last.x, landscape.high)]
    if spans := [f"between {start:.6g} and {end:.6g}" for start, end in gaps if end - start > narrow]:
        yield f"No resident {population} was found for {trait} {', or '.join(spans)}."
    for sample, limit, way, word in ((first, landscape.low, -1, "down"), (last, landscape.high, 1, "up")):
        if sample.x == limit and sample.sign == way:
            yield f"Selection pushes {trait} {word} to the end of its range, {limit:g}."
    for is_flat, group in groupby(landscape.samples, lambda sample: not sample.sign):
        if is_flat and len(flat := list(group)) > 1:
            yield f"No selection can be detected for {trait} from {flat[0].x:.6g} to {flat[-1].x:.6g}."
    turns = [a.x for a, b in breaks if a.sign * b.sign < 0 and b.x - a.x <= narrow]
    for x in sorted([*landscape.jumps, *turns]):
        yield f"At {trait} = {x:.6g} the resident changes abruptly, and selection reverses with it."


def doubts(mutation: Mutation, residents: Sequence[Resident], check: Invasion) -> Iterator[str]:
    def condition(resident: Resident) -> tuple[bool, str]:
        return resident.unstable, "" if resident.attractor is None else resident.kind

    for (unstable, kind), group in groupby(residents, condition):
        first, *others = (mutation.place(resident.traits) for resident in group)
        where = f"from {first} to {others[-1]}" if others else f"at {first}"
        if unstable:
            taken = f"along a run ({kind})" if kind else "there all the same, so it may mislead"
            yield f"the resident's equilibrium is unstable {where}. Fitness is taken {taken}."
        elif kind in ("undecided", "chaos"):
            yield f"the resident does not settle {where} ({kind}), so fitness is a rough mean over a run."
    if check.agrees is False:
        yield "the simulated mutant does not grow as predicted, so do not rely on these results."
