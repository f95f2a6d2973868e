"""Small models for the tests of the Escalator Boxcar Train, and a way to run them."""

import numpy as np

from structpop import Model
from structpop.simulate.simulation import Simulation


def fish(rest=None, **population):
    return Model({**(rest or {}), "populations": {"fish": {"mortality": 0, **population}}})


def start(model, step, rtol=1e-8, state=None):
    return Simulation(model, state, method="ebt", step=step, rtol=rtol)


def values(model, times, step, rtol=1e-8):
    return start(model, step, rtol).sample(times).values


def fitted_order(steps, errors):
    return np.polyfit(np.log(steps), np.log(np.abs(errors)), 1)[0]


def cohorts(simulation):
    return sum(members.points.shape[1] for members in simulation.state().members)
