"""Time steps: Bogacki and Shampine's pair with all modes frozen, then a correction for those who crossed."""

import math

import numpy as np

from ...model.definition import Array
from ...model.jit import call, entry, inner
from ..recorder import Recorder, deposit, is_due
from .births import add_births, close_nurseries, open_nurseries
from .cutting import VALUES, commit, cut, set_moment
from .sums import solve_sums
from .train import (
    AIM,
    CHECK,
    FAULT,
    FINE,
    FIRST_SUM,
    FORCED,
    FULL,
    GUESS,
    INTERVAL_INDEX,
    LEDGER,
    MOMENT,
    NOW,
    NURSERIES,
    OVERFLOW,
    PIECES,
    RATES,
    RESIDUAL,
    RETRY,
    SETTLING,
    STALLED,
    STEP,
    STOPS,
    SUM_COUNT,
    THIN,
    TRIAL,
    UNSOLVED,
    WEIGHTS,
    WORK,
    Train,
    copy,
    headcount,
    row_sum,
)

# Weights of the four stages' rates: for each stage, for the error, and for the crossings' correction, whose
# rates take the place of stage 1.
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0],
        [1 / 2, 0, 0, 0],
        [0, 3 / 4, 0, 0],
        [2 / 9, 1 / 3, 4 / 9, 0],
        [-5 / 72, 1 / 12, 1 / 9, -1 / 8],
        [0, 1, 0, -1],
    ]
)
_TIMES = (0.0, 0.5, 0.75, 1.0)
ERROR, CORRECTION = 4, 5
# SETTLING counts down the steps of no length that follow a jump. At this value the step only finds the sums.
MAX_SETTLING, REFRESH = 8, 100
# Steps that may end early on a threshold within one interval. Beyond that, something is chattering.
MAX_STOPS = 16
THIN_EVERY = 64
SHORTEST = 1e-9  # step, relative to the interval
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
            if t >= until or clock[WORK] > 1e7:
                return FINE
            end = _next_end(train, recorder, until)
        index = clock[INTERVAL_INDEX]
        status = _attempt(train, end)
        if status == RETRY:
            continue
        if status != FINE:
            return status
        if clock[INTERVAL_INDEX] != index and end > t and clock[INTERVAL_INDEX] % THIN_EVERY == 0:
            return THIN


@inner
def _next_end(train: Train, recorder: Recorder, until: float) -> float:
    t, h, end = train.contexts[NOW, 0], train.clock[STEP], min(until, train.clock[AIM])
    if recorder.cursor[0] < recorder.cursor[1]:
        end = min(end, recorder.times[recorder.cursor[0]])
    boundary = (train.clock[INTERVAL_INDEX] + 1) * train.interval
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
    contexts[TRIAL, layout.ceiling] = 1.5 / max(h, SHORTEST * train.interval)
    copy(contexts[TRIAL], contexts[MOMENT], layout.own)
    contexts[MOMENT, layout.ceiling] *= 64
    solved, error, proposal = True, 0.0, clock[STEP]
    for stage in range(4 if h > 0 else 1):
        contexts[TRIAL, 0] = end if stage == 3 else contexts[NOW, 0] + _TIMES[stage] * h
        _add_rates(train, NOW, stage, h)
        if stage > 0 or h == 0:
            solved &= solve_sums(train)
        _find_rates(train, stage)
        if stage == 0:
            copy(contexts[TRIAL], contexts[NOW], 1 + 2 * layout.inputs)
    if h > 0:
        error = _size(train, ERROR, h) / train.rtol if solved else math.inf
        factor = min(max(0.9 / error ** (1 / 3), 0.2), 5.0) if error < math.inf else 0.2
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
        close_nurseries(train)
        if not _cut_consistently(train):
            return FULL
        theta = _sudden_jump(train)
        jumped = theta >= 0
        if h > 0 and (_stop_early(train, theta) or not _correct(train, h)):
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
def _add_rates(train: Train, base: int, combination: int, h: float) -> None:
    """Set the trial state to `base` plus h times a combination of the stages' rates."""
    scalars = train.scalars
    for stage in range(4):
        weight = h * _WEIGHTS[combination, stage]
        if weight == 0:
            continue
        for p in range(len(train.populations)):
            for row in range(train.layout.modes):
                old, new = train.tables[base, p, row], train.tables[TRIAL, p, row]
                rate = train.rates[stage, p, row]
                if base == TRIAL:
                    for i in range(train.counts[TRIAL, p]):
                        new[i] += weight * rate[i]
                else:
                    for i in range(train.counts[TRIAL, p]):
                        new[i] = old[i] + weight * rate[i]
        for place in range(scalars.shape[1]):
            scalars[TRIAL, place] = scalars[base, place] + weight * scalars[2 + stage, place]
        base = TRIAL
    copy(scalars[TRIAL], train.contexts[TRIAL, 1:], train.layout.variables)


