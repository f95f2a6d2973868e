"""Orbits that are found by letting a run settle on them."""

import numpy as np
from scipy.interpolate import CubicSpline

from ....base.errors import NumericalError
from ....model.model import Model, Problem
from ....simulate.simulation import Simulation
from ...orbit import Orbit
from ...shared.perturbation import at_time, perturbed
from .axes import Axes

_MOST_PERIODS = 30
_SETTLED = 2e-4  # the relative change from one period to the next


def settled(model: Model, near: Orbit, axes: Axes, rtol: float, deadline: float) -> Orbit:
    """The orbit that attracts a run from a nearby one, in the same phase.

    Where cohorts graze a threshold the period map is too rough for Newton's method, but contracts.
    """
    origin, soon = axes.stretched(near.sample([0, near.period / 100]))
    run = Simulation(model, perturbed(Problem(model), near.state, 0.01), rtol=rtol, deadline=deadline)
    period, passes, returns = near.period, [run.t], [origin]
    for _ in range(_MOST_PERIODS):
        times = passes[-1] + period * np.linspace(0.8, 1.2, 33)
        if times[0] < run.t:
            break
        path = CubicSpline(times, axes.stretched(run.sample(times)))
        ahead = CubicSpline(times, (path(times) - origin) @ (soon - origin))
        crossings = [t for t in ahead.roots(extrapolate=False) if ahead(t, 1) > 0]
        if not crossings:
            break
        passes.append(min(crossings, key=lambda t: float(np.linalg.norm(path(t) - origin))))
        returns.append(path(passes[-1]))
        period, change = passes[-1] - passes[-2], np.abs(np.diff(returns[-3:], axis=0)).max()
        if len(passes) > 6 and change < _SETTLED:
            run.advance(passes[-1] + period)
            shooter = near.shooter._replace(model=model, rtol=rtol)
            return Orbit(shooter, at_time(run.state(), near.state.t), period, change, 0.0)
    raise NumericalError("the run does not settle on a cycle")
