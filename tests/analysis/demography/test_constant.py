"""Demography in a constant environment, against closed forms and differences."""

import math

import numpy as np
import pytest
from model_helpers import refusal
from scipy.integrate import quad
from scipy.optimize import brentq

import structpop
from structpop import Model, demography, load


def only(model, **options):
    (vitals,) = demography(model, **options).populations.values()
    return vitals


def difference(model, name, **options):
    step = 1e-5 * model.parameters[name]
    up, down = (only(model.set({name: model.parameters[name] + s}), **options) for s in (step, -step))
    return (up.growth_rate - down.growth_rate) / (2 * step)


def single(parameters=None, **keys):
    return Model(parameters=parameters or {}, populations={"p": keys})


MEDFLY = single(
    {"b0": 47.0, "b1": 0.04, "A": 11.0, "m0": 0.00095, "m1": 0.0581, "tiny": 1e-9},
    mortality="m0 * exp(m1 * age) + (tiny - 1e-9) * 1e6 * age",
    births=[{"fecundity": "b0 * exp(-b1 * (age - A)) if age >= A else 0"}],
)
# Fecundity b from age tau on, and the hazard mu.
ADULTS = single(
    {"b": 2.0, "tau": 1.5, "mu": 0.4}, mortality="mu", births=[{"fecundity": "b if age >= tau else 0"}]
)


def test_the_medfly_grows_at_the_published_rate():
    assert only(MEDFLY).growth_rate == pytest.approx(0.41905662, abs=1e-8)  # de Roos (2008)


@pytest.mark.parametrize("name", MEDFLY.parameters)
def test_sensitivities_match_differences(name):
    vitals = only(MEDFLY)
    assert vitals.sensitivities[name] == pytest.approx(difference(MEDFLY, name), rel=2e-6)
    elasticity = vitals.sensitivities[name] * MEDFLY.parameters[name] / vitals.growth_rate
    assert vitals.elasticities[name] == pytest.approx(elasticity)


@pytest.mark.parametrize(
    ("scenario", "changes", "names"),
    [
        ("daphnia", {"h": 12}, ["x_b", "x_A", "gamma", "h", "K"]),
        ("trophic", {}, ["rho", "K", "R_h", "X_a"]),
        ("voles-condition", {}, ["theta_0", "A_0", "s_0"]),
        ("allee", {}, ["phi", "mu_A"]),
    ],
)
def test_sensitivities_reach_thresholds_birth_states_and_the_empty_environment(scenario, changes, names):
    model = load(scenario).set(changes)
    found = only(model).sensitivities
    assert [found[name] for name in names] == pytest.approx([difference(model, n) for n in names], rel=1e-5)


def test_a_held_environment_does_not_follow_the_parameters():
    held = demography(load("daphnia"), at={"food": 0.25})
    vitals, free = held.populations["daphnia"], only(load("daphnia").set(K=0.25))
    assert held.environment["food"] == 0.25
    assert vitals.growth_rate == pytest.approx(free.growth_rate, rel=1e-10)
    assert vitals.sensitivities["K"] == 0 < free.sensitivities["K"]


def test_a_variable_that_nothing_moves_follows_its_initial_value():
    model = Model(
        parameters={"S": 3.0},
        environment={"hosts": {"change": "-hosts * p", "initial": "S"}},
        populations={"p": {"mortality": 1, "births": [{"fecundity": "0.5 * hosts"}]}},
    )
    assert only(model).growth_rate == pytest.approx(0.5)
    assert only(model).sensitivities["S"] == pytest.approx(0.5)


@pytest.mark.parametrize("b", [2.0, 0.3, 0.01])
def test_every_measure_of_a_simple_life(b):
    tau, mu = 1.5, 0.4
    result = demography(ADULTS.set(b=b))
    vitals, dataset = result.populations["p"], result.to_dataset()
    R0 = b * math.exp(-mu * tau) / mu
    r = brentq(lambda r: b * math.exp(-(mu + r) * tau) - (mu + r), -mu, 10, xtol=1e-15)
    assert [vitals.R0, vitals.growth_rate, vitals.life_expectancy] == pytest.approx([R0, r, 1 / mu], rel=1e-9)
    assert vitals.generation_times == pytest.approx(
        {
            "cohort_mean_age": tau + 1 / mu,
            "stable_mean_age": tau + 1 / (mu + r),
            "time_to_grow_by_R0": math.log(R0) / r,
        },
        rel=1e-8,
    )
    age = dataset["age"].values
    assert dataset["survival"].values[0] == pytest.approx(np.exp(-mu * age), rel=1e-6)
    assert dataset["offspring"].values[0] == pytest.approx(
        R0 * -np.expm1(-mu * np.maximum(age - tau, 0)), abs=1e-6
    )
    value = np.exp((mu + r) * np.minimum(age, tau))
    assert dataset["reproductive_value"].values[0] == pytest.approx(value, rel=1e-5)
    low, high = dataset["age_bin_bounds"].values.T
    density = (np.exp(-(mu + r) * low) - np.exp(-(mu + r) * high)) / (high - low)
    assert dataset["stable_by_age"].values[0, :-1] == pytest.approx(density[:-1], rel=2e-3)


