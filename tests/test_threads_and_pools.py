"""The package within a larger program."""

import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import numpy as np
import pytest

import structpop
from structpop.model.graph import symbol


def logistic(b):
    """It rests at b - 1, with that rate of return, and R0 is b. A mutant's fitness is its excess of `x`."""
    life = {"mortality": "1 + p", "births": [{"fecundity": f"{b} + x"}], "initial": {"birth_rate": 0.1}}
    return structpop.Model(parameters={"x": 0}, populations={"p": life})


@pytest.fixture
def pool():
    """Threads that take turns far more often than usual."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(4) as threads:
        yield threads
    sys.setswitchinterval(usual)


def test_threads_make_one_node_of_one_formula(pool):
    made = list(pool.map(lambda _: [symbol("time") + k / 7 for k in range(3000)], range(4)))
    assert all(nodes == made[0] for nodes in made)


def test_threads_share_a_model_and_leave_all_settings_alone(pool, tmp_path):
    def work(model, x):
        model, file = model.set(x=x), tmp_path / f"{x}.nc"
        for method in ("characteristics", "ebt"):
            result = structpop.run(model, until=25, method=method, output=file)
            assert structpop.open_result(file).identical(result)
            assert result["p"][-1] == pytest.approx(1 + x, rel=1e-4)
        assert structpop.equilibrium(model).values["p"] == pytest.approx(1 + x)
        assert structpop.plot(structpop.demography(model)).axes

    work(logistic(2), 0)  # libraries add their own filters as they are imported
    before = list(warnings.filters), dict(matplotlib.rcParams)
    list(pool.map(work, [logistic(2)] * 4, range(4)))
    assert (warnings.filters, dict(matplotlib.rcParams)) == before


def test_results_work_in_another_process():
    model = logistic(2)
    results = [
        structpop.equilibrium(model),
        structpop.analyse(model),
        structpop.evolve(model, {"x": (0, 1)}, points=3),
        structpop.demography(model),
        structpop.delay_eigenvalues({0: 2, 1: -np.e}),
    ]
    program = """if True:
        import pickle, sys, structpop
        results = pickle.load(sys.stdin.buffer)
        resting = structpop.run(results[0].model, start=results[0], until=1)["p"].values
        found = [(str(result), result.to_dataset().kind) for result in results]
        pickle.dump((found, resting, results[2].fitness(0.7, 0.2)), sys.stdout.buffer)
    """
    reply = subprocess.check_output([sys.executable, "-c", program], input=pickle.dumps(results))
    found, resting, fitness = pickle.loads(reply)
    assert found == [(str(result), result.to_dataset().kind) for result in results]
    assert resting == pytest.approx(1) and fitness == pytest.approx(0.5)


def test_an_error_keeps_its_run_in_a_pickle():
    with pytest.raises(structpop.InputError) as caught:
        life = {"mortality": "1 - t", "initial": {"cohorts": [{"number": 1}]}}
        structpop.run(structpop.Model(populations={"p": life}), until=2)
    copy = pickle.loads(pickle.dumps(caught.value))
    assert str(copy) == str(caught.value) and copy.run.identical(caught.value.run)
