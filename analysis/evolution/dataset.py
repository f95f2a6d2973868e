"""An evolutionary analysis as a Dataset, with the table of fitness behind the pairwise invasibility plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import PchipInterpolator

from ...base.progress import report
from ...model.definition import Array
from ...model.model import Model, Problem
from ...simulate.io.stamp import attributes, describe, label_of, stamp, units_of
from ...simulate.io.units import per
from .canonical import CanonicalPath, Trajectory, paths_of_one_trait
from .fitness import Fitness
from .invasion import Invasion
from .scan import Scan, Selection
from .strategies import Strategy, traits_of

_TASK = "Filling the pairwise invasibility plot"
_MUTANTS, _SIMULATED_MUTANTS, _TIMES = 41, 6, 201


def evolution_dataset(
    model: Model,
    found: Scan | CanonicalPath,
    covariance: Array,
    strategies: Sequence[Strategy],
    invasion: Invasion,
    notes: str,
) -> xr.Dataset:
    fitness = found.fitness
    definition, traits = Problem(model).definition, fitness.mutation.traits
    paths = paths_of_one_trait(found, float(covariance[0, 0])) if isinstance(found, Scan) else [found.path]
    rate = per("1", label_of(definition, "t").units)
    values = list(map(traits_of, strategies))

    def by_trait(dimension: str, rows: Sequence[Any], about: str) -> tuple[Any, ...]:
        return (dimension, "trait"), np.reshape(rows, (-1, len(traits))).astype(float), attributes(about)

    kinds = np.array([strategy.kind for strategy in strategies], dtype=str)
    ends = [extinction.traits for extinction in found.extinctions]
    parties = [list(invasion.resident.values()), list(invasion.mutant.values())]
    variables: dict[str, Any] = {
        "trait": ("trait", list(traits), attributes("name of the trait")),
        "limits": by_trait("end", [fitness.residents.low, fitness.residents.high], "range of the trait"),
        "strategy_value": by_trait("strategy", values, "singular strategy"),
        "strategy_kind": ("strategy", kinds, attributes("kind of strategy")),
        "extinction_value": by_trait("extinction", ends, "where selection ends in extinction"),
        "invasion_traits": by_trait("party", parties, "resident and mutant of the cross-check"),
        "invasion_predicted": (
            (),
            invasion.predicted,
            attributes("predicted growth rate of the mutant", rate),
        ),
        "invasion_measured": ((), invasion.measured, attributes("simulated growth rate of the mutant", rate)),
        **_trajectories(paths, len(traits)),
    }
    if isinstance(found, Scan):
        variables |= _invasibility(found, describe(definition, traits[0]), rate)
    attrs = {"population": fitness.mutation.name, **({"comment": notes} if notes else {})}
    return stamp(xr.Dataset(variables, attrs=attrs), "evolution", model)


def _trajectories(paths: Sequence[Trajectory], count: int) -> dict[str, Any]:
    """On common times. The few paths that start next to a repeller do not stretch those."""
    ends = [_time_of_arrival(path) for path in paths] or [1.0]
    times = np.linspace(0, min(max(ends), 4 * float(np.median(ends))) or 1.0, _TIMES)
    tracks = np.reshape(
        [[np.interp(times, path.times, x) for x in path.traits.T] for path in paths], (-1, count, _TIMES)
    )
    about = attributes("trait under the canonical equation")
    return {
        "evolutionary_time": ("evolutionary_time", times, attributes("evolutionary time")),
        "trajectory": (("start", "trait", "evolutionary_time"), tracks, about),
    }


def _time_of_arrival(path: Trajectory) -> float:
    # To within what a figure shows.
    away = np.abs(path.traits - path.traits[-1]) > 2e-3 * np.ptp(path.traits, axis=0)
    return float(path.times[min(len(path.times) - 1, 1 + np.flatnonzero(away.any(axis=1)).max(initial=0))])


def _invasibility(scan: Scan, trait: Mapping[str, str], rate: str) -> dict[str, Any]:
    samples, mutants = scan.samples, np.linspace(scan.low, scan.high, _MUTANTS)
    rows = []
    try:
        for sample in samples:
            rows.append(_fitness_of_all(scan.fitness, sample, mutants))
            report(_TASK, len(rows) / (len(samples) + 1))
    finally:
        report(_TASK, 1)

    def along(values: Sequence[Any], about: str, units: str = "") -> tuple[Any, ...]:
        return "resident", np.array(values), attributes(about, units)

    stretches = [np.int32(k) for k, stretch in enumerate(scan.stretches) for _ in stretch]
    unstable = [np.int8(sample.resident.unstable) for sample in samples]
    name = scan.fitness.mutation.name
    return {
        "resident": along([s.x for s in samples], f"resident {trait['long_name']}", units_of(trait)),
        "mutant": ("mutant", mutants, attributes(f"mutant {trait['long_name']}", units_of(trait))),
        "fitness": (
            ("resident", "mutant"),
            np.array(rows),
            attributes("growth rate of the rare mutant", rate),
        ),
        "gradient": along([s.gradient for s in samples], "selection gradient"),
        "number": along([scan.residents.number(s.resident) for s in samples], f"number of {name}"),
        "attractor": along([s.resident.kind for s in samples], "what the resident settles on"),
        "unstable": along(unstable, "whether its equilibrium is unstable"),
        "stretch": along(stretches, "stretch within which the resident changes smoothly"),
    }


def _fitness_of_all(fitness: Fitness, sample: Selection, mutants: Array) -> Array:
    if sample.resident.attractor is None:
        return fitness.of(sample.resident, mutants[:, None])
    # A few are simulated. Fitness over the distance from the resident is smooth, and is the gradient at 0.
    few = np.linspace(mutants[0], mutants[-1], _SIMULATED_MUTANTS)
    few = few[np.abs(few - sample.x) > 0.02 * np.ptp(few)]
    slopes = fitness.of(sample.resident, few[:, None], accuracy=0.1) / (few - sample.x)
    places, slopes = np.append(few, sample.x), np.append(slopes, sample.gradient)
    order = [i for i in np.argsort(places) if np.isfinite(slopes[i])]
    if len(order) < 2:
        return np.full(len(mutants), np.nan)
    # No further beyond the simulated ones than the gap that was left around the resident.
    known = np.abs(mutants - mutants.clip(places[order[0]], places[order[-1]])) <= 0.021 * np.ptp(mutants)
    return np.where(
        known, PchipInterpolator(places[order], slopes[order])(mutants) * (mutants - sample.x), np.nan
    )
