"""ResidentSolver that do not rest."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

from structpop import Model, evolve

# A longer handling time h gets more out of each prey.
PREDATOR = Model(
    parameters={"h": 0.5},
    environment={"prey": {"change": "prey * (1 - prey / 6) - prey / (1 + h * prey) * p", "initial": 1}},
    populations={
        "p": {
            "mortality": 0.5,
            "births": [{"fecundity": "h^0.35 * prey / (1 + h * prey)"}],
            "initial": {"cohorts": [{"number": 1}]},
        }
    },
)


def mean_over_cycle(h, rate):
    """By shooting for the cycle of the two ODEs, from where the predator is at its lowest."""
    prey = 0.5 / (h**0.35 - 0.5 * h)

    def change(_, y):
        eaten = y[0] / (1 + h * y[0])
        return [y[0] * (1 - y[0] / 6) - eaten * y[1], (h**0.35 * eaten - 0.5) * y[1], rate(y[0])]

    def rising(t, y):
        return y[0] - prey if t > 0 else 1

    def lap(predators):
        found = solve_ivp(
            change, (0, 99), [prey, predators, 0], "DOP853", events=rising, rtol=1e-9, atol=1e-12
        )
        return found.t_events[0][0], *found.y_events[0][0]

    rising.direction, rising.terminal = 1, True
    period, *_, total = lap(brentq(lambda p: lap(p)[2] - p, 0.01, 0.9, xtol=1e-9))
    return total / period


def test_a_cycling_resident_is_invaded_at_the_mean_rate_along_its_cycle():
    def gradient(h):
        return mean_over_cycle(h, lambda R: h**0.35 * R / (1 + h * R) * (0.35 / h - R / (1 + h * R)))

    with pytest.warns(RuntimeWarning, match="unstable from h = 0.3 to h = 0.5.*cycle"):
        result = evolve(PREDATOR, {"h": (0.3, 0.5)}, mutant={"h": 0.3}, points=3)
    fitness = mean_over_cycle(0.5, lambda R: 0.3**0.35 * R / (1 + 0.3 * R) - 0.5)
    assert result.invasion.predicted == pytest.approx(fitness, rel=1e-4)
    assert (result.invasion.agrees, result.invasion.method) == (True, "ebt")
    (strategy,) = result.strategies
    assert strategy.value == pytest.approx(brentq(gradient, 0.3, 0.5, xtol=1e-5), rel=1e-3)
    assert (strategy.attractor, strategy.unstable) == ("cycle", True)


def test_an_unstable_equilibrium_can_be_used_with_a_warning():
    with pytest.warns(RuntimeWarning, match="unstable.*may mislead"):
        result = evolve(PREDATOR, {"h": (0.3, 0.7)}, cycles=False, points=3)
    assert [strategy.value for strategy in result.strategies] == pytest.approx([0.7 ** (1 / 0.65)])


def test_a_trait_acts_in_events():
    """Annual plants: the seed that is set rises with the effort x, and the chance to set any falls."""
    births = [{"fecundity": "20 * x / (1 + p)"}]
    model = Model(
        parameters={"x": 0.3},
        populations={"p": {"mortality": "2 * x", "max_age": 1.5, "initial": {"cohorts": [{"number": 1}]}}},
        events=[{"at": 1, "every": 1, "populations": {"p": {"survival": 0, "births": births}}}],
    )
    result = evolve(model, {"x": (0.2, 0.9)}, points=3)
    assert [(s.value, s.kind) for s in result.strategies] == [(pytest.approx(0.5, rel=1e-3), "stable")]
    assert result.fitness(0.6) == pytest.approx(np.log(2) - 0.6, rel=1e-5)
    assert result.invasion.agrees and not result.warnings
