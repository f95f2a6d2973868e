"""Simulate in ever longer windows until the last one can be judged."""

import math
from collections.abc import Iterator
from dataclasses import replace
from numbers import Real

from ...base.errors import InputError
from ...model.model import Model
from ...numerics.work import nominal_time
from ...simulate.defaults.scales import RTOL
from ...simulate.simulation import BlowUp, OutOfTime, Simulation
from ...simulate.state import State
from .attractor import Attractor
from .judge import Judge
from .series import Series
from .watch import Watch

BUDGET = 60.0  # nominal seconds
_MOST_DURATIONS = 1024  # of a run with no given end, which is some tens of lifetimes


def settle(
    model: Model,
    start: State | None = None,
    *,
    until: float | None = None,
    budget: float = BUDGET,
    method: str | None = None,
    rtol: float = RTOL,
    step: float | None = None,
    precision: float = 0.1,
    history: Series | None = None,
) -> Attractor:
    """What a run from the model's initial state, or from `start`, settles on.

    Without `until` it goes on until it has settled or has had its `budget` of nominal seconds. `precision` is then
    the relative error to which the Lyapunov exponent of chaos is measured. `history` is the run up to `start`.
    """
    for name, value in (("until", until), ("budget", budget)):
        if value is not None and not (isinstance(value, Real) and 0 < value < math.inf):
            raise InputError(f"{name} cannot be {value!r:.40}. Give a finite number greater than 0.")
    watch = Watch(Simulation(model, start, method=method, rtol=rtol, step=step), history)
    if until is None and math.isfinite(watch.forcing.ends):
        until = watch.forcing.ends
    if until is not None and until <= watch.t:
        raise InputError(f"{model.name}: the run is already at t = {watch.t:g}. Give a later end.")
    judge = Judge(watch, precision, budget)
    try:
        if until is None:
            return _until_settled(watch, judge, budget)
        for end in _ends_before(watch, until):
            judge.glance(watch.look(end))
        return judge.verdict(watch.look(until), last=True)
    except OutOfTime:
        reason = f"The budget of {budget:g} s was spent at t = {watch.t:.6g}, before the run could be judged."
        return judge.attractor("undecided", reason, watch.series.last(0.5))
    except BlowUp as error:
        reason = str(error).removeprefix(f"{model.name}: ").partition(". ")[0]
        return judge.attractor("unbounded", f"{reason}.", watch.series.last(0.1))


def _first_span(watch: Watch) -> float:
    """Some tens of lifetimes, however long the model's events may wait."""
    return max(
        16 * watch.scales.lifetime, 12 * (watch.forcing.period or max(watch.forcing.periods, default=0))
    )


def _ends_before(watch: Watch, until: float) -> Iterator[float]:
    """Each window is twice as long as the one before, and the last is half the run."""
    origin = watch.t
    if origin < watch.forcing.begins < until:
        yield (origin := watch.forcing.begins)
    halvings = max(1, int(math.log2((until - origin) / _first_span(watch))) + 1)
    yield from (origin + (until - origin) / 2**power for power in range(halvings, 0, -1))


def _until_settled(watch: Watch, judge: Judge, budget: float) -> Attractor:
    if watch.t < watch.forcing.begins < math.inf:
        watch.look(watch.forcing.begins)
    origin, span, began = watch.t, _first_span(watch), nominal_time()
    # Windows are planned to fit the budget. This catches one that turns out far slower than the last.
    watch.simulation.deadline = began + 1.5 * budget
    longest = _MOST_DURATIONS * span if math.isfinite(watch.forcing.begins) else 8 * span
    judge.glance(watch.look(origin + span / 2))
    span /= 2
    while True:
        before = nominal_time()
        window = watch.look(watch.t + span)
        pace, elapsed = (nominal_time() - before) / span + 1e-300, watch.t - origin
        affordable = (budget - (nominal_time() - began)) / pace / (2 if judge.wants_twin else 1)
        # A window much shorter than the run before it would take a slow drift for rest.
        last = elapsed >= longest or affordable < elapsed / 3
        attractor = judge.verdict(window, last)
        if attractor.kind != "undecided":
            return attractor
        if last:
            return replace(attractor, reason=f"{attractor.reason} The search ended at t = {watch.t:.6g}.")
        span = min(elapsed, affordable)
