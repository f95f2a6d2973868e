"""The result of `evolve`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ...model.definition import Array
from ...model.errors import InputError, suggest
from ...model.model import Model
from ..result import Result, Table, number
from .canonical import Journey, Path, paths_of_one_trait
from .fitness import Fitness
from .invasion import Invasion
from .landscape import Landscape, Loss
from .residents import Edge, Resident
from .strategies import MEANINGS, Strategy, classify

if TYPE_CHECKING:
    import xarray as xr

_LOSSES = {
    "fold": "over a fold at {}, where it collapses from a finite number to extinction",
    "fade": "to extinction at {}, where its number dwindles to 0",
    "other": "to about {}, beyond which it does not persist",
}


class Evolution(Result):
    """Has `strategies`, the cross-check `invasion`, and `warnings`; `fitness` and `gradient` give any value.

    `to_dataset()` adds the canonical trajectories and, for one trait, the pairwise invasibility plot.
    """

    def __init__(
        self,
        model: Model,
        fitness: Fitness,
        course: Landscape | Journey,
        covariance: Array,
        start: Resident,
        invasion: Invasion,
    ) -> None:
        self._model, self._fitness, self._course, self._covariance = model, fitness, course, covariance
        self._mutation, self._start = fitness.mutation, start
        self._losses: list[Loss]
        if isinstance(course, Landscape):
            self._known, singular = [sample.resident for sample in course.samples], course.singular
            self._losses = course.losses
        else:
            self._known, self._losses = course.visited, [course.loss] if course.loss else []
            singular = course.visited[-1:] if course.arrived and not course.pinned.any() else []
        self.strategies: list[Strategy] = [classify(fitness, resident, covariance) for resident in singular]
        self.invasion = invasion
        self.warnings = list(self._doubts())

    def fitness(
        self, mutant: float | Mapping[str, float], resident: float | Mapping[str, float] | None = None
    ) -> float:
        """A rare mutant's growth rate. The resident is by default the one of the cross-check."""
        found = self._resident(resident)
        return float(self._fitness.of(found, self._traits(mutant, found.traits)[None])[0])

    def gradient(self, resident: float | Mapping[str, float] | None = None) -> dict[str, float]:
        """The selection gradient: the slope of fitness in each of the mutant's traits."""
        return self._named(self._fitness.gradient(self._resident(resident)).value)

    def _named(self, traits: Array) -> dict[str, float]:
        return dict(zip(self._mutation.traits, traits.tolist(), strict=True))

    def _traits(self, given: float | Mapping[str, float], others: Array) -> Array:
        names = self._mutation.traits
        if not isinstance(given, Mapping) and len(names) > 1:
            raise InputError(f"there are several traits. Give them by name, as in {{{names[0]!r}: {given}}}.")
        named = given if isinstance(given, Mapping) else {names[0]: given}
        for name in named.keys() - names:
            raise InputError(f"{name!r} is no trait. {suggest(name, names)}")
        values = self._model.set(self._named(others) | dict(named)).parameters
        return np.array([values[name] for name in names])

    def _resident(self, given: float | Mapping[str, float] | None) -> Resident:
        residents = self._fitness.residents
        traits = self._start.traits if given is None else self._traits(given, self._start.traits)
        nearest = min(
            [self._start, *self._known],
            key=lambda r: float(np.abs((r.traits - traits) / residents.span).max()),
        )
        if np.array_equal(nearest.traits, traits):
            return nearest
        found = residents.reach(nearest, traits)
        if isinstance(found, Edge) or (tested := residents.tested(found, nearest)) is None:
            raise InputError(
                f"{self._mutation.origin}: no resident persists at {self._mutation.place(traits)}. Choose another."
            )
        return tested

    @cached_property
    def _own_gradient(self) -> dict[str, float]:
        return self.gradient()

    @cached_property
    def _paths(self) -> list[Path]:
        if isinstance(self._course, Journey):
            return [self._course.path]
        return paths_of_one_trait(self._course, float(self._covariance[0, 0]))

    @cached_property
    def _dataset(self) -> "xr.Dataset":
        from .dataset import evolution_dataset

        landscape = self._course if isinstance(self._course, Landscape) else None
        notes = " ".join([*self._findings(), *self.warnings])
        return evolution_dataset(
            self._model,
            self._fitness,
            landscape,
            self._paths,
            self.strategies,
            self._losses,
            self.invasion,
            notes,
        )

    def to_dataset(self) -> "xr.Dataset":
        return self._dataset.copy(deep=True)

    def _summary(self) -> Mapping[str, Any]:
        path = self._course.path if isinstance(self._course, Journey) else None
        return {
            "population": self._mutation.name,
            "strategies": [asdict(strategy) for strategy in self.strategies],
            "resident": self._named(self._start.traits),
            "gradient": self._own_gradient,
            "extinctions": [{"traits": self._named(loss.traits), "kind": loss.kind} for loss in self._losses],
            "trajectory": path
            and {"time": path.times, "traits": dict(zip(self._mutation.traits, path.traits.T, strict=True))},
            "invasion": asdict(self.invasion),
            "agrees": self.invasion.agrees,
            "notes": list(self._findings()),
            "warnings": self.warnings,
        }

    def _report(self) -> Sequence[str | Table]:
        mutation = self._mutation
        breeding = (
            "Fitness is the mean of its success as mother and as father."
            if mutation.is_sexual
            else "It breeds true."
        )
        parts: list[str | Table] = [
            self._model.title,
            f"A mutant of {mutation.name} differs in {', '.join(mutation.differs_in)}. {breeding}",
        ]
        rows = [[*_listed(s.value), s.values[mutation.name], s.kind, _meaning(s)] for s in self.strategies]
        parts.append(
            Table([*mutation.traits, mutation.name, "Strategy", ""], rows)
            if rows
            else "No singular strategy was found."
        )
        slopes = ", ".join(f"{number(slope)} in {name}" for name, slope in self._own_gradient.items())
        parts.append(f"At {mutation.place(self._start.traits)} the selection gradient is {slopes}.")
        return [
            *parts,
            *self._findings(),
            self._verdict(),
            *(f"Note: {warning}" for warning in self.warnings),
        ]

    def _verdict(self) -> str:
        check = self.invasion
        words = {True: "They agree", False: "They DISAGREE", None: "The run cannot tell whether they agree"}
        return (
            f"A mutant with {self._mutation.place(np.array(list(check.mutant.values())))} should grow there at the rate "
            f"{number(check.predicted)}, and in a simulation it grows at {number(check.measured)}. "
            f"{words[check.agrees]} (tolerance {number(check.tolerance, 1)})."
        )

    def _findings(self) -> Iterator[str]:
        mutation, course = self._mutation, self._course
        for loss in self._losses:
            yield f"Selection drives {mutation.name} {_LOSSES[loss.kind].format(mutation.place(loss.traits))}."
        if isinstance(course, Landscape):
            yield from _about_range(course, mutation.traits[0], mutation.name)
        elif course.arrived and course.pinned.any():
            held = ", ".join(
                name for name, pinned in zip(mutation.traits, course.pinned, strict=True) if pinned
            )
            yield f"The trajectory ends at {mutation.place(course.visited[-1].traits)}, with {held} at an end of its range."
        elif not course.arrived and course.loss is None:
            yield f"The trajectory has not come to rest by {mutation.place(course.visited[-1].traits)}."
        if mutation.elsewhere:
            yield f"The rates of {', '.join(mutation.elsewhere)} take the resident's value of the trait."

    def _doubts(self) -> Iterator[str]:
        def condition(resident: Resident) -> tuple[bool, str]:
            return resident.unstable, "" if resident.attractor is None else resident.kind

        for (unstable, kind), group in groupby(self._known, condition):
            first, *others = (self._mutation.place(resident.traits) for resident in group)
            where = f"from {first} to {others[-1]}" if others else f"at {first}"
            if unstable and not kind:
                yield f"the resident's equilibrium is unstable {where}. Fitness is taken there all the same, so it may mislead."
            elif unstable:
                yield f"the resident's equilibrium is unstable {where}. Fitness is the mutant's growth rate along a run ({kind})."
            elif kind == "undecided":
                yield f"the resident has not settled {where}, so fitness is a rough mean over a run."
        if self.invasion.agrees is False:
            yield "the simulated mutant does not grow as predicted, so do not rely on these results."