@inner
def _find_rates(train: Train, stage: int) -> None:
    layout, context, change = train.layout, train.contexts[TRIAL], train.scalars[2 + stage]
    call(layout.change, context, change, change, 1, 1)
    copy(change, context[1 + layout.inputs :], layout.variables)
    for p in range(len(train.populations)):
        table, count = train.tables[TRIAL, p], train.counts[TRIAL, p]
        call(train.populations[p, RATES], context, table, train.rates[stage, p], count, table.shape[1])
    add_births(train, stage)


@inner
def _size(train: Train, combination: int, h: float) -> float:
    """The largest change that a combination of rates makes, relative to each variable and to each row's sum."""
    layout, scalars = train.layout, train.scalars
    a, b, c, d = _WEIGHTS[combination]
    worst = check = 0.0
    for v in range(layout.variables):
        change = a * scalars[2, v] + b * scalars[3, v] + c * scalars[4, v] + d * scalars[5, v]
        scale = max(abs(scalars[NOW, v]), abs(scalars[TRIAL, v]))
        # What is rising from nothing is measured against what it will be at the end of the interval.
        scale = max(scale, min(train.interval * abs(scalars[5, v]), 100 * scale), 1e-290)
        worst, check = max(worst, h * abs(change) / scale), check + change / scale
    for p in range(len(train.populations)):
        table, count, rates, everyone = train.tables[TRIAL, p], train.counts[TRIAL, p], train.rates, 1e-290
        for row in range(layout.numbers, layout.modes):
            everyone += abs(row_sum(table[row], count))
        for row in range(1, layout.modes):
            if layout.extent <= row < layout.numbers:
                continue
            k0, k1, k2, k3 = rates[0, p, row], rates[1, p, row], rates[2, p, row], rates[3, p, row]
            change, scale, rise = 0.0, 0.01 * everyone if row >= layout.numbers else 1e-290, 0.0
            for i in range(count):
                change += abs(a * k0[i] + b * k1[i] + (c * k2[i] if c else 0.0) + d * k3[i])
                scale += abs(table[row, i])
                rise += k3[i]
            scale = max(scale, min(train.interval * rise, 100 * scale))
            worst, check = max(worst, h * change / scale), check + change / scale
    return worst if math.isfinite(check) else math.inf


@inner
def _borrow_ledger(train: Train, as_mean: bool) -> None:
    """Append the ledger to the trial state, as it acts on average over the step or, if gradual, at its end."""
    layout = train.layout
    for p in range(len(train.populations)):
        table, ledger, count = train.tables[TRIAL, p], train.tables[LEDGER, p], train.counts[TRIAL, p]
        for j in range(train.counts[LEDGER, p]):
            weight = 1 - ledger[layout.when, j] if as_mean else ledger[layout.gradual, j]
            for row in range(layout.rows):
                table[row, count + j] = ledger[row, j] * (
                    weight if layout.numbers <= row < layout.modes else 1
                )
        train.counts[TRIAL, p] += train.counts[LEDGER, p]


@inner
def _return_ledger(train: Train) -> None:
    for p in range(len(train.populations)):
        train.counts[TRIAL, p] = train.counts[NOW, p]


@inner
def _cut_consistently(train: Train) -> bool:
    """Cut the cohorts. Where those who cross move a threshold, iterate on the sums with Aitken's relaxation."""
    layout, context = train.layout, train.contexts[TRIAL]
    guess, residual = train.contexts[GUESS], train.contexts[RESIDUAL]
    relaxation, first = 1.0, 0.0
    for iteration in range(30):
        if not cut(train):
            return False
        if not layout.feedback:
            break
        copy(context, guess, 1 + layout.inputs)
        _borrow_ledger(train, False)
        solve_sums(train)
        _return_ledger(train)
        size = along = square = 0.0
        for i in range(1 + layout.variables, 1 + layout.inputs):
            scale = max(abs(context[i]), abs(guess[i]), 1e-150)
            old, new = residual[i] / scale, (context[i] - guess[i]) / scale
            size, along, square = size + abs(new), along + old * (new - old), square + (new - old) ** 2
            residual[i] = context[i] - guess[i]
        first = size if iteration == 0 else first
        if not size > 1e-3 * first + 1e-13:
            break
        if iteration > 0 and square > 0:
            relaxation = min(max(-relaxation * along / square, 0.01), 1.0)
        for i in range(1 + layout.variables, 1 + layout.inputs):
            context[i] = guess[i] + relaxation * residual[i]
    return True


