"""The integrator along characteristics against exact solutions."""

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm

from structpop import InputError, Model, NumericalError
from structpop.simulate.simulation import Simulation


def simulation(population, rtol=1e-9, step=None, **rest):
    model = Model({"populations": {"N": population}, **rest})
    return Simulation(model, method="characteristics", rtol=rtol, step=step)


def sample(population, times, **options):
    return simulation(population, **options).sample(times).values


def integral(function, low, high, *breaks):
    inside = [x for x in breaks if low < x < high] or None
    return quad(function, low, high, points=inside, epsabs=1e-14, epsrel=1e-13, limit=200)[0]


def test_order_through_a_threshold_at_which_every_rate_jumps():
    # While E = 1, x = 1 is reached at age ln 2, and the adults number `exact`. Any error feeds back through E.
    population = {
        "growth": {"x": "E * (2 - x) * (1 if x < 1 else 0.5)"},
        "mortality": "E * (0.2 if x < 1 else 1)",
        "births": [{"state": {"x": 0}, "influx": "E * (2 + cos(3 * t))"}],
        "integrals": {"adults": "x >= 1"},
    }
    rest = {
        "define": {
            "s": "max(0, t - log(2))",
            "exact": "2^-0.2 * (2 + (cos(3 * s) + 3 * sin(3 * s)) / 10 - 2.1 * exp(-s))",
        },
        "environment": {"E": {"change": "adults - exact + 1 - E", "initial": 1}},
        "outputs": {"error": "abs(adults - exact)"},
    }
    steps, errors = [], []
    for rtol in np.logspace(-4, -9, 11):
        run = simulation(population, rtol=rtol, step=5, **rest)
        errors.append(run.sample(np.linspace(0, 30, 61)).values["error"].max())
        steps.append(30 / run._stepper._clock["steps"])
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] == pytest.approx(7, abs=0.75)
    assert errors[-1] < 1e-8


