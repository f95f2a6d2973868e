"""Forcing that is much briefer than a step is not stepped over."""

import math

import numpy as np
import pytest
from run_helpers import last

from structpop import Model, run
from structpop.model.intervals import enclose
from structpop.model.model import Problem

ROOT = math.sqrt(2 * math.pi)
# Each hazard, with its integral from t = 0 to 40.
PULSES = {
    "bell": ("80 * exp(-0.5 * ((t - 37.3) / 0.01)^2)", 0.8 * ROOT),
    "product": ("1e4 * exp(-0.5e8 * (t - 21.7) * (t - 21.7))", ROOT),
    "box": ("50 * (tanh((t - 17.31) / 0.001) - tanh((t - 17.32) / 0.001))", 1),
    "yearly": ("10 * exp(-0.5 * ((mod(t, 10) - 3.3) / 0.01)^2)", 0.4 * ROOT),
    "window": ("50 * (cos(0.05 * (t - 23.4)) > cos(0.0005))", 1),
}


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
@pytest.mark.parametrize("pulse", PULSES)
def test_a_brief_pulse_kills_its_share(method, pulse):
    hazard, integral = PULSES[pulse]
    mussel = {"mortality": f"0.01 + {hazard}", "initial": {"cohorts": [{"number": 1}]}}
    result = run(Model(populations={"mussel": mussel}), until=40, save_every=40, method=method, step=10)
    assert last(result, "mussel") == pytest.approx(math.exp(-0.4 - integral), rel=2e-5)


def test_a_die_off_in_a_settled_population():
    hazard = "0.1 + 2 * exp(-0.5 * ((t - 37.3) / 0.01)^2) / (0.01 * sqrt(2 * pi))"
    mussel = {"mortality": hazard, "births": [{"influx": 10}], "initial": {"birth_rate": 10}}
    # From the quadrature of N' = 10 - hazard N.
    assert last(run(Model(populations={"mussel": mussel}), until=40), "mussel") == pytest.approx(33.957982)


@pytest.mark.parametrize(
    "formula",
    [
        "sin(3 * t) * cos(t)^3 - tanh(t - 2)",
        "(t - 2)^-2 + abs(t - 3)^0.7 + 2^t",
        "log(t) * sqrt(t) / (t - 1)",
        "max(mod(t, 0.7), 0.3) if t > 2 and t != 3 else min(-t, -1)",
    ],
)
def test_bounds_hold_every_value_and_tighten(formula):
    problem = Problem(Model(populations={"a": {"mortality": formula}}))
    node = problem.definition.populations[0].mortality
    low = np.random.default_rng(0).uniform(0.1, 4, 200)
    excess = []
    for width in (1, 1e-3):
        times = np.linspace(low, low + width, 50)
        values = problem.system.kernel([node], problem.system.context_symbols[:1])(
            problem.context(), times[None]
        )[0]
        least, most = enclose([node], (low, low + width), np.zeros(0))[0]
        assert (least <= values + 1e-12 * abs(values)).all() and (values <= most + 1e-12 * abs(values)).all()
        excess.append(np.median(most - least))
    assert excess[1] < 0.01 * excess[0]
