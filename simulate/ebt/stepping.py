"""Time steps: each flows with all modes frozen, cuts the cohorts at thresholds, and corrects for that."""

import math

import numpy as np

from ...base.jit import call, entry, inner
from ...model.definition import Array
from ..recorder import Recorder, deposit, is_due
from .births import close_birth_cohorts, open_birth_cohorts
from .cutting import VALUES, commit
from .jumps import MAX_STOPS, correct, cut_consistently, stop_early, sudden_jump
from .runge_kutta import ERROR, flow, leaps_zero, relative_size
from .sums import solve_sums
from .train import (
    AIM,
    BIRTH_COHORTS,
    CHECK,
    FAULT,
    FINE,
    FORCED,
    FULL,
    INTERVAL_INDEX,
    LEDGER,
    MOMENT,
    NOW,
    OVERFLOW,
    PIECES,
    RETRY,
    SETTLING,
    STALLED,
    STEP,
    STOPS,
    THIN,
    TRIAL,
    UNSOLVED,
    WORK,
    Train,
    copy,
    headcount,
    row_sum,
)

# SETTLING counts down the steps of no length that follow a jump. At this value the step only finds the sums.
MAX_SETTLING, REFRESH = 8, 100
# Intervals between merges of old cohorts, which take a return to Python.
THIN_EVERY = 64
MAX_WORK = 1e7  # evaluations of one cohort, after which control returns to Python
SHORTEST = 1e-9  # step, relative to the interval
# A product of two such values is still finite.
LARGEST = 1e150


@entry
def advance(train: Train, recorder: Recorder, until: float) -> int:
    clock = train.clock
    clock[WORK] = 0
    while True:
        t = end = train.contexts[NOW, 0]
        if clock[SETTLING] == 0:
            while is_due(recorder, t):
                _record(train, recorder)
            if t >= until or clock[WORK] > MAX_WORK:
                return FINE
            end = _next_end(train, recorder, until)
        index = clock[INTERVAL_INDEX]
        status = _attempt(train, end)
        if status == RETRY:
            continue
        if status != FINE:
            return status
        if clock[INTERVAL_INDEX] != index and end > t and int(clock[INTERVAL_INDEX]) % THIN_EVERY == 0:
            return THIN


@inner
def _next_end(train: Train, recorder: Recorder, until: float) -> float:
    t, h, end = train.contexts[NOW, 0], train.clock[STEP], min(until, train.clock[AIM])
    if recorder.cursor[0] < recorder.cursor[1]:
        end = min(end, recorder.times[recorder.cursor[0]])
    boundary = (train.clock[INTERVAL_INDEX] + 1) * train.interval
    # A millionth of an interval is rounding, here and below, and gets no step of its own.
    if boundary < end - 1e-6 * train.interval:
        end = boundary
    if train.clock[STOPS] >= MAX_STOPS:
        h = min(h, train.interval / MAX_STOPS)
    steps = np.ceil((end - t) / h - 0.01)
    return float(end if steps <= 1 else t + (end - t) / steps)


@inner
def _attempt(train: Train, end: float) -> int:
    layout, clock, contexts = train.layout, train.clock, train.contexts
    h, refresh = end - contexts[NOW, 0], clock[SETTLING] >= REFRESH
    _transfer(train, NOW, TRIAL)
    contexts[TRIAL, layout.ceiling] = 2 / max(h, SHORTEST * train.interval)
    copy(contexts[TRIAL], contexts[MOMENT], layout.own)
    contexts[MOMENT, layout.ceiling] *= 64
    solved, error, proposal = flow(train, end), 0.0, clock[STEP]
    if h > 0:
        error = relative_size(train, ERROR, h) / train.rtol if solved else math.inf
        if error <= 1 and leaps_zero(train):
            error = 32.0  # which about halves a step of fifth order
        factor = min(max(0.9 / error**0.2, 0.2), 5.0) if error < math.inf else 0.2
        # A step cut short by a stop says little about the next.
        proposal = min(h * factor if factor < 5 else max(5 * h, clock[STEP]), train.interval)
    shortest = max(SHORTEST * train.interval, 1e-15 * abs(end))
    if not error <= 1 and h > 2 * shortest:
        clock[STEP] = max(proposal, shortest)
        return RETRY
    clock[FORCED] = 0 if error <= 1 else clock[FORCED] + 1
    if not solved:
        return UNSOLVED
    if not error < math.inf or clock[FORCED] > 200:
        return STALLED
    jumped = False
    for p in range(len(train.populations)):
        train.counts[PIECES, p] = train.counts[LEDGER, p] = 0
    if not refresh:
        close_birth_cohorts(train, h)
        if not cut_consistently(train):
            return FULL
        theta = sudden_jump(train)
        jumped = theta >= 0
        if h > 0 and (stop_early(train, theta) or not correct(train, h)):
            return RETRY
    status = _finish(train, h, jumped)
    if status == FINE:
        clock[STEP] = max(proposal, shortest)
    return status