@pytest.mark.parametrize("start", ["cohorts", "density"])
def test_individuals_shrink_back_through_a_threshold(start):
    # x = x0 + sin t, and whoever is above 1 dies at rate 1.
    population = {"growth": {"x": "cos(t)"}, "mortality": "x > 1"}

    def survival(x0):
        return np.exp(-2 * (np.pi - 2 * np.arcsin(1 - x0))) if x0 > 0 else 1.0

    if start == "cohorts":
        population["initial"] = {"cohorts": [{"number": 1, "x": 0.3}, {"number": 2, "x": 1e-4}]}
        exact = survival(0.3) + 2 * survival(1e-4)
    else:  # those near 0 only graze it
        population["initial"] = {"density": 1, "over": {"x": [-0.5, 0.5]}}
        exact = 0.5 + integral(lambda s: 2 * s * survival(s * s), 0, 0.5**0.5)
    assert sample(population, [4 * np.pi])["N"][0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("condition", ["x < 1", "x <= 1"])
def test_an_individual_that_stops_on_a_threshold_has_the_rates_that_stopped_it(condition):
    population = {
        "growth": {"x": f"0.5 if {condition} else 0"},
        "mortality": f"0.1 if {condition} else 0.4",
        "births": [{"state": {"x": 0}, "influx": 1}],
        "integrals": {"stopped": f"0 if {condition} else x"},
    }
    exact = np.exp(-0.2) * (1 - np.exp(-0.4 * 8)) / 0.4
    assert sample(population, [10])["stopped"][0] == pytest.approx(exact, rel=1e-9)


def test_sliding_along_a_moving_threshold_mixes_both_sides_until_it_outruns_growth():
    # The threshold 1 + t^2/8 is met at t1. Staying on it takes a share (t/4 + 1)/2 of the time below it,
    # and is impossible from t = 4.
    population = {
        "growth": {"x": "1 if x < edge else -1"},
        "mortality": "0 if x < edge else 1",
        "integrals": {"mass": "x"},
        "initial": {"cohorts": [{"number": 1, "x": 0}]},
    }
    values = sample(population, [3, 6], environment={"edge": {"change": "t / 4", "initial": 1}})
    met = 4 - 8**0.5
    survival = [np.exp(-integral(lambda t: (1 - t / 4) / 2, met, end)) for end in (3, 4)]
    np.testing.assert_allclose(values["N"], survival, rtol=1e-8)
    np.testing.assert_allclose(values["mass"] / values["N"], [1 + 9 / 8, 3 + 2], rtol=1e-8)


def test_a_stream_of_newborns_slides():
    population = {
        "growth": {"x": "1 if x < 2 else -3"},
        "mortality": "0.1 if x < 2 else 0.9",
        "births": [{"state": {"x": 0}, "influx": 1}],
    }
    exact = (1 - np.exp(-0.2)) / 0.1 + np.exp(-0.2) * (1 - np.exp(-0.3 * 8)) / 0.3
    assert sample(population, [10])["N"][0] == pytest.approx(exact, rel=1e-9)


def test_once_is_a_stage_that_cannot_be_left():
    population = {
        "growth": {"x": "cos(t)"},
        "mortality": 0,
        "integrals": {"ever": "once(x > 1)", "now": "x > 1", "late": "once(t > 2 and x < 0)"},
        "initial": {"density": 1, "over": {"x": [-0.5, 0.5]}},
    }
    values = sample(population, [1, 3])
    np.testing.assert_allclose(values["ever"], [np.sin(1) - 0.5, 0.5], rtol=1e-8)
    np.testing.assert_allclose(values["now"], [np.sin(1) - 0.5, 0], rtol=1e-8)
    np.testing.assert_allclose(values["late"], [0, 0.5 - np.sin(3)], rtol=1e-8)


def test_classes_change_by_rates_and_at_once():
    population = {
        "classes": ["a", "b", "c"],
        "mortality": 0,
        "transitions": [{"from": "a", "to": "b", "rate": 0.5}, {"from": "b", "to": "c", "when": "age > 2"}],
        "births": [{"class": "a", "influx": 1}],
        "integrals": {"A": "a", "B": "b", "C": "c"},
    }
    values = sample(population, [5])
    first, second = 2 * (1 - np.exp(-2.5)), 2 - 2 * (1 - np.exp(-1))
    np.testing.assert_allclose([values[n][0] for n in "ABC"], [first, second, 5 - first - second], rtol=1e-9)


@pytest.mark.parametrize("rate", [1, 300])
def test_flows_both_ways_conserve_the_total(rate):
    population = {
        "classes": ["a", "b"],
        "mortality": 0,
        "transitions": [{"from": "a", "to": "b", "rate": rate}, {"from": "b", "to": "a", "rate": 2 * rate}],
        "integrals": {"B": "b"},
        "initial": {"class": "a", "density": "exp(-age)", "over": {"age": [0, 3]}},
    }
    values = sample(population, [0, 0.5, 20], rtol=1e-7)
    np.testing.assert_allclose(values["N"], values["N"][0], rtol=1e-11)
    np.testing.assert_allclose(values["B"][1:] / values["N"][0], -np.expm1([-1.5 * rate, -60]) / 3, rtol=1e-6)


@pytest.mark.parametrize("power", [0.3, 1, 1.7])
@pytest.mark.parametrize("hazard", ["k / (2 - age)", "k / x"])
def test_life_ends_where_the_hazard_diverges(power, hazard):
    population = {"growth": {"x": -1}, "mortality": hazard, "births": [{"state": {"x": 2}, "influx": 1}]}
    values = sample(population, [1, 7], rtol=1e-7, parameters={"k": power})
    exact = 2 / (power + 1) * np.array([1 - 0.5 ** (power + 1), 1])
    np.testing.assert_allclose(values["N"], exact, rtol=1e-5)


def test_a_weibull_hazard_that_is_infinite_at_birth():
    population = {"mortality": "0.5 / sqrt(age)", "births": [{"influx": 1}]}
    exact = 2 - 6 * np.exp(-2)
    assert sample(population, [4], rtol=1e-6)["N"][0] == pytest.approx(exact, rel=1e-4)


def test_a_rate_that_exists_only_on_its_own_side():
    population = {
        "growth": {"x": 1},
        "mortality": "sqrt(1 - x) if x < 1 else 0",
        "births": [{"state": {"x": 0}, "influx": 1}],
    }
    exact = integral(lambda a: np.exp(2 / 3 * ((1 - a) ** 1.5 - 1)), 0, 1) + 2 * np.exp(-2 / 3)
    assert sample(population, [3], rtol=1e-7)["N"][0] == pytest.approx(exact, rel=1e-5)


def test_the_few_juveniles_that_survive_are_followed_accurately():
    population = {
        "mortality": "25 if age < 1 else 0.1",
        "births": [{"influx": "2 + sin(t)"}],
        "integrals": {"adults": "age > 1"},
    }
    exact = integral(lambda a: (2 + np.sin(6 - a)) * np.exp(-25 - 0.1 * (a - 1)), 1, 6)
    assert sample(population, [6], rtol=1e-5)["adults"][0] == pytest.approx(exact, rel=1e-4, abs=0)


def test_short_seasons_and_pulses_are_not_stepped_over():
    population = {
        "mortality": "(100 if 3.3 < t < 3.301 else 0) + (sin(40 * t) > 0.99) + 2 * (mod(age, 1) < 0.01)",
        "initial": {"cohorts": [{"number": 1}]},
    }
    until = 2 * np.pi
    exposure = 0.1 + 40 * 2 * np.arccos(0.99) / 40 + 7 * 0.02
    assert sample(population, [until], step=3)["N"][0] == pytest.approx(np.exp(-exposure), rel=1e-8)


def test_several_states_and_birth_states():
    population = {
        "growth": {"x": "y", "y": "-x"},
        "mortality": 0.3,
        "births": [
            {"state": {"x": 0, "y": 1}, "influx": 1},
            {"state": {"x": "exp(-t)", "y": 0}, "influx": 2},
        ],
        "integrals": {"X": "max(x, 0)"},
    }

    def term(a):
        return np.exp(-0.3 * a) * (max(np.sin(a), 0) + 2 * max(np.exp(a - 7) * np.cos(a), 0))

    exact = integral(term, 0, 7, *(np.pi / 2 * np.arange(1, 5)))
    assert sample(population, [7])["X"][0] == pytest.approx(exact, rel=1e-8)


def test_the_state_at_birth_passes_a_threshold():
    population = {
        "growth": {"x": 0},
        "mortality": 0,
        "births": [{"state": {"x": "t"}, "influx": 1}],
        "integrals": {"large": "once(x > 1.234)"},
    }
    assert sample(population, [3])["large"][0] == pytest.approx(3 - 1.234, rel=1e-7)


def test_an_integral_that_moves_its_own_threshold():
    # Among ages 0 to t, M = t - (1 + 3 M) once anybody is mature.
    population = {"mortality": 0, "births": [{"influx": 1}], "integrals": {"M": "age > 1 + 3 * M"}}
    np.testing.assert_allclose(sample(population, [0.5, 2, 5], rtol=1e-7)["M"], [0, 0.25, 1], rtol=1e-5)


def test_an_integral_that_depends_on_itself_from_the_start():
    population = {
        "mortality": 0,
        "integrals": {"M": "age > 3 * M", "Q": "1 / (1 + Q)"},
        "initial": {"density": 1, "over": {"age": [0, 6]}},
    }
    values = sample(population, [0, 1], rtol=1e-7)
    np.testing.assert_allclose(values["M"], [1.5, 1.75], rtol=1e-5)
    np.testing.assert_allclose(values["Q"], 2, rtol=1e-7)


def test_a_stiff_resource_takes_few_steps():
    population = {
        "mortality": 0.5,
        "births": [{"fecundity": "2 * R"}],
        "integrals": {"eaten": "R"},
        "initial": {"cohorts": [{"number": 0.1}]},
    }
    environment = {"R": {"change": "1e6 * (1 - R - eaten)", "initial": 1}}
    run = simulation(population, rtol=1e-7, environment=environment)

    def change(_, y):
        return [1e6 * (1 - y[0] - y[0] * y[1]), (2 * y[0] - 0.5) * y[1]]

    exact = solve_ivp(change, (0, 10), [1, 0.1], "Radau", [1, 10], rtol=1e-11, atol=1e-14).y
    values = run.sample([1, 10]).values
    np.testing.assert_allclose([values["R"], values["N"]], exact, rtol=1e-6)
    assert run._stepper._clock["steps"] < 200


def test_a_threshold_in_the_environment_acts_at_its_exact_time():
    population = {"mortality": "2 if R < 0.5 else 0", "initial": {"cohorts": [{"number": 1}]}}
    values = sample(population, [2], environment={"R": {"change": "-R", "initial": 1}})
    assert values["N"][0] == pytest.approx(np.exp(-2 * (2 - np.log(2))), rel=1e-9)


def test_a_total_trapped_on_a_threshold_is_refused():
    population = {"mortality": "3 if N > 1 else 0", "births": [{"influx": 1}]}
    with pytest.raises(NumericalError, match="from both sides"):
        sample(population, [5], rtol=1e-6)


def test_with_no_method_named_the_ebt_takes_over_a_trapped_total():
    model = Model(populations={"N": {"mortality": "3 if N > 1 else 0", "births": [{"influx": 1}]}})
    run = Simulation(model)
    assert run.sample([0.5, 3]).values["N"] == pytest.approx([0.5, 1], rel=5e-3)
    assert run.method == "ebt"


@pytest.mark.parametrize(
    "growth", ["max(0, 0.1 * (food - x) / (1 + food))", "0.05 * (food - x) * (food > x)"]
)
def test_panels_stay_few_when_the_old_linger_at_the_size_at_which_they_would_starve(growth):
    population = {
        "growth": {"x": growth},
        "mortality": "0.02 + 0.5 * max(0, x - food)",
        "births": [{"state": {"x": 0}, "influx": 0.02}],
    }
    run = simulation(population, rtol=1e-6, environment={"food": {"change": "2 - N - food", "initial": 0.5}})
    assert run.sample([4000]).values["food"] == pytest.approx(1, rel=1e-5)
    assert run.state().members[0].panels.shape[1] < 100


@pytest.mark.parametrize("rtol", [1e-3, 1e-4, 1e-5, 1e-6])
@pytest.mark.parametrize("one", ["1", "one"])
def test_nobody_dies_at_a_pole_that_a_steep_logistic_hazard_does_not_have(one, rtol):
    population = {
        "growth": {"x": "0.5 * (2.5 - x)"},
        "mortality": f"0.2 + 0.05 / ({one} + exp(-8 * (x - 2)))",
        "births": [{"state": {"x": 0.5}, "influx": 1}],
    }
    times = np.linspace(20, 60, 41)

    def rates(age, y):
        return [-(0.2 + 0.05 / (1 + np.exp(-8 * (0.5 - 2 * np.exp(-age / 2))))) * y[0], y[0]]

    exact = solve_ivp(rates, (0, 60), [1, 0], t_eval=times, rtol=1e-11, atol=1e-14).y[1]
    values = sample(population, times, rtol=rtol, parameters={"one": 1})
    assert values["N"] == pytest.approx(exact, rel=3 * rtol)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6, 1e-8])
