"""Orbits that are found by letting a run settle on them, and the growth of absent species along an orbit."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ...base.errors import InputError, NumericalError
from ...model.model import Model, Problem
from ...simulate.defaults.scales import scales
from ...simulate.simulation import Simulation
from ..equilibrium.point import Point
from ..equilibrium.reduced import seed
from ..orbit import Orbit
from ..shared.perturbation import at_time, perturbed
from .hopf import RTOL, Gauge

_MOST_LAPS = 30
_SETTLED = 2e-4  # the relative change from one lap to the next
_TRACE = 1e-30


def settled(model: Model, near: Orbit, gauge: Gauge, deadline: float) -> Orbit:
    """The orbit that attracts a run from a nearby one, in the same phase.

    Where cohorts graze a threshold the period map is too rough for Newton's method, but contracts.
    """
    origin, soon = gauge.stretched(near.sample([0, near.period / 100]))
    run = Simulation(model, perturbed(Problem(model), near.state, 0.01), rtol=10 * RTOL, deadline=deadline)
    period, passes, returns = near.period, [run.t], [origin]
    for _ in range(_MOST_LAPS):
        times = passes[-1] + period * np.linspace(0.8, 1.2, 33)
        if times[0] < run.t:
            break
        path = CubicSpline(times, gauge.stretched(run.sample(times)))
        ahead = CubicSpline(times, (path(times) - origin) @ (soon - origin))
        crossings = [t for t in ahead.roots(extrapolate=False) if ahead(t, 1) > 0]
        if not crossings:
            break
        passes.append(min(crossings, key=lambda t: float(np.linalg.norm(path(t) - origin))))
        returns.append(path(passes[-1]))
        period, change = passes[-1] - passes[-2], np.abs(np.diff(returns[-3:], axis=0)).max()
        if len(passes) > 6 and change < _SETTLED:
            run.advance(passes[-1] + period)
            shooter = near.shooter._replace(model=model, rtol=10 * RTOL)
            return Orbit(shooter, at_time(run.state(), near.state.t), period, change, 0.0)
    raise NumericalError("the run does not settle on a cycle")


def invader_multipliers(equilibrium: Point, orbit: Orbit) -> dict[str, float]:
    """The factor by which each absent species grows in a period. NaN if it is part of a resident."""
    steady, found = equilibrium.steady, {}
    for species in equilibrium.absent:
        found[species.name] = math.nan
        populations = steady.definition.populations
        if any(i in species.members for p in equilibrium.present for i in populations[p].sums):
            continue
        with suppress(InputError, NumericalError):
            rare = _TRACE * (seed(equilibrium, species) - equilibrium.unknowns)
            trace = Point(steady, equilibrium.unknowns + rare, equilibrium.values).state()
            members = [
                ours if index in equilibrium.present else theirs
                for index, (ours, theirs) in enumerate(zip(orbit.state.members, trace.members, strict=True))
            ]
            start = replace(
                orbit.state, inputs=orbit.state.inputs + rare[: len(trace.inputs)], members=tuple(members)
            )
            structured = species.pivot >= len(steady.definition.environment)
            laps = max(2, math.ceil(4 * scales(orbit.model).lifetime / orbit.period)) if structured else 1
            times = start.t + orbit.period * laps * np.array([structured, 1 + structured])
            early, late = (
                Simulation(orbit.model, start, rtol=10 * RTOL).sample(times).inputs[:, species.pivot]
            )
            found[species.name] = float(abs(late / early) ** (1 / laps)) if early else 0.0
    return found
