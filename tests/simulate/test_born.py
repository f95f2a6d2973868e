"""Those born in events, in runs and in the means of attractors."""

import math

import numpy as np
import pytest
from run_helpers import BOTH_METHODS, fish

import structpop
from structpop import run
from structpop.analysis.attractor import settle


def doubling(**top):
    """Every year each fish bears one more, from t = 0 on."""
    spawn = {"births": [{"fecundity": 1, "state": {"x": 0}}]}
    events = [{"at": 0, "every": 1, "populations": {"fish": spawn}}]
    return fish({"events": events, **top}, initial={"cohorts": [{"number": 1, "x": 0}]})


@BOTH_METHODS
def test_a_run_counts_them_through_files_and_resumptions(settings, tolerance, tmp_path):
    run(doubling(), until=2, save_every=0.5, output=tmp_path / "run.nc", **settings)
    result = run(resume=run(resume=tmp_path / "run.nc", until=3.5), until=5, estimate_error=True)
    assert result["fish_born"].values == pytest.approx(2 ** (1 + np.floor(result["t"].values)) - 1)
    assert result["fish_born"].attrs["error"] < tolerance
    assert float(run(doubling(), start=result, until=0, **settings)["fish_born"][0]) == pytest.approx(64)


def test_a_run_that_kept_no_count_gets_one_from_its_end():
    earlier = run(doubling(), until=1, save_every=1).drop_vars("fish_born")
    with pytest.warns(UserWarning, match="fish_born is counted from t = 1"):
        born = run(resume=run(resume=earlier, until=2), until=3)["fish_born"]
    assert born.values == pytest.approx([math.nan, 0, 4, 12], nan_ok=True)
    assert "from t = 1" in born.attrs["comment"]


def test_the_name_is_taken_only_where_it_is_free_and_needed():
    assert set(run(doubling(outputs={"fish_born": 7}), until=2)["fish_born"].values) == {7}
    assert "fish_born" not in run(fish(births=[{"influx": 1, "state": {"x": 0}}]), until=1)


def test_the_mean_birth_rate_of_a_cycle_counts_pulses_beside_other_births():
    stock = {"at": 0.5, "every": 2, "populations": {"fish": {"births": [{"influx": 3}]}}}
    model = structpop.Model(populations={"fish": {"mortality": 2, "births": [{"influx": 1}]}}, events=[stock])
    cycle = structpop.periodic_orbit(model)
    assert (cycle.mean["fish_births"], cycle.max["fish_births"]) == pytest.approx((2.5, 1), rel=1e-6)
    assert "fish_born" not in cycle.mean


def test_the_mean_birth_rate_in_chaos_is_the_mean_number_of_an_annual():
    """Over Ricker's map that is r, since the logarithm neither rises nor falls."""
    found = settle(structpop.load("annual").set(r=2.8), until=100)
    assert found.period is None
    assert found.mean["plants_births"] == pytest.approx(2.8, rel=0.02)
