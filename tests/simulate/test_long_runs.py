import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from run_helpers import BOTH_METHODS, fish, last

import structpop
from structpop import InputError, open_result, run, save
from structpop.base.progress import observed_by

ONE_FISH = {"cohorts": [{"number": 1, "x": 0}]}
# An event that changes nothing makes the run report its progress at known times.
PAUSES = {"events": [{"at": 2.345, "every": 1, "populations": {"fish": {"survival": 1}}}]}


def breeding(fecundity, top=None, **keys):
    return fish(top, births=[{"fecundity": fecundity, "state": {"x": 0}}], initial=ONE_FISH, **keys)


class AtProgress:
    def __init__(self, action):
        self.action = action

    def note(self, message):
        pass

    def progress(self, task, fraction):
        if task == "Simulating" and 0 < fraction < 1 and self.action:
            action, self.action = self.action, None
            action()


@pytest.mark.parametrize(("method", "tolerance"), [("characteristics", 1e-5), ("ebt", 1e-4)])
def test_a_resumed_run_matches_an_unbroken_one(tmp_path, method, tolerance):
    model, file = structpop.load("voles").set(gamma=2), tmp_path / "run.nc"
    whole = run(model, until=6, save_every=0.1, method=method)
    run(model, until=2.7, save_every=0.1, method=method, output=file)
    resumed = run(resume=file, until=6, output=file)
    assert resumed.method == method
    assert resumed.t.values.tolist() == whole.t.values.tolist()
    assert resumed.mature.values == pytest.approx(whole.mature.values, rel=tolerance)
    assert resumed.voles_by_age.shape == whole.voles_by_age.shape
    assert open_result(file).identical(resumed)


def test_a_run_may_be_resumed_by_the_other_method():
    first = run(structpop.load("daphnia"), until=10)
    assert last(run(resume=first, until=50, method="ebt"), "food") == pytest.approx(0.1858392, rel=3e-3)


def test_resuming_refuses_what_would_not_be_the_same_run():
    model = structpop.load("daphnia")
    first = run(model, until=10)
    with pytest.raises(InputError, match="already at t = 10"):
        run(resume=first, until=5)
    with pytest.raises(InputError, match="another model"):
        run(structpop.load("forest"), resume=first, until=20)
    with pytest.raises(InputError, match="damaged"):
        run(resume=first.isel(last_state_entry=slice(50)), until=20)
    with pytest.warns(UserWarning, match="K = 0.3"):
        run(model.set(K=0.3), resume=first, until=11)


@BOTH_METHODS
def test_ctrl_c_keeps_the_run_so_far(tmp_path, settings, tolerance):
    model, file = breeding(0.5, PAUSES, mortality=1), tmp_path / "run.nc"
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    try:
        with (
            observed_by(AtProgress(lambda: signal.raise_signal(signal.SIGINT))),
            pytest.warns(match="interrupted"),
        ):
            stopped = run(model, until=9, save_every=1, output=file, **settings)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)
    assert open_result(file).status == stopped.status == "interrupted"
    assert 0 < stopped.t[-1] < 4
    assert stopped.fish.values == pytest.approx(np.exp(-stopped.t.values / 2), rel=tolerance)
    resumed = run(resume=file)
    assert resumed.t.values.tolist() == list(range(10))
    assert resumed.fish.values == pytest.approx(np.exp(-np.arange(10) / 2), rel=tolerance)


@pytest.mark.parametrize(("ending", "status"), [("kill", "checkpoint"), ("terminate", "interrupted")])
def test_a_killed_process_leaves_a_run_that_resumes(tmp_path, ending, status):
    file, model = tmp_path / "run.nc", structpop.load("daphnia").set(K=0.15)
    run(model, until=1)  # so that the other process compiles nothing
    script = (
        "import structpop as s, sys; "
        "s.run(s.load('daphnia').set(K=0.15), until=1e9, save_every=1e4, bins=0, "
        "output=sys.argv[1], checkpoint_every=0.01)"
    )
    with subprocess.Popen([sys.executable, "-W", "ignore", "-c", script, file]) as process:
        try:
            while not file.exists() and process.poll() is None:
                time.sleep(0.02)
            getattr(process, ending)()
            process.wait(timeout=120)
        finally:
            process.kill()
    kept = open_result(file)
    assert kept.status == status
    end = math.ceil(kept.t[-1]) + 50
    assert last(run(resume=kept, until=end), "food") == pytest.approx(
        last(run(model, until=end, bins=0), "food"), rel=1e-4
    )


@BOTH_METHODS
def test_a_failure_keeps_the_run_so_far_with_its_reason(tmp_path, settings, tolerance):
    file = tmp_path / "run.nc"
    with pytest.raises(InputError, match=r"hazard is negative.* is in .*run\.nc") as caught:
        run(
            fish(mortality="1 if t < 2.5 else -1", initial=ONE_FISH),
            until=5,
            save_every=1,
            output=file,
            **settings,
        )
    kept = open_result(file)
    assert kept.identical(caught.value.run)
    assert kept.status == "failed" and "hazard is negative" in kept.reason
    assert kept.fish.values[:3] == pytest.approx(np.exp([0, -1, -2]), rel=tolerance)


def test_a_run_that_fails_at_once_leaves_an_earlier_file(tmp_path):
    save(run(fish(initial=ONE_FISH), until=1), file := tmp_path / "run.nc")
    with pytest.raises(InputError):
        run(fish(mortality="x - 1", initial=ONE_FISH), until=1, output=file)
    assert open_result(file).status == "complete"


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
@pytest.mark.parametrize(
    ("fecundity", "first", "final"), [("fish", 0.9, 1.1), ("10", 23, 72)], ids=["sudden", "steady"]
)
def test_unbounded_growth_ends_the_run_with_its_reason(method, fecundity, first, final):
    with pytest.warns(RuntimeWarning, match="fish grows without bound"):
        result = run(breeding(fecundity), until=100, method=method, rtol=1e-4)
    assert result.status == "unbounded"
    assert first < result.t[-1] < final
    assert np.isfinite(result.fish).all()


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
def test_extinction_is_stated_and_spares_the_remaining_steps(method):
    result = run(breeding(0.5, mortality=2), until=1e7, method=method, rtol=1e-3, step=0.05)
    assert (result.status, result.t[-1], result.fish[-1]) == ("extinct", 1e7, 0)
    assert "fish went extinct" in result.reason


def test_the_environment_goes_on_after_extinction():
    result = run(structpop.load("daphnia").set(K=0.05), until=1000)
    assert result.status == "extinct"
    assert (result.t[-1], last(result, "food")) == (1000, pytest.approx(0.05))


def test_a_deep_trough_is_no_extinction():
    result = run(breeding("0 if t < 20 else 4", mortality=2), until=24)
    assert result.status == "complete" and "extinct" not in result.reason
    assert last(result, "fish") == pytest.approx(math.exp(-32), rel=1e-3)


def test_a_fall_from_a_vast_start_is_no_extinction():
    model = fish(mortality=1, births=[{"influx": 1, "state": {"x": 0}}], initial=ONE_FISH).start(fish=1e15)
    assert run(model, until=100).status == "complete"


def test_an_empty_population_waits_for_its_stocking():
    stock = {"at": 50, "populations": {"fish": {"births": [{"influx": 3, "state": {"x": 0}}]}}}
    assert last(run(fish({"events": [stock]}), until=60), "fish") == pytest.approx(3)
