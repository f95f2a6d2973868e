"""One population's growth rate in an environment that changes, from a simulation of a rare lineage."""

import math

from ...base.errors import InputError, NumericalError
from ...model.model import Problem
from ...simulate.defaults.scales import scales
from ...simulate.life.lifecycle import lifecycle
from ...simulate.life.stationary import PANEL_TOLERANCE, as_members
from ...simulate.state import Members
from .lineage import Tracker, counting_interval, with_lineage
from .parentage import Parentage, derived
from .surroundings import Varying
from .vitals import Course, Vitals

_TOLERANCE = 1e-7  # of the growth over one interval
_DOUBLINGS = 7


def in_varying(reading: Parentage, index: int, environment: Varying) -> tuple[Vitals, Course | None]:
    if index in reading.obstacles:
        return Vitals(notes=[f"It has no growth rate of its own: {reading.obstacles[index]}."]), None
    host = environment.problem
    problem = derived(host, with_lineage(host.definition, index, "rare", environment.held))
    interval = counting_interval(reading.problem, environment.period)
    founders = _founders(reading.problem, index, environment.state.t, interval)
    tracker = Tracker(problem, environment.state, [founders], rtol=1e-8)
    estimates = tracker.estimates(interval)
    rate, error = float(next(estimates)[-1]), math.inf
    for _ in range(_DOUBLINGS):
        if rate == -math.inf or error * interval < _TOLERANCE:
            break
        before, rate = rate, float(next(estimates)[-1])
        error = abs(rate - before)
    if rate == -math.inf:
        return Vitals(
            notes=["Nobody leaves offspring in this environment, so there is no growth rate."]
        ), None
    if not error * interval < 1e-2:
        raise NumericalError(
            f"{problem.definition.origin}: the growth rate of {host.definition.populations[index].name} does "
            f"not settle; it was {before:.3g} and then {rate:.3g}. Hold the environment with --at NAME=VALUE."
        )
    notes = [f"The growth rate is good to about {error:.1g}."] if error * interval >= _TOLERANCE else []
    if environment.period is not None:
        notes.append(
            f"Over one period it is multiplied by {math.exp(min(rate * environment.period, 700)):.6g}."
        )
    if index in reading.immigrants:
        notes.append("Immigrants are left out.")
    return Vitals(growth_rate=rate, notes=notes), Course(
        *tracker.course(2 * (environment.period or 2 * interval))
    )


def _founders(problem: Problem, index: int, t: float, interval: float) -> Members:
    """Every kind of newborn at every age, so that some are there whenever the time to breed comes."""
    newborns = [newborn for newborn in scales(problem.model).newborns if newborn.population == index]
    if not newborns:
        raise InputError(
            f"{problem.definition.origin}, populations.{problem.definition.populations[index].name}: no "
            "newborn is known to start from. Give the population an initial cohort."
        )
    cycle, oldest = lifecycle(problem.system, index), 4 * interval
    lives = [
        (-1 - k, 1.0, cycle.live(n.context, n.member_class, n.state, tolerance=PANEL_TOLERANCE, until=oldest))
        for k, n in enumerate(newborns)
    ]
    members = as_members(
        problem.system, index, problem.context(t, newborns[0].context[problem.system.inputs]), lives
    )
    if problem.definition.populations[index].births:
        return members
    # Their young will be cohorts, which cost far less than a continuum that every threshold cuts.
    rows = problem.system.rows[index]
    return Members.empty(rows)._replace(points=members.as_points(rows))