@inner
def _sudden_jump(train: Train) -> float:
    """When in the step many cross at once, so that a sum jumps by over 2 %; or else -1."""
    layout, context, out = train.layout, train.contexts[TRIAL], train.out
    theta, largest = -1.0, 0.0
    for p in range(len(train.populations)):
        ledger, count = train.tables[LEDGER, p], train.counts[LEDGER, p]
        call(train.populations[p, WEIGHTS], context, ledger, out, count, out.shape[1])
        for s in range(train.populations[p, SUM_COUNT]):
            jump = most = when = 0.0
            for j in range(0, count, 2):
                if not ledger[layout.gradual, j]:
                    one = out[s, j] + out[s, j + 1]
                    jump += one
                    if abs(one) > most:
                        most, when = abs(one), ledger[layout.when, j]
            scale = abs(context[train.populations[p, FIRST_SUM] + s]) + abs(jump)
            if abs(jump) > 0.02 * scale and most > largest * scale:
                theta, largest = when, most / scale
    return theta


@inner
def _stop_early(train: Train, jump: float) -> bool:
    """Aim the step anew at a change of a flag or a sudden jump, if one lies within it."""
    layout, clock, t, end = train.layout, train.clock, train.contexts[NOW, 0], train.contexts[TRIAL, 0]
    theta = jump if jump > 0 else 1.0
    if layout.flags > layout.timed_flags:
        theta = min(theta, (_flags_change(train, layout.flags) - t) / (end - t))
    aim = end
    if theta < 0.999 and clock[STOPS] < MAX_STOPS:
        # Go a little further, so that the new step does not fall just short of it.
        aim = t + max(1.0002 * theta * (end - t), 1e-7 * train.interval)
        clock[STOPS] += 1
    aim = min(aim, _flags_change(train, layout.timed_flags))
    if t < aim < end:
        clock[AIM] = aim
    return bool(t < aim < end)


@inner
def _flags_change(train: Train, count: int) -> float:
    """The first time in the step at which one of so many flags reads otherwise, or else its end."""
    layout, contexts, read = train.layout, train.contexts, train.probes[VALUES]
    t, end, moment = contexts[NOW, 0], contexts[TRIAL, 0], contexts[MOMENT]
    low, high, time = t, end, end
    while count > 0:
        set_moment(contexts, layout.variables, layout.inputs, (time - t) / (end - t))
        moment[0] = time
        call(layout.read_flags, moment, read, read, 1, 1)
        changed = False
        for k in train.flag_order[:count]:
            changed |= read[k] != moment[1 + 2 * layout.inputs + k]
        low, high = (low, time) if changed else (time, high)
        time = (low + high) / 2
        if not low < time < high or high - low < 1e-18 * train.interval:
            break
    return float(high)


@inner
def _correct(train: Train, h: float) -> bool:
    """Let everyone feel the crossings from the moments at which they took place. False if that needs a shorter step."""
    layout = train.layout
    if not train.counts[LEDGER].sum():
        return True
    _borrow_ledger(train, True)
    solve_sums(train)
    _find_rates(train, 1)
    _return_ledger(train)
    # The correction is only linear, so it must be small.
    if not _size(train, CORRECTION, h) < 0.02 and h > 1e-3 * train.interval:
        train.clock[STEP] = h / 2
        return False
    _add_rates(train, TRIAL, CORRECTION, h)
    for p in range(len(train.populations)):
        pieces, rates = train.tables[PIECES, p], train.rates
        for j in range(train.counts[PIECES, p]):
            i = int(pieces[layout.origin, j])
            gain = headcount(rates[1, p], i, layout.numbers, layout.modes)
            gain -= headcount(rates[3, p], i, layout.numbers, layout.modes)
            after = headcount(train.tables[TRIAL, p], i, layout.numbers, layout.modes)
            for row in range(layout.numbers, layout.modes if after > max(h * gain, 0.0) else 0):
                pieces[row, j] *= after / (after - h * gain)
    return True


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
        if count + train.counts[PIECES, p] + train.populations[p, NURSERIES] > out.shape[1]:
            return FULL
        for table in range(TRIAL, PIECES + 1):
            _keep_positive(train.tables[table, p], train.counts[table, p], layout.numbers, layout.modes)
    commit(train)
    index = np.floor(context[0] / train.interval + 1e-6)
    is_new, clock[INTERVAL_INDEX] = index != clock[INTERVAL_INDEX], index
    flags, read = context[1 + 2 * layout.inputs :], train.probes[VALUES]
    for attempt in range(4):
        open_nurseries(train, is_new)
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
