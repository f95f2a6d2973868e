import math
import pickle
import tomllib

import numpy as np
import pytest
import scipy.special
from model_helpers import function_of_age, population, refusal

import structpop
from structpop.model.model import Problem

AGES = [0.01, 0.4, 1.0, 1.7, 2.0, 3.3]
WEIGHTS = np.array([0.5, -1.0, 2.0])


def stages(age):
    if age < 1:
        return 0
    if age < 2 and not age > 1.5:
        return age**2
    return max(age, 2.5) - min(1, age)


FUNCTIONS = [
    stages,
    lambda age: np.where((age >= 1) & ~(age > 2) | (age < 0.1), np.exp(-age), -1),
    lambda age: (-2) ** 2 * -(age**2) + 2**-age - (age - (1 - age)) / (2 / age) + (age**2) ** age,
    lambda age: np.clip(age, 0.5, 2) + np.maximum(age, 1) * np.minimum(1.5, age) + abs(1 - age),
    lambda age: np.float64(2) * age + np.float64(3) ** age - (np.int64(1) < age),
    lambda age: age % 0.75 + age // 0.75 + np.floor(age) + np.ceil(-age) + math.floor(age),
    lambda age: np.log10(age) + np.log2(age) + np.sinh(age) + np.cosh(age) + np.tan(age) + np.cbrt(1 - age),
    lambda age: 1e12 * (np.expm1(1e-12 * age) + np.log1p(1e-12 * age)),
    lambda age: np.sign(age - 1) + np.heaviside(age - 2, 0.5) + np.hypot(age, 2) + scipy.special.expit(age),
    lambda age: np.select([age < 1, age < 2], [1, age], default=7),
    lambda age: np.interp(age, [0.2, 1, 3], [4, 2, 5]) + np.interp(age, [1, 2], [0, 1], left=9, right=-9),
    lambda age: np.interp(age, [0, 0.5], [1, 3], period=1.5),
    lambda age: (
        np.polyval(WEIGHTS, age) + np.sum(WEIGHTS * np.exp(-age * WEIGHTS)) + sum(age**k for k in range(3))
    ),
    lambda age, *, scale=3: scale if 1 <= age < 2 else 0.5,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_formula_equals_the_function(function):
    expected = [float(function(np.float64(age))) for age in AGES]
    assert function_of_age(function, AGES) == pytest.approx(expected, rel=1e-13)


def test_daphnia_in_python_is_the_scenario():
    scenario = structpop.load("daphnia")
    model = structpop.Model(
        parameters=scenario.parameters,
        define={"f": lambda xi, food: xi * food / (1 + xi * food)},
        environment={
            "food": {
                "change": lambda a1, food, K, grazing: a1 * food * (1 - food / K) - grazing,
                "initial": 0.2,
            }
        },
        populations={
            "daphnia": {
                "max_age": "h",
                "growth": {"length": lambda gamma, x_m, f, length: gamma * (x_m * f - length)},
                "mortality": lambda mu: mu,
                "births": {
                    "state": {"length": "x_b"},
                    "fecundity": lambda r_m, f, length, x_A: np.where(length >= x_A, r_m * f * length**2, 0),
                },
                "integrals": {"grazing": lambda nu, f, length: nu * f * length**2},
                "initial": {"birth_rate": np.float64(0.002)},
            }
        },
    )
    # Equal formulas are one node.
    assert Problem(pickle.loads(pickle.dumps(model))).dynamics == Problem(scenario).dynamics
    assert population(model).initial == population(scenario).initial


def test_arguments_reach_keywords_tables_and_other_individuals():
    keys = {
        "mortality": lambda lambda_, curve, t, once, age: lambda_ * curve(t) * once(age > 1),
        "feels": {"crowd": {"sum": lambda other, age: np.exp(-abs(other.age - age))}},
    }
    tables = {"curve": {"x": range(2), "y": (1, 2)}}
    model = structpop.Model(parameters={"lambda": 1}, tables=tables, populations={"p": keys})
    saved = tomllib.loads(model.to_toml())["populations"]["p"]
    assert saved["mortality"] == "lambda * curve(t) * once(age > 1)"
    assert saved["feels"]["crowd"]["sum"] == "exp(-abs(other.age - age))"


def halvings(age):
    while age > 1:
        age = age / 2
    return age


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (lambda age: math.exp(age), "Write np.exp"),
        (lambda age: WEIGHTS[int(age)], "np.interp"),
        (lambda age: [1, 2][age], "np.interp"),
        (lambda age: {0: 1}.get(age, 2), "np.interp"),
        (lambda age: age ^ 2, "Write **"),
        (lambda age: np.arctan(age), "arctan cannot be part of a formula"),
        (lambda age: np.sum(age), "use 'integrals'"),
        (lambda age: np.random.default_rng().random() * age, "another result at each call"),
        (lambda age: None, "Return one number"),
        (lambda age: age * WEIGHTS, "Return one number"),
        (lambda age: np.inf, "Use finite numbers"),
        (lambda age: len(age), "Treat each argument as one number"),
        (lambda *state: 1, "Name each argument"),
        (lambda age, mu=0.3: mu, "has a default and is also a name"),
        (lambda mu0: mu0, "Did you mean 'mu'?"),
        (halvings, "closed form in place of 'while'"),
    ],
)
def test_a_function_that_cannot_be_traced_gets_a_remedy(function, remedy):
    message = refusal(structpop.Model, parameters={"mu": 1}, populations={"p": {"mortality": function}})
    assert message.startswith("model, populations.p.mortality: ") and remedy in message