def test_the_stable_size_distribution_of_von_bertalanffy_growth():
    result = demography(load("daphnia").set(h=1000))
    dataset, r = result.to_dataset(), result.populations["daphnia"].growth_rate
    limit = 6 * 2.8 / 3.8
    larger = ((limit - dataset["length_bin_bounds"].values) / (limit - 0.8)) ** ((r + 0.075058) / 0.15)
    shares = dataset["stable_by_length"].values[0] * np.diff(dataset["length_bin_bounds"].values)[:, 0]
    assert shares.sum() == pytest.approx(1)
    assert shares[:-1] == pytest.approx((larger[:, 0] - larger[:, 1])[:-1], rel=2e-3)


def test_two_kinds_of_newborn_are_a_matrix_model():
    model = single(
        classes=["a", "b"],
        mortality="1 if a else 2",
        births=[{"class": "a", "fecundity": "0.5 * a + 4 * b"}, {"class": "b", "fecundity": "3 * a"}],
        integrals={"weight": "2 * a + 6 * b"},
    )
    result = demography(model)
    vitals = result.populations["p"]
    rates, vectors = np.linalg.eig([[0.5 - 1, 4], [3, -2]])
    r, stable = rates.max(), vectors[:, rates.argmax()]
    born = stable * (r + np.array([1, 2]))
    assert vitals.next_generation == pytest.approx(np.array([[0.5, 2], [3, 0]]))
    assert vitals.feedback["weight"] == pytest.approx([2, 3])
    assert [vitals.R0, vitals.growth_rate] == pytest.approx([0.25 + math.sqrt(6.0625), r])
    assert vitals.life_expectancy == pytest.approx(born @ [1, 0.5] / born.sum())
    shares = result.to_dataset()["stable_by_age"].sum("age_bin").values
    assert shares / shares.sum() == pytest.approx(stable / stable.sum(), rel=1e-4)
    first, second = result.to_dataset()["reproductive_value"].values[:, 0]
    assert second / first == pytest.approx(4 / (r + 2))


def test_an_inherited_state_gives_the_growth_rate_of_its_moments():
    """The sums of x^k obey M_k' = k M_(k-1) - (k + 0.5) M_k + 2 / 2^k M_(k+1), which soon closes."""
    model = single(
        growth={"x": "1 - x"},
        mortality=0.5,
        births=[{"state": {"x": "0.5 * x"}, "fecundity": "2 * x"}],
        initial={"cohorts": [{"number": 1, "x": 0.5}]},
    )
    k = np.arange(20)
    moments = np.diag(k[1:], -1) - np.diag(k + 0.5) + np.diag(2 / 2.0 ** k[:-1], 1)
    assert only(model).growth_rate == pytest.approx(np.linalg.eigvals(moments).real.max(), rel=1e-7)


def test_at_an_equilibrium_a_newborn_replaces_itself():
    model = load("daphnia").set(K=0.15)
    state = structpop.equilibrium(model)
    for at in ("equilibrium", state, state.values):
        vitals = only(model, at=at)
        assert [vitals.R0, vitals.growth_rate] == pytest.approx([1, 0], abs=1e-9)
        assert vitals.elasticities is None
        assert vitals.sensitivities["mu"] == pytest.approx(-1)
        grazing = vitals.feedback["grazing"][0] * state.values["daphnia_births"]
        assert grazing == pytest.approx(state.values["grazing"])


def test_those_who_never_die_still_have_a_growth_rate():
    vitals = only(ADULTS.set(mu=0))
    assert vitals.growth_rate == pytest.approx(brentq(lambda r: 2 * math.exp(-1.5 * r) - r, 0, 2))
    assert vitals.R0 is None and vitals.life_expectancy is None


@pytest.mark.parametrize("b", [1.0, 0.5])
def test_a_last_stage_that_neither_breeds_nor_dies_leaves_R0_finite(b):
    model = single(
        mortality="0.3 if age < 4 else 0",
        births=[{"fecundity": f"{b} if 1 <= age < 4 else 0"}],
        initial={"birth_rate": 1},
    )
    result = demography(model)
    vitals, dataset = result.populations["p"], result.to_dataset()
    R0 = b * (math.exp(-0.3) - math.exp(-1.2)) / 0.3
    r = brentq(lambda r: quad(lambda a: b * math.exp(-(0.3 + r) * a), 1, 4)[0] - 1, -1, 1, xtol=1e-14)
    age = quad(lambda a: a * b * math.exp(-0.3 * a), 1, 4)[0] / R0
    assert [vitals.R0, vitals.growth_rate, *vitals.next_generation[0]] == pytest.approx([R0, r, R0], rel=1e-9)
    assert vitals.generation_times["cohort_mean_age"] == pytest.approx(age, rel=1e-9)
    assert vitals.generation_times["time_to_grow_by_R0"] == pytest.approx(math.log(R0) / r, rel=1e-8)
    assert vitals.life_expectancy is None and "Infinite here: the life expectancy." in vitals.notes
    assert dataset["survival"].values[0, -1] == pytest.approx(math.exp(-1.2), rel=1e-6)
    assert ("stable_by_age" in dataset) == (r > 0)


