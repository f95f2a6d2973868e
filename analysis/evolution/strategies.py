"""Singular strategies, where the selection gradient g is 0, and their kinds (Geritz et al. 1998).

One is evolutionarily stable if d2s/dy2 < 0, and convergence stable if dg/dx < 0.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...model.definition import Array
from .fitness import Fitness, accuracy_at
from .residents import Resident


@dataclass(frozen=True)
class Strategy:
    """With several traits `value` has each by name, and the two derivatives are their largest eigenvalues."""

    value: float | Mapping[str, float]
    kind: str
    curvature: float  # of fitness in the mutant's trait: below 0, no nearby mutant invades
    convergence: float  # the slope of the selection gradient: below 0, selection leads here
    unbeatable: bool  # no mutant that was tried, anywhere in the range, invades
    attractor: str  # what the resident settles on
    unstable: bool  # its equilibrium is unstable
    values: Mapping[str, float]  # the resident's; means, if it is not at rest


def traits_of(strategy: Strategy) -> list[float]:
    return list(strategy.value.values()) if isinstance(strategy.value, Mapping) else [strategy.value]


def classify(fitness: Fitness, resident: Resident, covariance: Array) -> Strategy:
    residents, steps = fitness.residents, fitness.steps(resident)
    # Scaled so that the eigenvalues keep the units of one trait, and no trait's units outweigh another's.
    units = residents.span / residents.span[0]
    curvatures = np.linalg.eigvalsh(fitness.curvature(resident, steps) * np.outer(units, units))
    slopes = np.linalg.eigvals(covariance @ gradient_slopes(fitness, resident, steps)) / covariance[0, 0]
    curvature, convergence = float(curvatures.max()), float(slopes.real.max())
    noise = accuracy_at(resident).curvature * max(np.abs(curvatures).max(), np.abs(slopes).max())
    if convergence > noise:
        kind = "garden-of-eden" if curvature < -noise else "repeller"
    elif curvature > noise:
        kind = "branching"
    else:
        kind = "stable" if curvature < -noise and convergence < -noise else "neutral"
    named = fitness.mutation.named(resident.traits)
    return Strategy(
        value=named if len(named) > 1 else float(resident.traits[0]),
        kind=kind,
        curvature=curvature,
        convergence=convergence,
        unbeatable=curvature <= noise and not _is_invaded_from_afar(fitness, resident),
        attractor=resident.kind,
        unstable=resident.unstable,
        values=resident.values,
    )


def gradient_slopes(
    fitness: Fitness, resident: Resident, steps: Array, sides: tuple[int, int] = (1, -1)
) -> Array:
    """The derivatives of the selection gradient by the resident's traits, [gradient, trait]."""
    columns = []
    for k, step in enumerate(np.diag(steps)):
        ends = [(side and _shifted(fitness, resident, side * step)) or resident for side in sides]
        if ends[0] is ends[1]:
            ends[1] = _shifted(fitness, resident, -step) or resident
        width = ends[0].traits[k] - ends[1].traits[k]
        if not width:
            fitness.failures.setdefault(
                "a slope of the gradient is taken as 0", "No resident was found beside it."
            )
        columns.append(
            (fitness.gradient(ends[0]).value - fitness.gradient(ends[1]).value) / (width or np.inf)
        )
    return np.column_stack(columns)


def _shifted(fitness: Fitness, resident: Resident, step: Array) -> Resident | None:
    residents = fitness.residents
    traits = np.clip(resident.traits + step, residents.low, residents.high)
    found = residents.near(resident, traits) if (traits != resident.traits).any() else None
    return found if found is None or resident.attractor is None else residents.tested(found, resident)


def _is_invaded_from_afar(fitness: Fitness, resident: Resident) -> bool:
    residents, accuracy = fitness.residents, accuracy_at(resident)
    count = max(2, int(accuracy.mutants ** (1 / len(resident.traits))))
    mutants = np.array(list(product(*np.linspace(residents.low, residents.high, count).T)))
    rates = fitness.of(resident, mutants, accuracy=0.1)
    return bool((rates * fitness.interval(resident) > accuracy.growth).any())