def test_a_steep_curve_of_maturity_is_resolved_along_a_panel(rtol):
    population = {
        "growth": {"x": 1},
        "mortality": 0.05,
        "births": [{"state": {"x": 0}, "influx": 1}],
        "integrals": {"mature": "1 / (1 + exp(-3 * (x - 10)))"},
        "initial": {"birth_rate": 1},
    }
    exact = integral(lambda x: np.exp(-0.05 * x) / (1 + np.exp(-3 * (x - 10))), 0, 800, 5, 10, 15, 100)
    values = sample(population, np.linspace(0, 60, 13), rtol=rtol)
    assert values["mature"] == pytest.approx(exact, rel=10 * rtol)


def test_a_fault_leaves_the_last_good_state():
    population = {
        "growth": {"x": -1},
        "mortality": "sqrt(x)",
        "initial": {"cohorts": [{"number": 1, "x": 1}]},
    }
    run = simulation(population, rtol=1e-6)
    with pytest.raises(InputError, match=r"mortality.*not a number"):
        run.advance(2)
    assert 0.5 < run.t <= 1
    assert run.last_good_state().members[0].points[1, 0] == pytest.approx(1 - run.t)


def test_saving_does_not_change_the_steps():
    population = {"mortality": "0.2 * N", "births": [{"fecundity": "age > 1"}], "initial": {"birth_rate": 1}}
    rare, often = (sample(population, np.linspace(0, 9, count), rtol=1e-5)["N"][-1] for count in (2, 500))
    assert rare == pytest.approx(often, rel=1e-12)