@pytest.mark.parametrize("b", [2.0, 0.1])
def test_an_infinite_integral_leaves_all_else(b):
    integrals = {"wood": "exp(3 * age)", "years": "age"}
    result = demography(single(mortality=0.4, births=[{"fecundity": b}], integrals=integrals))
    vitals = result.populations["p"]
    assert [vitals.R0, vitals.growth_rate, vitals.life_expectancy] == pytest.approx([b / 0.4, b - 0.4, 2.5])
    assert [vitals.feedback[name][0] for name in integrals] == pytest.approx([math.inf, 1 / 0.4**2])
    assert "stable_by_age" in result.to_dataset()


def test_an_infinite_R0_leaves_the_life_expectancy():
    vitals = only(single(mortality=0.4, births=[{"fecundity": "exp(0.5 * age)"}]))
    assert vitals.R0 is None
    assert [vitals.growth_rate, vitals.life_expectancy] == pytest.approx([1.1, 2.5])


def test_survival_that_falls_as_a_power_of_age():
    # Survival is 1 / (1 + age), and births fall as (1 + age)^-3.
    vitals = only(single(mortality="1 / (1 + age)", births=[{"fecundity": "6 / (1 + age)^2"}]))
    assert (vitals.R0, vitals.life_expectancy) == (pytest.approx(3, rel=1e-8), None)
    # With fewer than one offspring each, no exponential decline balances so long a tail.
    vitals = only(single(mortality="3 / (1 + age)", births=[{"fecundity": 1}]))
    assert [vitals.R0, vitals.life_expectancy] == pytest.approx([0.5, 0.5], rel=1e-8)
    assert vitals.growth_rate is None or abs(vitals.growth_rate) < 1e-5


def test_immortal_workers_leave_the_queens_their_R0():
    births = [{"class": "queen", "fecundity": "3 * queen"}, {"class": "worker", "fecundity": "5 * queen"}]
    vitals = only(single(classes=["queen", "worker"], mortality="2 * queen", births=births))
    assert [vitals.R0, vitals.growth_rate, *vitals.feedback["p"]] == pytest.approx([1.5, 1, 0.5, math.inf])


def test_a_running_total_may_go_to_infinity():
    model = Model(
        environment={"food": {"change": "2 - food", "initial": 1}, "grown": {"change": "food", "initial": 0}},
        populations={"p": {"mortality": 1, "births": [{"fecundity": "food"}]}},
    )
    result = demography(model)
    assert [result.populations["p"].R0, result.environment["grown"]] == pytest.approx([2, math.inf])


def test_births_may_decline_faster_than_the_old_die():
    result = demography(single(mortality=0.1, births=[{"fecundity": "0.2 if 1 <= age < 2 else 0"}]))
    r = brentq(lambda r: quad(lambda a: 0.2 * math.exp(-(0.1 + r) * a), 1, 2)[0] - 1, -5, 0, xtol=1e-14)
    assert result.populations["p"].growth_rate == pytest.approx(r, rel=1e-9)
    assert "stable_by_age" not in result.to_dataset()
    assert "no distribution is stable" in str(result)


def test_without_mates_R0_is_zero():
    vitals = only(load("hermaphrodite"))
    assert (vitals.R0, vitals.growth_rate) == (0, None)


@pytest.mark.parametrize(
    ("at", "words"),
    [
        ({"fod": 1}, "Did you mean 'food'"),
        ({"K": 1}, "--set"),
        ({"food": math.nan}, "finite"),
        ("rest", "empty"),
    ],
)
def test_a_faulty_environment_is_refused(at, words):
    assert words in refusal(demography, load("daphnia"), at=at)


def test_a_negative_fecundity_is_refused():
    assert "fecundity is negative" in refusal(demography, ADULTS.set(b=-1))


def test_an_environment_that_explodes_is_reported():
    model = Model(
        environment={"prey": {"change": "prey * (1 - p)", "initial": 1}},
        populations={"p": {"mortality": 1, "births": [{"fecundity": "prey"}]}},
    )
    with pytest.raises(structpop.NumericalError, match="prey does not stay finite"):
        demography(model)
    assert pytest.approx(3) == only(model, at={"prey": 3}).R0
