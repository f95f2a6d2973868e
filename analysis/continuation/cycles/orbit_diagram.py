"""The orbit diagram: where no cycle is known to be stable, the values of a long run once in each period.

Values of the parameter are taken from coarse to fine for as long as the budget lasts. Each run starts from the end
of the nearest, so that its transient is short.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ....base.errors import InputError, NumericalError
from ....base.progress import report
from ....model.model import Problem
from ....numerics.work import nominal_time
from ....simulate.state import State
from ...shared.perturbation import at_time, perturbed, tallies
from .rows import CycleRow, Values
from .solver import OrbitSolver, calendar

_FINEST = 128  # values across the range
_TRANSIENT, _SHOWN = 40, 40  # periods
_RTOL = 1e-4  # less than the size of a dot
_TASK = "Simulating beyond the last cycle"


def attractors(
    solver: OrbitSolver, branches: list[list[CycleRow]], seconds: float
) -> tuple[list[tuple[float, list[Values]]], list[str]]:
    """Each value of the parameter with the run's values, and notes."""
    deadline, ends = nominal_time() + seconds, dict[float, State]()
    found, failed = list[tuple[float, list[Values]]](), list[str]()
    wanted = [value for value in _coarse_to_fine(solver) if not _is_stable(branches, value)]
    for value in wanted:
        report(_TASK, max(len(found) / len(wanted), 1 - (deadline - nominal_time()) / seconds))
        nearest = min(ends, key=lambda other: abs(other - value), default=None)
        try:
            ends[value], values = _run(
                solver, value, None if nearest is None else ends[nearest], deadline + seconds
            )
            found.append((value, values))
        except (InputError, NumericalError) as error:
            failed.append(f"At {solver.range.name} = {value:.6g} no attractor is shown. {error}")
        if nominal_time() > deadline:
            break
    report(_TASK, 1)
    notes = failed[:1] + [f"So it is at {len(failed) - 1} more values."] * (len(failed) > 1)
    if len(found) + len(failed) < len(wanted):
        notes.append(
            f"Where no branch is stable, {len(found)} of {len(wanted)} runs are shown. A larger budget gives more."
        )
    return sorted(found, key=lambda own: own[0]), notes


def _coarse_to_fine(solver: OrbitSolver) -> Iterator[float]:
    for count in sorted(range(_FINEST + 1), key=lambda count: -(count & -count or _FINEST)):
        yield float(solver.range.at(count / _FINEST))


def _is_stable(branches: list[list[CycleRow]], value: float) -> bool:
    return any(
        (one.value - value) * (other.value - value) <= 0 and {one.stable, other.stable} - {None} == {True}
        for rows in branches
        for one, other in pairwise(rows)
    )


def _run(
    solver: OrbitSolver, value: float, near: State | None, deadline: float
) -> tuple[State, list[Values]]:
    model = solver.model_at(value)
    problem, (begins, period) = Problem(model), calendar(model)
    # A run that has lost a species, or has another calendar, is no start.
    if near is not None and not (np.isclose(near.t, begins) and near.inputs.all()):
        near = None
    start = near and perturbed(problem, near, 0.01)
    run = solver.run(model, start, _RTOL, deadline)
    first = _TRANSIENT * (1 if near else 3)
    series = run.sample(begins + period * np.arange(first, first + _SHOWN)).values
    shown = [name for name in series if name not in tallies(problem) or (np.diff(series[name]) <= 0).any()]
    return at_time(run.state(), begins), [
        {name: float(series[name][k]) for name in shown} for k in range(_SHOWN)
    ]
