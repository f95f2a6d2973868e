"""One population's growth rate in an environment that changes, from a simulation of a rare lineage."""

import math
from dataclasses import replace

from ...base.errors import InputError, NumericalError
from ...model.definition import TIME, Birth, Definition
from ...model.graph import ZERO, apply, constant, symbol
from ...model.model import Problem
from ...simulate.defaults.newborns import Newborn
from ...simulate.defaults.scales import scales
from ...simulate.life.lifecycle import lifecycle
from ...simulate.life.stationary import PANEL_TOLERANCE, as_members
from ...simulate.state import Members
from .environment import Varying
from .lineage import Lineages, counting_interval, with_lineage
from .parentage import Parentage, derived
from .rarity import when_rare
from .vitals import TimeSeries, Vitals

_RTOL = 1e-8  # of the simulation
_TOLERANCE = 10 * _RTOL  # of the log growth over one interval, which takes several steps
_UNSETTLED = 1e-2  # a change in that growth which leaves no digit reproductive_value giving
_DOUBLINGS = 7


def in_varying(reading: Parentage, index: int, environment: Varying) -> tuple[Vitals, TimeSeries | None]:
    if index in reading.obstacles:
        return Vitals(notes=[f"It has no growth rate of its own: {reading.obstacles[index]}."]), None
    population = reading.problem.definition.populations[index]
    is_absent = environment.state.inputs[population.first_input] == 0
    known = {symbol("input", i): 0.0 for i in population.sums if is_absent}
    known |= {variable: value.value for variable, value in environment.held.items()}
    host, notes, is_finite = when_rare(environment.problem, index, known)
    if not is_finite:
        return Vitals(notes=notes), None
    interval = counting_interval(reading.problem, environment.period)
    lineage = _founded(reading.problem, index, environment._replace(problem=host), interval)
    estimates = lineage.estimates(interval)
    rate, error = float(next(estimates)[-1]), math.inf
    for _ in range(_DOUBLINGS):
        if rate == -math.inf or error * interval < _TOLERANCE:
            break
        before, rate = rate, float(next(estimates)[-1])
        error = abs(rate - before)
    if rate == -math.inf:
        notes.append("Nobody leaves offspring in this environment, so there is no growth rate.")
        return Vitals(notes=notes), None
    if not error * interval < _UNSETTLED:
        raise NumericalError(
            f"{host.definition.origin}: the growth rate of {population.name} does not settle; it was "
            f"{before:.3g} and then {rate:.3g}. Hold the environment with --at NAME=VALUE."
        )
    if error * interval >= _TOLERANCE:
        notes.append(f"The growth rate is good to about {error:.1g}.")
    if environment.period is not None:
        factor = math.exp(min(rate * environment.period, 700))
        notes.append(f"Over one period it is multiplied by {factor:.6g}.")
    if index in reading.immigrants:
        notes.append("Immigrants are left out.")
    series = TimeSeries(*lineage.numbers(2 * (environment.period or 2 * interval)))
    return Vitals(growth_rate=rate, notes=notes), series


def _founded(problem: Problem, index: int, environment: Varying, interval: float) -> Lineages:
    """A lineage with every kind of newborn, born at every time of the cycle at which that kind can be."""
    newborns = [newborn for newborn in scales(problem.model).newborns if newborn.population == index]
    if not newborns:
        raise InputError(
            f"{problem.definition.origin}, populations.{problem.definition.populations[index].name}: no "
            "newborn is known to start from. Give the population an initial cohort."
        )
    host, start = environment.problem, environment.state
    definition = with_lineage(host.definition, index, "rare", environment.held)
    repeats = [e.every for e in definition.events if e.every is not None and any(x.births for x in e.effects)]
    founded = start.t + max([interval, *problem.evaluate(repeats)]) if repeats else start.t
    founders = Members.empty(problem.system.rows[index])
    if definition.populations[index].births:
        founders = _of_every_age(problem, newborns, start.t, 4 * interval)
    definition = _with_founders(definition, newborns[0], founded)
    lineage = Lineages(derived(host, definition), start, [founders], rtol=_RTOL)
    lineage.simulation.advance(founded)
    return lineage


def _with_founders(definition: Definition, typical: Newborn, until: float) -> Definition:
    """Up to a time, each birth pulse gives the last population one newborn more.

    Their ages thus keep to the calendar, as `age == 3` needs at a later event.
    """
    is_early = apply("ge", until, TIME)

    def founder(birth: Birth) -> Birth:
        state = tuple(map(constant, typical.state)) if birth.inherits else birth.state
        return birth._replace(state=state, fecundity=ZERO, influx=is_early)

    events = []
    for event in definition.events:
        effects = [
            effect._replace(births=(*effect.births, *map(founder, effect.births)))
            if effect.population == len(definition.populations) - 1
            else effect
            for effect in event.effects
        ]
        events.append(event._replace(effects=tuple(effects)))
    return replace(definition, events=tuple(events))


def _of_every_age(problem: Problem, newborns: list[Newborn], t: float, oldest: float) -> Members:
    system, index = problem.system, newborns[0].population
    cycle = lifecycle(system, index)
    lives = [
        (-1 - k, 1.0, cycle.live(n.context, n.member_class, n.state, tolerance=PANEL_TOLERANCE, until=oldest))
        for k, n in enumerate(newborns)
    ]
    return as_members(system, index, problem.context(t, newborns[0].context[system.inputs]), lives)
