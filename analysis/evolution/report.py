"""What an evolutionary analysis found, in words."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np

from ..shared.result import Table, number
from .canonical import CanonicalPath
from .fitness import Fitness
from .invasion import Invasion
from .mutation import Mutation
from .residents import Resident
from .scan import Scan
from .strategies import Strategy, traits_of

_MEANINGS = {
    "stable": "approached, and no nearby mutant invades",
    "branching": "approached, and then selection is disruptive",
    "repeller": "selection leads away",
    "garden-of-eden": "no nearby mutant invades, but selection leads away",
    "neutral": "approached, and then nearby mutants do as well as the resident",
}
_EXTINCTIONS = {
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


def findings(mutation: Mutation, found: Scan | CanonicalPath) -> Iterator[str]:
    for traits, kind in found.extinctions:
        yield f"Selection drives {mutation.name} {_EXTINCTIONS[kind].format(mutation.place(traits))}."
    if isinstance(found, Scan):
        yield from _about_range(found, mutation.traits[0], mutation.name)
    elif not found.extinctions:
        end = mutation.place(found.visited[-1].traits)
        held = [name for name, at_limit in zip(mutation.traits, found.at_limit, strict=True) if at_limit]
        if found.is_stuck:
            yield f"The trajectory stops at {end}, since no resident was found beyond."
        elif not found.arrived:
            yield f"The trajectory has not come to rest by {end}."
        elif held:
            yield f"The trajectory ends at {end}, with {' and '.join(held)} at an end of its range."
    if mutation.elsewhere:
        yield f"The rates of {', '.join(mutation.elsewhere)} take the resident's value of the trait."


def _about_range(scan: Scan, trait: str, population: str) -> Iterator[str]:
    first, last = scan.samples[0], scan.samples[-1]
    narrow = 1e-3 * (scan.high - scan.low)
    breaks = [(left[-1], right[0]) for left, right in pairwise(scan.stretches)]
    gaps = [(scan.low, first.x), *((a.x, b.x) for a, b in breaks), (last.x, scan.high)]
    if spans := [f"between {start:.6g} and {end:.6g}" for start, end in gaps if end - start > narrow]:
        yield f"No resident {population} was found for {trait} {', or '.join(spans)}."
        if scan.residents.failure:
            yield f"A search for one failed: {scan.residents.failure}"
    for sample, limit, way, word in ((first, scan.low, -1, "down"), (last, scan.high, 1, "up")):
        if sample.x == limit and sample.sign == way:
            yield f"Selection pushes {trait} {word} to the end of its range, {limit:g}."
    for is_flat, group in groupby(scan.samples, lambda sample: not sample.sign):
        if is_flat and len(flat := list(group)) > 1:
            yield f"No selection can be detected for {trait} from {flat[0].x:.6g} to {flat[-1].x:.6g}."
    turns = [a.x for a, b in breaks if a.sign * b.sign < 0 and b.x - a.x <= narrow]
    for x in sorted([*scan.jumps, *turns]):
        yield f"At {trait} = {x:.6g} the resident changes abruptly, and selection reverses with it."


def warnings_about(fitness: Fitness, residents: Sequence[Resident], check: Invasion) -> Iterator[str]:
    mutation = fitness.mutation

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
    for lack, cause in fitness.failures.items():
        yield f"{lack}. {cause}"
    if check.agrees is False:
        yield "the simulated mutant does not grow as predicted, so do not rely on these results."
