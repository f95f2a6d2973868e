"""The scenarios against what their sources derive by hand."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp

import structpop

# The EBT is of second order, and runs at its default step.
METHODS = pytest.mark.parametrize(("method", "within"), [("characteristics", 1e-6), ("ebt", 1e-3)])


def simulate(model, until, method="characteristics"):
    return structpop.run(model, until=until, save_every=until / 10, method=method, rtol=1e-8, bins=0)


def solve(slope, start, run):
    times = run["t"].values
    return solve_ivp(slope, (0, times[-1]), start, "DOP853", times, rtol=1e-12, atol=1e-14).y


def rows(run, *names):
    return np.array([run[name].values for name in names])


@METHODS
def test_predator_and_prey_follow_their_odes(method, within):
    model = structpop.load("predator-prey")
    p = SimpleNamespace(**model.parameters)

    def slope(t, y):
        meetings = y[0] * y[1] / (1 + p.alpha * p.h * y[0])
        alone = (model.parameters["lambda"] - p.mu - p.nu * y[0]) * y[0]
        return [alone - p.alpha * meetings, p.beta * meetings - p.gamma * y[1]]

    run = simulate(model, 20, method)
    assert rows(run, "prey", "predators") == pytest.approx(solve(slope, [1, 0.5], run), rel=within)


@METHODS
@pytest.mark.parametrize("adults", [2, 0.05], ids=["persists", "dies out"])
def test_allee_follows_its_odes(method, within, adults):
    model = structpop.load("allee").start(insects=adults)
    p = SimpleNamespace(**model.parameters)

    def slope(t, y):
        births = p.theta * y[1] * (1 + p.alpha * y[1]) / (1 + p.alpha + p.alpha * y[1])
        maturing = p.phi * y[0] / (1 + p.q * y[0])
        return [births - maturing - p.mu_J * y[0], maturing - p.mu_A * y[1]]

    run = simulate(model, 20, method)
    assert rows(run, "juveniles", "adults") == pytest.approx(solve(slope, [0, adults], run), rel=within)


@METHODS
def test_hermaphrodites_follow_the_linear_chain(method, within):
    """Ripoll (2005), 2.4.2, with the moments of both sexes under both weights, which closes the system."""
    model = structpop.load("hermaphrodite")
    p = SimpleNamespace(**model.parameters)
    decays = np.array([0, p.alpha_1, p.alpha_2])

    def slope(t, y):
        # The sums of age^n exp(-decay * age), by [sex, n, decay].
        females, males = moments = y.reshape(2, 2, 3)
        total = females[0, 0] + males[0, 0]
        eggs = (1 - np.tanh(p.b * (total - p.b_bar))) / 2 * (p.b_0 * females[0, 0] + p.b_2 * females[1, 1])
        sperm = (1 - np.tanh(p.c * (total - p.c_bar))) / 2 * (p.c_0 * males[0, 0] + p.c_2 * males[1, 2])
        change = -(p.mu_0 + p.mu_1 * (1 - np.exp(-p.alpha * total)) + decays) * moments
        change += np.array([-females, females]) / p.l
        change[:, 1] += moments[:, 0]
        change[0, 0] += eggs * sperm / (1 + p.h * males[0, 0])
        return change.ravel()

    start = [
        quad(lambda a, n=n, d=d: 3 * a**n * np.exp(-a - d * a), 0, 10)[0] for n in (0, 1) for d in decays
    ]
    run = simulate(model, 15, method)
    assert rows(run, "females", "males") == pytest.approx(
        solve(slope, start + [0] * 6, run)[[0, 6]], rel=within
    )


@pytest.mark.parametrize("shape", [1, 2.5], ids=["constant rate", "Weibull"])
def test_each_age_is_drawn_to_the_intrinsic_sex_ratio(shape):
    """Ripoll (2005), corollary 2.6: the share of females at age a tends to exp(-(a / l)^shape)."""
    content = tomllib.loads(structpop.load("hermaphrodite").to_toml())
    fish = content["populations"]["fish"]
    fish["transitions"][0]["rate"] = f"{shape} / l * (age / l)^{shape - 1}"
    fish["integrals"]["excess"] = f"female - exp(-(age / l)^{shape})"
    run = simulate(structpop.Model(content), 40)
    excess = (run["excess"] / run["fish"]).values
    assert excess[0] > 0.4 and abs(excess[-1]) < 1e-7
    ageing = run["fish_births"].values[-1] / run["fish"].values[-1]
    share = quad(lambda a: ageing * np.exp(-ageing * a - a**shape), 0, 50)[0]
    assert run["sex_ratio"][-1] == pytest.approx(share / (1 - share), rel=1e-6)


def test_without_competition_the_equilibrium_is_explicit_and_unstable():
    """Ripoll (2005), equations 2.18 and 2.21."""
    model = structpop.load("hermaphrodite-no-competition")
    p = SimpleNamespace(**model.parameters)

    def lifetime(rate):
        dying, leaving = p.mu_0 + rate, p.mu_0 + rate + 1 / p.l
        males = 1 / dying - 1 / leaving
        sperm = p.c_0 * males + p.c_2 * ((dying + p.alpha_2) ** -2 - (leaving + p.alpha_2) ** -2)
        return np.array([p.b_0 / leaving + p.b_2 / (leaving + p.alpha_1) ** 2, sperm, males])

    eggs, sperm, males = lifetime(0)
    total = 1 / (eggs * sperm - p.h * males) / p.mu_0
    found = structpop.equilibrium(model, guess={"fish": 1.3 * total})
    assert found.values["fish"] == pytest.approx(total, rel=1e-9)
    assert found.stable is False
    characteristic = lifetime(found.eigenvalues[0]) @ [1 / eggs, 1 / sperm, -p.h / (eggs * sperm)]
    assert characteristic == pytest.approx(1, rel=1e-8)


def test_without_mutants_the_diploid_model_is_the_haploid_one():
    diploid = simulate(structpop.load("hermaphrodite-diploid").set(l=1.5, rare=0), 60)
    assert diploid["fish"][-1] == pytest.approx(4.807773376, rel=1e-6)


def test_neutral_alleles_reach_hardy_weinberg_proportions():
    run = simulate(structpop.load("hermaphrodite-diploid").set(l=1.5, l_aA=1.5, l_AA=1.5, rare=2), 60).isel(
        t=-1
    )
    genotypes = run["fish_by_class"].values.reshape(3, 2).sum(axis=1) / float(run["fish"])
    q = float(run["allele_A"])
    assert 0.05 < q < 0.5
    assert genotypes == pytest.approx([(1 - q) ** 2, 2 * q * (1 - q), q**2], rel=1e-6)
