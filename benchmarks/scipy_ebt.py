"""An Escalator Boxcar Train as a user would write it with NumPy and SciPy, and the test problems for it.

The boundary cohort is carried as its number and its summed growth since birth. Thresholds are not located:
`solve_ivp` finds its own way over the jumps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from problems import Problem, model_of
from scipy.integrate import solve_ivp


class Script(NamedTuple):
    # (environment, sizes, numbers) -> the environment's change, growth, mortality, fecundity
    rates: Callable
    observe: Callable  # (environment, sizes, numbers) -> the problem's variables
    birth_size: float
    environment: list[float]
    sizes: np.ndarray
    numbers: np.ndarray
    ages: np.ndarray | float = 0.0
    max_age: float = np.inf


def solve(problem: Problem, step: float) -> np.ndarray:
    script = SCRIPTS[problem.name](**model_of(problem.name).parameters)
    environment, x, n = np.array(script.environment), script.sizes, script.numbers
    ages, k, found = script.ages + 0 * x, len(environment), []

    def unpack(y):
        sizes, numbers = np.split(y[k:].copy(), 2)
        sizes[-1] = script.birth_size + (sizes[-1] / numbers[-1] if numbers[-1] > 0 else 0)
        return y[:k], sizes, numbers

    def change(_, y):
        environment, sizes, numbers = unpack(y)
        de, growth, mortality, fecundity = script.rates(environment, sizes, numbers)
        dn = -mortality * numbers
        growth[-1] = growth[-1] * numbers[-1] + dn[-1] * (sizes[-1] - script.birth_size)
        dn[-1] += fecundity @ numbers
        return np.concatenate([de, growth, dn])

    per_output = round(problem.every / step)
    step = problem.every / per_output
    for i in range(1, round(problem.until / step) + 1):
        y = np.concatenate([environment, x, [0], n, [0]])
        y = solve_ivp(change, (0, step), y, rtol=1e-6, atol=1e-12, first_step=step).y[:, -1]
        environment, x, n = unpack(y)
        ages = np.append(ages + step, step / 2)
        alive = (n > 1e-20 * n.sum()) & (ages < script.max_age)
        x, n, ages = x[alive], n[alive], ages[alive]
        if i % per_output == 0:
            found.append(script.observe(environment, x, n))
    return np.array(found)


def chain(X_b, X_v, X_a, X_m, R_h, I_m, R_m, g_m, B_1, mu, delta, epsilon, rho, K, a_1, T_h):
    # Nobody shrinks back through a threshold in this run, so lengths tell the stages.
    def rates(environment, x, n):
        resource, predator = environment
        f, small = resource / (R_h + resource), x <= X_v
        prey = B_1 * (small * x**3) @ n
        attack = a_1 / (1 + a_1 * T_h * prey)
        change = [rho - K * resource - I_m * f * x**2 @ n, (epsilon * attack * prey - delta) * predator]
        return change, g_m * (X_m * f - x), mu + small * attack * predator, R_m * f * x**2 * (x > X_a)

    start = [1.561276e-4, 1.270327e-4], np.array([7.0, 111.0]), np.array([1e-3, 1e-5])
    return Script(rates, lambda environment, x, n: environment, X_b, *start)


def grazer(mu, alpha, r, K):
    def rates(environment, x, n):
        (food,) = environment
        f = food / (1 + food)
        return [r * food * (1 - food / K) - f * x**2 @ n], np.maximum(f - x, 0), mu, alpha * f * x**2

    x = (np.arange(100) + 0.5) / 100
    return Script(rates, lambda _, x, n: [x @ n], 0, [3], x, np.exp(-8 * x**3) / 100)


def trees(g_0, phi_g, mu, alpha, a_0, phi_a):
    def rates(_, x, n):
        growth = g_0 * x**phi_g
        return [], growth, mu, alpha / (1 - alpha) * growth * (1 - 1e-4 * a_0 * x**phi_a @ n)

    edges = np.geomspace(1, 1e6, 101)
    start = np.sqrt(edges[1:] * edges[:-1]), -np.diff(100 / 3 / edges**3)
    return Script(rates, lambda _, x, n: [x @ n], 1, [], *start)


def daphnia(x_b, x_A, x_m, gamma, xi, nu, r_m, mu, K, a1, h):
    def rates(environment, x, n):
        (food,) = environment
        f = xi * food / (1 + xi * food)
        change = [a1 * food * (1 - food / K) - nu * f * x**2 @ n]
        return change, gamma * (x_m * f - x), mu, r_m * f * x**2 * (x >= x_A)

    ages, largest = (np.arange(1400) + 0.5) * h / 1400, x_m * xi * 0.2 / (1 + xi * 0.2)
    start = largest - (largest - x_b) * np.exp(-gamma * ages), 0.002 * np.exp(-mu * ages) * h / 1400
    return Script(rates, lambda environment, x, n: environment, x_b, [0.2], *start, ages, h)


SCRIPTS = {script.__name__: script for script in (chain, grazer, trees, daphnia)}