def test_a_step_of_one_rounding_changes_no_flag():
    """It has no boundary to pass, and must not index the flags by -1."""
    run = simulation({"mortality": "0.1 + (t > 100)", "births": [{"influx": 1}]})
    run.advance(27.9)
    run.advance(np.nextafter(27.9, 28))
    assert run._stepper._clock["forced"] == 0
    assert run.values()["N"] == pytest.approx(10 * (1 - np.exp(-2.79)), rel=1e-5)


@pytest.mark.parametrize("speed", [1, 1e5])
def test_a_web_of_classes_follows_its_matrix_exponential_at_any_speed(speed):
    """Its cycles make elimination fill in blocks, and nobody leaves the first class."""
    links = {
        (1, 2): 2 * speed,
        (2, 1): speed,
        (2, 4): speed,
        (4, 1): 3 * speed,
        (3, 1): 0.7,
        (4, 3): 1,
        (3, 0): 0.2,
    }
    matrix = np.zeros((5, 5))
    for (source, target), rate in links.items():
        matrix[[source, target], source] += -rate, rate
    population = {
        "classes": list("abcde"),
        "mortality": 0,
        "transitions": [
            {"from": "abcde"[i], "to": "abcde"[j], "rate": rate} for (i, j), rate in links.items()
        ],
        "initial": {"cohorts": [{"number": 1, "class": "b", "age": age} for age in range(4)]},
    }
    run = simulation(population, rtol=1e-8)
    np.testing.assert_allclose(run.sample([3]).classes[0, 0], 4 * expm(3 * matrix)[:, 1], rtol=1e-7)
    assert run._stepper._clock["evaluations"] < 1e6


