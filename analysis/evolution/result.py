"""The result of `evolve`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...base.errors import InputError, suggest
from ...model.definition import Array
from ...model.model import Model
from ..shared.result import Result, Table, number
from . import report
from .canonical import CanonicalPath
from .fitness import Fitness
from .invasion import Invasion
from .residents import BranchEnd, Resident
from .scan import Scan
from .strategies import Strategy, classify

if TYPE_CHECKING:
    import xarray as xr


class Evolution(Result):
    """Has `strategies`, the cross-check `invasion`, and `warnings`; `fitness` and `gradient` give any value.

    `to_dataset()` adds the canonical trajectories and, for one trait, the pairwise invasibility plot.
    """

    def __init__(
        self,
        model: Model,
        fitness: Fitness,
        found: Scan | CanonicalPath,
        covariance: Array,
        start: Resident,
        invasion: Invasion,
    ) -> None:
        self._model, self._fitness, self._found, self._covariance = model, fitness, found, covariance
        self._mutation, self._start = fitness.mutation, start
        self.strategies: list[Strategy] = [classify(fitness, x, covariance) for x in found.singular]
        self.invasion = invasion
        self.warnings = list(report.warnings_about(fitness, found.visited, invasion))
        self._findings = list(report.findings(self._mutation, found))

    def fitness(
        self, mutant: float | Mapping[str, float], resident: float | Mapping[str, float] | None = None
    ) -> float:
        """A rare mutant's growth rate. The resident is by default the one of the cross-check."""
        found = self._resident(resident)
        return float(self._fitness.of(found, self._traits(mutant, found.traits)[None])[0])

    def gradient(self, resident: float | Mapping[str, float] | None = None) -> dict[str, float]:
        """The selection gradient: the slope of fitness in each of the mutant's traits."""
        return self._mutation.named(self._fitness.gradient(self._resident(resident)).value)

    def _traits(self, given: float | Mapping[str, float], others: Array) -> Array:
        names = self._mutation.traits
        if not isinstance(given, Mapping) and len(names) > 1:
            raise InputError(f"there are several traits. Give them by name, as in {{{names[0]!r}: {given}}}.")
        named = given if isinstance(given, Mapping) else {names[0]: given}
        for name in named.keys() - names:
            raise InputError(f"{name!r} is no trait. {suggest(name, names)}")
        values = self._model.set(self._mutation.named(others) | dict(named)).parameters
        return np.array([values[name] for name in names])

    def _resident(self, given: float | Mapping[str, float] | None) -> Resident:
        residents = self._fitness.residents
        traits = self._start.traits if given is None else self._traits(given, self._start.traits)
        nearest = min(
            [self._start, *self._found.visited],
            key=lambda r: float(np.abs((r.traits - traits) / residents.span).max()),
        )
        if np.array_equal(nearest.traits, traits):
            return nearest
        found = residents.reach(nearest, traits)
        if isinstance(found, BranchEnd) or (tested := residents.tested(found, nearest)) is None:
            place = self._mutation.place(traits)
            raise InputError(f"{self._mutation.origin}: no resident persists at {place}. Choose another.")
        return tested

    @cached_property
    def _own_gradient(self) -> dict[str, float]:
        return self.gradient()

    @cached_property
    def _dataset(self) -> "xr.Dataset":
        from .dataset import evolution_dataset

        notes = " ".join([*self._findings, *self.warnings])
        return evolution_dataset(
            self._model, self._found, self._covariance, self.strategies, self.invasion, notes
        )

    def _contents(self) -> "xr.Dataset":
        return self._dataset.copy(deep=True)

    def _summary(self) -> Mapping[str, Any]:
        named = self._mutation.named
        path = self._found.path if isinstance(self._found, CanonicalPath) else None
        return {
            "population": self._mutation.name,
            "strategies": [asdict(strategy) for strategy in self.strategies],
            "resident": named(self._start.traits),
            "gradient": self._own_gradient,
            "extinctions": [{"traits": named(x), "kind": kind} for x, kind in self._found.extinctions],
            "trajectory": path
            and {"time": path.times, "traits": dict(zip(self._mutation.traits, path.traits.T, strict=True))},
            "invasion": asdict(self.invasion),
            "agrees": self.invasion.agrees,
            "notes": self._findings,
            "warnings": self.warnings,
        }

    def _report(self) -> Sequence[str | Table]:
        mutation = self._mutation
        slopes = ", ".join(f"{number(slope)} in {name}" for name, slope in self._own_gradient.items())
        return [
            self._model.title,
            report.about_mutants(mutation),
            report.strategy_table(mutation, self.strategies),
            *self._findings,
            f"At {mutation.place(self._start.traits)} the selection gradient is {slopes}. "
            + report.verdict(mutation, self.invasion),
            *(f"Note: {warning}" for warning in self.warnings),
        ]