@inner
def _transfer(train: Train, source: int, target: int) -> None:
    layout = train.layout
    for p in range(len(train.populations)):
        train.counts[target, p] = count = train.counts[source, p]
        for row in range(layout.rows):
            copy(train.tables[source, p, row], train.tables[target, p, row], count)
    copy(train.contexts[source], train.contexts[target], layout.ceiling)
    for place in range(train.scalars.shape[1]):
        train.scalars[target, place] = train.scalars[source, place] if place < layout.variables else 0.0


@inner
def _keep_positive(table: Array, count: int, first: int, stop: int) -> None:
    """Make good a negative number from the other classes of its cohort."""
    for row in range(first, stop):
        for i in range(count):
            if table[row, i] < 0:
                number, positive = max(headcount(table, i, first, stop), 0.0), 1e-300
                for c in range(first, stop):
                    positive += max(table[c, i], 0.0)
                for c in range(first, stop):
                    table[c, i] = max(table[c, i], 0.0) * (number / positive)


@inner
def _finish(train: Train, h: float, jumped: bool) -> int:
    """Complete the trial state, check it, and accept it."""
    layout, clock, context, out = train.layout, train.clock, train.contexts[TRIAL], train.out
    for p in range(len(train.populations)):
        count = train.counts[TRIAL, p]
        if count + train.counts[PIECES, p] + train.populations[p, BIRTH_COHORTS] > out.shape[1]:
            return FULL
        for table in range(TRIAL, PIECES + 1):
            _keep_positive(train.tables[table, p], train.counts[table, p], layout.numbers, layout.modes)
    commit(train)
    index = np.floor(context[0] / train.interval + 1e-6)
    is_new, clock[INTERVAL_INDEX] = index != clock[INTERVAL_INDEX], index
    flags, read = context[1 + 2 * layout.inputs :], train.probes[VALUES]
    for attempt in range(4):
        open_birth_cohorts(train, is_new)
        if not solve_sums(train):
            return UNSOLVED
        call(layout.read_flags, context, read, read, 1, 1)
        changed = False
        for k in range(layout.flags if attempt < 3 else 0):
            changed |= flags[k] != read[k]
            flags[k] = read[k]
        jumped |= changed
        if not changed:
            break
    for i in range(1, 1 + layout.inputs):
        if abs(context[i]) > LARGEST:
            return OVERFLOW
        if i > layout.variables and h > 1e-6 * train.interval:
            context[layout.inputs + i] = 0.0 if jumped else (context[i] - train.contexts[NOW, i]) / h
    call(layout.check, context, read, read, 1, 1)
    faults = read[0]
    for p in range(len(train.populations)):
        count = train.counts[TRIAL, p]
        call(train.populations[p, CHECK], context, train.tables[TRIAL, p], out, count, out.shape[1])
        faults += row_sum(out[0], count)
    if faults:
        return FAULT
    _transfer(train, TRIAL, NOW)
    if clock[SETTLING] >= REFRESH:
        clock[SETTLING] -= REFRESH
    else:
        clock[SETTLING] = (MAX_SETTLING if h > 0 else clock[SETTLING] - 1) if jumped else 0
    clock[STOPS] = 0 if is_new else clock[STOPS]
    clock[AIM] = math.inf if context[0] >= clock[AIM] else clock[AIM]
    return FINE


@inner
def _record(train: Train, recorder: Recorder) -> None:
    layout, slot = train.layout, recorder.cursor[0]
    copy(train.contexts[NOW, 1:], recorder.inputs[slot], layout.inputs)
    for p in range(len(train.populations)):
        table, count = train.tables[NOW, p], train.counts[NOW, p]
        for c in range(layout.modes - layout.numbers):
            numbers = table[layout.numbers + c]
            recorder.classes[slot, p, c] = row_sum(numbers, count)
            for row in range(min(layout.extent, recorder.counts.shape[2]) if recorder.counts.shape[4] else 0):
                edges, bins = recorder.edges[p, row], recorder.counts[slot, p, row, c]
                for i in range(count):
                    if numbers[i] > 0:
                        half = table[layout.extent + row, i] / 2
                        deposit(edges, bins, table[row, i] - half, table[row, i] + half, numbers[i])
    recorder.cursor[0] += 1