def _listed(value: float | Mapping[str, float]) -> list[float]:
    return list(value.values()) if isinstance(value, Mapping) else [value]


def _meaning(strategy: Strategy) -> str:
    if strategy.kind in ("branching", "repeller"):
        return MEANINGS[strategy.kind]
    return MEANINGS[strategy.kind] + (
        "; nor does a distant one" if strategy.unbeatable else "; a distant mutant does invade"
    ) * (strategy.kind != "neutral" or not strategy.unbeatable)


def _about_range(landscape: Landscape, trait: str, population: str) -> Iterator[str]:
    samples = landscape.samples
    gaps = [(a[-1].x, b[0].x) for a, b in zip(landscape.stretches, landscape.stretches[1:], strict=False)]
    for start, end in [(landscape.low, samples[0].x), *gaps, (samples[-1].x, landscape.high)]:
        if end - start > 1e-3 * (landscape.high - landscape.low):
            yield f"No resident {population} was found for {trait} between {start:.6g} and {end:.6g}."
    for sample, limit, way in ((samples[0], landscape.low, -1), (samples[-1], landscape.high, 1)):
        if sample.x == limit and sample.sign == way:
            yield f"Selection pushes {trait} {'up' if way > 0 else 'down'} to the end of its range, {limit:g}."
    for is_flat, group in groupby(samples, lambda sample: not sample.sign):
        if is_flat and len(flat := list(group)) > 2:
            yield f"No selection can be detected for {trait} from {flat[0].x:.6g} to {flat[-1].x:.6g}."
    turns = [
        a[-1].x
        for a, b in zip(landscape.stretches, landscape.stretches[1:], strict=False)
        if a[-1].sign * b[0].sign < 0 and b[0].x - a[-1].x <= 1e-3 * (landscape.high - landscape.low)
    ]
    for x in sorted([*landscape.jumps, *turns]):
        yield f"At {trait} = {x:.6g} the resident changes abruptly, and selection reverses without a singular strategy."
