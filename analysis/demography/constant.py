"""One population's demography in a constant environment."""

import math
from dataclasses import replace

import numpy as np

from ...model.definition import Array
from ...model.graph import symbol
from ..equilibrium.block import Block
from .curves import cohorts_of, life_curves, with_stable_population
from .parentage import Parentage
from .renewal import Renewal
from .surroundings import Constant
from .vitals import Curves, Vitals, generation_times, is_stationary


def in_constant(reading: Parentage, index: int, environment: Constant) -> tuple[Vitals, Curves | None]:
    bound = reading.bound
    if not bound.definition.populations[index].births:
        return Vitals(notes=["It has no 'births' entry, so there is no newborn to follow."]), None
    context = bound.context(environment.t, environment.inputs)
    renewal = Renewal(Block(bound.system, index, range(len(bound.values))), context)
    renewal.check()
    has_parents = index not in reading.obstacles
    grows = has_parents and renewal.is_fertile
    mix = renewal.balanced.leading.mix if grows else _actual_mix(renewal)
    vitals = Vitals(notes=_notes(reading, index, renewal))
    if grows:
        vitals = _with_growth(vitals, renewal, environment, bound.model.parameters)
    if renewal.endless:
        return vitals, None
    vitals = _with_lifetime(vitals, renewal, mix, has_parents)
    cohorts = cohorts_of(renewal.first.response, mix)
    curves = life_curves(renewal, cohorts, has_parents)
    if grows and (full := with_stable_population(curves, renewal, cohorts)) is not None:
        return vitals, full
    if grows:
        vitals.notes.append("Births decline faster than the old die, so no distribution is stable.")
    return vitals, curves


def _notes(reading: Parentage, index: int, renewal: Renewal) -> list[str]:
    notes = []
    if index in reading.obstacles:
        notes.append(f"It has no R0 and no growth rate of its own: {reading.obstacles[index]}.")
    elif not renewal.is_fertile:
        notes.append("Nobody breeds in this environment, so there is no growth rate.")
    elif np.isnan(renewal.balanced.leading.worth).any():
        notes.append("Several kinds of newborn grow apart at one rate, which therefore has no derivatives.")
    if index in reading.immigrants and index not in reading.obstacles:
        notes.append("Immigrants are left out.")
    if renewal.endless:
        notes.append("A life has no end here, or a sum over it is infinite, so only a growth rate is given.")
    if renewal.block.inherited:
        notes.append("Its curves stand on a few typical newborns, so those over a state are somewhat rough.")
    if renewal.block.population.feels:
        notes.append("The sums under 'feels' are taken as 0.")
    return notes


def _actual_mix(renewal: Renewal) -> Array:
    """The kinds of newborn as the environment's own birth rates have them, or else evenly."""
    population, response = renewal.block.population, renewal.first.response
    entries = zip(population.fecundities, population.births, strict=True)
    rates = renewal.block.system.kernel([symbol("input", i) + b.influx for i, b in entries])(renewal.context)
    rates = rates if rates.sum() > 0 else np.ones(len(rates))
    return np.asarray((rates / rates.sum() / np.bincount(response.entries))[response.entries])


def _with_growth(
    vitals: Vitals, renewal: Renewal, environment: Constant, parameters: dict[str, float]
) -> Vitals:
    rate, age = renewal.growth_rate, renewal.balanced.mean_age()
    by_inputs, direct = np.split(renewal.balanced.slopes() / age, [len(environment.inputs)])
    moved = environment.shift.any(axis=1) & (by_inputs != 0)
    sensitivities = dict(
        zip(parameters, (direct + by_inputs[moved] @ environment.shift[moved] + 0.0).tolist(), strict=True)
    )
    stationary = is_stationary(rate, age)
    cohort_age = math.nan if renewal.endless else renewal.first.mean_age()
    return replace(
        vitals,
        growth_rate=rate,
        generation_times=generation_times(renewal.R0, rate, cohort_age, age),
        sensitivities=sensitivities,
        elasticities=None
        if stationary
        else {name: x * parameters[name] / rate + 0.0 for name, x in sensitivities.items()},
    )


def _with_lifetime(vitals: Vitals, renewal: Renewal, mix: Array, has_parents: bool) -> Vitals:
    response, population = renewal.first.response, renewal.block.population
    belongs = np.equal.outer(np.arange(len(population.births)), response.entries).astype(float)
    # An entry with an inherited state stands for its nodes in the mix that keeps R0 the dominant eigenvalue.
    weights = belongs * (renewal.first.leading.mix if renewal.is_fertile else 1)
    weights = np.where(weights.sum(axis=1, keepdims=True) > 1e-12, weights, belongs)
    spread = (weights / weights.sum(axis=1, keepdims=True)).T
    names = (population.name, *population.integrals)
    return replace(
        vitals,
        R0=renewal.R0 if has_parents else None,
        life_expectancy=float(response.feedback[0] @ mix),
        next_generation=belongs @ response.next_generation @ spread if has_parents else None,
        feedback=dict(zip(names, response.feedback @ spread, strict=False)),
    )
