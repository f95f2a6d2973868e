"""What crossings do to everyone else: they change the sums within a step, and a large jump must end it."""

from ...base.jit import call, inner
from .cutting import VALUES, cut, set_moment
from .runge_kutta import CORRECTION, LAST, add_rates, find_rates, relative_size
from .sums import solve_sums
from .train import (
    AIM,
    FIRST_SUM,
    GUESS,
    LEDGER,
    MOMENT,
    NOW,
    PIECES,
    RESIDUAL,
    STEP,
    STOPS,
    SUM_COUNT,
    TRIAL,
    WEIGHTS,
    Train,
    copy,
    headcount,
    row_sum,
)

# Steps that may end early on a threshold within one interval. Beyond that, something is chattering.
# In one interval. A switch that comes more often is chattering, and is no longer located.
MAX_STOPS = 16


@inner
def _borrow_ledger(train: Train, as_mean: bool) -> None:
    """Append the ledger to the trial state, as it acts on average or, if gradual, at the step's end."""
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
def cut_consistently(train: Train) -> bool:
    """Cut the cohorts. Where those who cross move a threshold, iterate with Aitken's relaxation."""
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
        # The residual starts at the size of the correction, so a thousandth of it is beyond second order.
        if not size > 1e-3 * first + 1e-13:
            break
        if iteration > 0 and square > 0:
            relaxation = min(max(-relaxation * along / square, 0.01), 1.0)
        for i in range(1 + layout.variables, 1 + layout.inputs):
            context[i] = guess[i] + relaxation * residual[i]
    return True


@inner
def sudden_jump(train: Train) -> float:
    """When in the step many cross at once, so that a sum jumps by over 2 %; or else -1."""
    layout, context, out = train.layout, train.contexts[TRIAL], train.out
    theta, largest = -1.0, 0.0
    for p in range(len(train.populations)):
        ledger, count = train.tables[LEDGER, p], train.counts[LEDGER, p]
        call(train.populations[p, WEIGHTS], context, ledger, out, count, out.shape[1])
        for s in range(train.populations[p, SUM_COUNT]):
            jump = most = when = 0.0
            for j in range(0, count, 2):
                one = abs(out[s, j] + out[s, j + 1])
                if one > most and not ledger[layout.gradual, j]:
                    most, when = one, ledger[layout.when, j]
            for j in range(0, count, 2):
                # Small cohorts that cross throughout the step are a steady stream, and no jump.
                if abs(ledger[layout.when, j] - when) < 0.1 and not ledger[layout.gradual, j]:
                    jump += out[s, j] + out[s, j + 1]
            scale = abs(context[train.populations[p, FIRST_SUM] + s]) + abs(jump)
            if abs(jump) > 0.02 * scale and most > largest * scale:
                theta, largest = when, most / scale
    return theta


@inner
def stop_early(train: Train, jump: float) -> bool:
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
def correct(train: Train, h: float) -> bool:
    """Let everyone feel the crossings from the moments they took place. False if the step is too long."""
    layout = train.layout
    if not row_sum(train.counts[LEDGER], len(train.populations)):
        return True
    _borrow_ledger(train, True)
    solve_sums(train)
    find_rates(train, 1)
    _return_ledger(train)
    # The correction is only linear, so it must be small.
    if not relative_size(train, CORRECTION, h) < 0.02 and h > 1e-3 * train.interval:
        train.clock[STEP] = h / 2
        return False
    add_rates(train, CORRECTION, h)
    for p in range(len(train.populations)):
        pieces, rates = train.tables[PIECES, p], train.rates
        for j in range(train.counts[PIECES, p]):
            i = int(pieces[layout.origin, j])
            gain = headcount(rates[1, p], i, layout.numbers, layout.modes)
            gain -= headcount(rates[LAST, p], i, layout.numbers, layout.modes)
            after = headcount(train.tables[TRIAL, p], i, layout.numbers, layout.modes)
            for row in range(layout.numbers, layout.modes if after > max(h * gain, 0.0) else 0):
                pieces[row, j] *= after / (after - h * gain)
    return True
