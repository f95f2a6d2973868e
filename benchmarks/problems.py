"""The test problems, and how the error and the cost of a solution are measured."""

import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import structpop


class Problem(NamedTuple):
    name: str
    until: float
    every: float  # the error is the largest relative one at the multiples of this time
    variables: tuple[str, ...]
    coarsest: float  # interval between cohorts
    exact: float | None = None  # the closed form of the one variable at the end


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem("chain", 500, 20, ("resource", "predator"), 2),
        Problem("grazer", 150, 150, ("biomass",), 0.8, 1.298077347940998),
        Problem("trees", 5000, 5000, ("biomass",), 10, 13933.155491896698),
        Problem("daphnia", 200, 50, ("food",), 0.8),
    )
}


@cache
def model_of(name: str) -> structpop.Model:
    path = Path(__file__).parent / "models" / f"{name}.toml"
    return structpop.load(path if path.exists() else name)


def solve(problem: Problem, **settings: float | str) -> np.ndarray:
    """The problem's variables, [time, variable], by a whole call of `structpop.run`."""
    run = structpop.run(
        model_of(problem.name), until=problem.until, save_every=problem.every, bins=0, **settings
    )
    return np.column_stack([run[name].values[1:] for name in problem.variables])


@cache
def reference(problem: Problem) -> np.ndarray:
    """The closed form, or else a run at a tight tolerance. The tests hold such runs to independent values."""
    return solve(problem, rtol=1e-12) if problem.exact is None else np.array([[problem.exact]])


def error(problem: Problem, values: np.ndarray) -> float:
    return float(np.abs(values / reference(problem) - 1).max())


def timed(task: Callable[[], object], patience: float = 1.0) -> tuple[float, object]:
    """The least CPU time of up to five calls, fewer once `patience` seconds are spent, and the result."""
    seconds: list[float] = []
    while len(seconds) < 5 and sum(seconds) < patience:
        start = time.process_time()
        result = task()
        seconds.append(time.process_time() - start)
    return min(seconds), result
