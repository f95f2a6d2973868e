import math

import numpy as np
import pytest
from run_helpers import BOTH_METHODS, fish, last

from structpop import InputError, run
from structpop.simulate.events.recombine import recombine
from structpop.simulate.simulation import Simulation

ONE_FISH = {"cohorts": [{"number": 1, "x": 0}]}
EVEN = {"density": "1", "over": {"x": [0, 1]}}


def event(at, effect=None, **keys):
    return {"at": at, **keys, **({"populations": {"fish": effect}} if effect else {})}


@BOTH_METHODS
@pytest.mark.parametrize(("initial", "reserve"), [(ONE_FISH, 0), (EVEN, 0.5)], ids=["points", "panels"])
def test_spawning_spends_the_reserve(settings, tolerance, initial, reserve):
    spawn = {"births": [{"fecundity": "2 * x", "state": {"x": 0}}], "state": {"x": 0}}
    model = fish(
        {"events": [event(1, spawn, every=1)]}, mortality=0.9, integrals={"stored": "x"}, initial=initial
    )
    result = run(model, until=6.5, save_every=0.5, **settings)
    t = result.t.values[2:]
    exact = np.exp(-0.9 * t) * (3 + 2 * reserve) * 3 ** (np.floor(t) - 1)
    assert result.fish.values[2:] == pytest.approx(exact, rel=tolerance)
    assert result.stored.values[2:] == pytest.approx(exact * (t % 1), rel=tolerance)


@BOTH_METHODS
def test_a_harvest_takes_only_the_large(settings, tolerance):
    harvest = event([2, 2.25], {"survival": "0.25 if x >= 1.337 else 1"})
    model = fish({"events": [harvest]}, mortality=0.3, births=[{"influx": 1, "state": {"x": 0}}])

    def born_between(first, final):
        return (math.exp(-0.3 * (3 - final)) - math.exp(-0.3 * (3 - first))) / 0.3

    exact = born_between(0, 0.663) / 16 + born_between(0.663, 0.913) / 4 + born_between(0.913, 3)
    assert last(run(model, until=3, **settings), "fish") == pytest.approx(exact, rel=tolerance)


@BOTH_METHODS
def test_stocking_adds_individuals_of_an_age_and_class(settings, tolerance):
    stock = event(
        0, {"births": [{"influx": 10, "age": 2, "class": "reared", "state": {"x": 5}}]}, every=1, last=2
    )
    model = fish(
        {"events": [stock]},
        classes=["wild", "reared"],
        mortality=0.5,
        max_age=5.25,
        integrals={"ages": "age"},
    )
    result = run(model, until=4, **settings)
    assert result.fish[0] == 10
    assert result.fish_by_class.values[-1] == pytest.approx(
        [0, 10 * (math.exp(-1.5) + math.exp(-1))], rel=tolerance
    )
    assert last(result, "ages") == pytest.approx(50 * math.exp(-1.5) + 40 * math.exp(-1), rel=tolerance)


@BOTH_METHODS
def test_a_saved_time_at_an_event_shows_the_state_after_it(settings, tolerance):
    top = {
        "environment": {"food": {"change": "-food", "initial": 0}},
        "events": [event(0.1, every=0.1, environment={"food": "food + fish"})],
    }
    result = run(fish(top, initial=ONE_FISH), until=1.2, save_every=0.1, **settings)
    assert result.food.values == pytest.approx(
        (1 - np.exp(-result.t.values)) / (1 - math.exp(-0.1)), rel=tolerance
    )


@BOTH_METHODS
def test_events_of_one_time_happen_in_order_and_a_moved_state_crosses_thresholds(settings, tolerance):
    events = [event(1, {"state": {"x": "2 * x"}}), event(1, {"survival": "x < 0.7", "state": {"x": 0}})]
    model = fish({"events": events}, growth={"x": 0}, integrals={"was_big": "once(x > 0.6)"}, initial=EVEN)
    result = run(model, until=2, **settings)
    assert (last(result, "fish"), last(result, "was_big")) == pytest.approx((0.35, 0.05), rel=tolerance)


