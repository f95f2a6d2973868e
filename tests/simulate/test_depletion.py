"""A fixed catch h is a hazard h / N, which becomes infinite as the stock runs out."""

import math

import numpy as np
import pytest

from structpop import Model, run

METHODS = pytest.mark.parametrize("method", ["characteristics", "ebt"])


def stock(catch, **keys):
    """N' = N (1 - N) - h"""
    cod = {
        "mortality": f"0.2 + cod + {catch}",
        "births": [{"fecundity": 1.2}],
        "initial": {"cohorts": [{"number": 1}]},
    }
    return Model(parameters={"h": 0.3}, populations={"cod": {**cod, **keys}})


@METHODS
@pytest.mark.parametrize("catch", ["(h / cod if cod > 0 else 0)", "h / cod", "h / (cod + 1e-12)"])
def test_an_overfished_stock_runs_out_and_stays_gone(method, catch):
    for h in (0.3, 0.45):
        result = run(stock(catch).set(h=h), until=20, save_every=0.05, method=method, bins=0)
        t, speed = result.t.values, math.sqrt(h - 0.25)
        end = 2 * math.atan(0.5 / speed) / speed  # 10.288256 at h = 0.3
        exact = 0.5 + speed * np.tan(speed * (end / 2 - t))
        assert result.cod.values[t < end] == pytest.approx(exact[t < end], abs=2e-6)
        assert result.cod.values[t > end + 0.01].max() == 0
        assert result.status == "extinct"
        assert "cod ran out" in result.reason


@METHODS
def test_a_stock_that_ran_out_recovers_when_more_arrive_than_are_caught(method):
    model = stock("h / cod - cod - 0.2", births=[{"influx": "0.1 if t < 6 else 0.5"}])
    result = run(model, until=8, save_every=1, method=method, bins=0)
    assert result.cod.values == pytest.approx([1, 0.8, 0.6, 0.4, 0.2, 0, 0, 0.2, 0.4], abs=1e-3)
    assert "cod ran out" in result.reason


@METHODS
def test_a_fixed_number_of_doses_empties_a_class(method):
    people = {
        "classes": ["waiting", "vaccinated"],
        "mortality": 0,
        "transitions": [{"from": "waiting", "to": "vaccinated", "rate": "0.4 / queue"}],
        "integrals": {"queue": "waiting"},
        "initial": {"cohorts": [{"number": 1, "class": "waiting"}]},
    }
    result = run(Model(populations={"people": people}), until=4, save_every=1, method=method)
    assert result.queue.values == pytest.approx([1, 0.6, 0.2, 0, 0], abs=2e-6)
    assert result.people.values == pytest.approx(1)


@METHODS
def test_a_ban_just_after_the_collapse_comes_too_late(method):
    result = run(stock("h / cod * (t < 10.3)"), until=100, save_every=25, method=method, bins=0)
    assert result.cod.values.tolist() == [1, 0, 0, 0, 0]


@METHODS
def test_a_catch_of_adults_leaves_no_trace_among_the_young(method):
    births = [{"fecundity": "0.3 * (age >= 1)"}]
    catch = "h / adults * (age >= 1) * (t < 12)"
    model = stock(catch, births=births, integrals={"adults": "age >= 1"})
    assert float(run(model, until=14, method=method, rtol=1e-4, bins=0).cod[-1]) == 0


def test_a_sustainable_catch_is_not_remarked_on():
    result = run(stock("h / cod").set(h=0.16), until=40)
    assert float(result.cod[-1]) == pytest.approx(0.8, rel=1e-6)
    assert "ran out" not in result.reason