def test_panels_that_share_their_rates_fare_as_if_each_had_its_own():
    def epidemic(recovery):
        infection = "300 * (1 + 0.1 * cos(2 * pi * t)) * sick * (1 if age >= 2 else 0.5)"
        population = {
            "classes": ["S", "I", "R"],
            "mortality": "0.1 if age >= 2 else 0.2",
            "births": [{"influx": 0.1, "class": "S"}],
            "transitions": [
                {"from": "S", "to": "I", "rate": infection},
                {"from": "I", "to": "R", "rate": recovery},
            ],
            "integrals": {"sick": "I"},
            "initial": {"cohorts": [{"number": 0.1, "class": "S"}, {"number": 0.002, "class": "I"}]},
        }
        run = simulation(population, rtol=1e-8)
        return run.sample(np.linspace(0.3, 6, 9)).classes, run._stepper._work.structure.shapes["uniform"][0]

    (shared, is_uniform), (apart, also_uniform) = epidemic(20), epidemic("20 + 1e-14 * age")
    assert (is_uniform, also_uniform) == (True, False)
    np.testing.assert_allclose(shared, apart, rtol=3e-7)


def test_many_measured_individuals_do_not_end_a_step_each():
    """The hazard is the number of adults, so 1 / N = 1 + the integral of the share that is adult."""
    ages = np.random.default_rng(1).uniform(0, 1, 2000)
    population = {
        "mortality": "adults",
        "integrals": {"adults": "age >= 1"},
        "initial": {"individuals": {"columns": {"age": ages}, "total": 1}},
    }
    run = simulation(population, rtol=1e-6)
    assert run.sample([2]).values["N"][0] == pytest.approx(1 / (2 + ages.mean()), rel=1e-6)
    assert run._stepper._clock["steps"] < 200
