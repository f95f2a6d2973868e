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
from .hopf import RTOL, RelativeAmplitude

_MOST_PERIODS = 30
_SETTLED = 2e-4  # the relative change from one period to the next
_TRACE = 1e-30


def settled(model: Model, near: Orbit, amplitude_of: RelativeAmplitude, deadline: float) -> Orbit:
    """The orbit that attracts a run from a nearby one, in the same phase.

    Where cohorts graze a threshold the period map is too rough for Newton's method, but contracts.
    """
    origin, soon = amplitude_of.stretched(near.sample([0, near.period / 100]))
    run = Simulation(model, perturbed(Problem(model), near.state, 0.01), rtol=10 * RTOL, deadline=deadline)
    period, passes, returns = near.period, [run.t], [origin]
    for _ in range(_MOST_PERIODS):
        times = passes[-1] + period * np.linspace(0.8, 1.2, 33)
        if times[0] < run.t:
            break
        path = CubicSpline(times, amplitude_of.stretched(run.sample(times)))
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


def invader_multipliers(equilibrium: Point, orbit: Orbit) -> dict[str, tuple[float, float]]:
    """The factor by which each absent species grows in a period, and its error. NaN if it is part of a resident.

    The error is the difference from the factor over the later half of the same run.
    """
    steady, found = equilibrium.steady, {}
    for species in equilibrium.absent:
        found[species.name] = math.nan, math.nan
        populations = steady.definition.populations
        if any(i in species.members for p in equilibrium.present for i in populations[p].sums):
            continue
        with suppress(InputError, NumericalError):  # it stays NaN, and the cycle is not called stable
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
            half = max(1, math.ceil(2 * scales(orbit.model).lifetime / orbit.period)) if structured else 1
            # A population is first given as long again, to reach its stable structure.
            times = start.t + orbit.period * half * (2 * structured + np.arange(3))
            sizes = np.abs(
                Simulation(orbit.model, start, rtol=10 * RTOL).sample(times).inputs[:, species.pivot]
            )
            whole, late = (sizes[2] / sizes[:2]) ** (1 / half / np.array([2, 1])) if sizes.all() else (0, 0)
            found[species.name] = float(whole), float(2 * abs(whole - late))
    return found