@BOTH_METHODS
def test_inherited_states_keep_their_moments_in_few_cohorts(settings, tolerance):
    spawn = {
        "births": [
            {"fecundity": 0.5, "state": {"x": "x / 2"}},
            {"fecundity": 0.5, "state": {"x": "(x + 1) / 2"}},
        ]
    }
    model = fish(
        {"events": [event(1, {**spawn, "survival": 0}, every=1)]},
        growth={"x": 0},
        integrals={"square": "x^2"},
        initial=ONE_FISH,
    )
    simulation = Simulation(model, **settings)
    values = simulation.sample([20]).values
    count = 2**20  # spread evenly over k / count
    assert values["square"] == pytest.approx((count - 1) * (2 * count - 1) / (6 * count**2), rel=tolerance)
    assert simulation.state().members[0].points.shape[1] <= 200


def test_an_event_reads_what_individuals_feel():
    thinning = event(1, {"survival": "1 / (1 + above)"})
    cohorts = [{"number": 2, "x": 1}, {"number": 4, "x": 2}]
    model = fish(
        {"events": [thinning]}, feels={"above": {"sum": "1", "larger": "x"}}, initial={"cohorts": cohorts}
    )
    assert last(run(model, until=1), "fish") == pytest.approx(2 / (1 + 4 + 1) + 4 / (1 + 2))


def test_recombination_keeps_moments_of_two_states():
    generator = np.random.default_rng(1)
    states, numbers = generator.lognormal(size=(2, 3000)), generator.random(3000)
    few, weights = recombine(states, numbers)
    assert len(weights) <= 160 and weights.min() > 0
    assert weights @ (few[0] ** 2 * few[1]) == pytest.approx(numbers @ (states[0] ** 2 * states[1]), rel=1e-9)


@BOTH_METHODS
def test_a_run_resumed_at_an_event_has_it_once(settings, tolerance):
    model = fish({"events": [event(0.1, {"survival": 0.5}, every=0.1)]}, initial=ONE_FISH)
    assert last(run(resume=run(model, until=0.3, **settings), until=0.7), "fish") == pytest.approx(
        2**-7, rel=tolerance
    )


@pytest.mark.parametrize(
    ("faulty", "words"),
    [
        (
            event(1, {"survival": "x + 1"}),
            r"populations.fish.survival: the formula is above 1 \(2\) at t = 1",
        ),
        (event(1, {"state": {"x": "log(-x)"}}), "state.x: the formula is not a finite number"),
        (
            event(1, {"births": [{"fecundity": "-x", "state": {"x": 0}}]}),
            "fecundity: the formula is negative",
        ),
        (event(1, {"survival": 0.5}, every="1 - 1"), "every"),
        (event(1, {"survival": 0.5}, every=1e-9), "events up to t = 2"),
    ],
)
def test_a_faulty_event_is_named(faulty, words):
    with pytest.raises(InputError, match=words):
        run(fish({"events": [faulty]}, initial=ONE_FISH), until=2)


@BOTH_METHODS
def test_those_who_stopped_on_a_threshold_keep_their_side_through_events(settings, tolerance):
    model = fish(
        {"events": [{"at": 2, "every": 1, "populations": {"fish": {"survival": "0.5 if x > 0.7 else 1"}}}]},
        growth={"x": "x < 0.7"},
        initial={"density": 2, "over": {"x": [0, 0.5]}},
    )
    assert last(run(model, until=4.5, **settings), "fish") == pytest.approx(1 / 8, rel=tolerance)


def test_an_event_does_not_trip_over_the_last_of_the_old():
    model = fish(
        {"events": [{"at": 2, "populations": {"fish": {"survival": 0.5}}}]},
        mortality="0.721 / (13.341 - age)",
        max_age=13.341,
        births=[{"state": {"x": 0}, "influx": 1}],
        initial={"birth_rate": 1},
    )
    result = run(model, until=16, save_every=2)
    assert result.fish.values[[1, -1]] == pytest.approx([13.341 / 1.721 / 2, 13.341 / 1.721], rel=1e-5)


def test_a_steep_selectivity_is_resolved_along_a_panel():
    harvest = {"at": 1, "populations": {"fish": {"survival": "1 / (1 + exp(30 * (x - 1.3)))"}}}
    result = run(fish({"events": [harvest]}, initial=EVEN), until=2)
    exact = 1 - (math.log1p(math.exp(21)) - math.log1p(math.exp(-9))) / 30
    assert last(result, "fish") == pytest.approx(exact, rel=1e-7)
