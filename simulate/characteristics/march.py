"""Choose the steps, and take them."""

import math

import numpy as np

from ...base.jit import call, entry, inner
from ...model.definition import Array
from ..lanes import get, put, spread
from ..recorder import Recorder, is_due
from .census import record, take_census
from .coarsen import commit
from .felt import ask
from .flags import change_flag, first_flag_change
from .iteration import apply_update, find_update, input_error, set_variable_matrix
from .offspring import balance
from .polynomials import POINTS, STAGES, TIMES, TO_LEGENDRE, horner, horner_slope, value_at
from .transport import set_powers, transport
from .work import (
    CHATTERING,
    FAULTY,
    HOLD,
    INPUT_ROWS,
    PREDICT,
    RENEW,
    RUNNING,
    SETTLE,
    STALLED,
    TIME_ROW,
    UNSETTLED,
    Census,
    Record,
    Work,
)

# For the inputs of one step. If it needs more, a shorter step is cheaper.
MOST_ITERATIONS = 14
# Steps in which a flag would not rest, after which the environment counts as sliding on a threshold.
_MOST_FORCED = 300
# Where a jump alone spoils a step, aiming at it converges in two or three tries.
_MOST_AIMS = 6


@entry
def march(work: Work, recorder: Recorder, flags: Array, until: float, effort: int) -> None:
    """Step until `until`, a change of status, or until about `effort` panels have been transported.

    `flags` keeps the flags that hold for the steps, since a census reads them afresh. With a continuum of births it
    also returns with each step `proposed`, and takes that on the next call unless the caller has withdrawn it.
    """
    clock = work.clock[0]
    if not clock.steps:
        _settle(work, flags)
    while clock.status == RUNNING:
        while is_due(recorder, clock.t) and clock.status == RUNNING:
            _hold_still(work)
            _look(work, flags, 0.0, False)
            if clock.status == RUNNING:
                record(work, recorder)
        if clock.t >= until or effort < 0 or clock.status != RUNNING:
            return
        iterations = clock.iterations
        if clock.proposed or _find_step(work, until):
            clock.proposed = len(work.nursery.broods) > 0 and not clock.proposed
            if clock.proposed:
                return
            _accept(work, recorder, flags, until)
            if clock.status == STALLED and clock.step > _shortest(clock):
                # The step could be transported whole, but not up to a time to be saved.
                clock.status, clock.wanted_step, clock.last_step = RUNNING, clock.step / 3, 0.0
        effort -= (clock.iterations - iterations + 1) * (clock.count + 50)


@inner
def _shortest(clock: Record) -> float:
    # A shorter step would not change t.
    return float(1e-15 * abs(clock.t) + 1e-16 * clock.longest_step)


@inner
def _hold_still(work: Work) -> None:
    clock, stages = work.clock[0], work.solver.stages
    clock.step, clock.last_step = clock.wanted_step, 0.0
    for point in range(POINTS):
        stages[TIME_ROW, point] = clock.t + clock.step * TIMES[point]
        for i in range(len(work.inputs)):
            stages[INPUT_ROWS + i, point] = work.inputs[i]
    set_powers(work)
    ask(work.workspace, clock, HOLD, 0)


@inner
def _settle(work: Work, flags: Array) -> None:
    """Bring the modes, flags and sums of a new state into agreement with each other."""
    clock, census, context = work.clock[0], work.census, work.workspace.context
    last = work.solver.update  # each sum's last residual and move
    for attempt in range(200):
        _hold_still(work)
        _look(work, flags, 0.0, False)
        ask(work.workspace, clock, SETTLE, attempt)
        settled = not clock.felt_change > 1
        for i in range(len(work.inputs)):
            residual = census.values[i] - work.inputs[i]
            settled &= not abs(residual) > 0.1 * clock.rtol * census.sizes[i]
            # A sum that moves its own threshold may overshoot. The secant says by how much.
            gain = (last[i, 0] - residual) / last[i, 1] if attempt and census.sensitivity[i] else 1.0
            last[i, 0], last[i, 1] = residual, residual / (gain if 1 < gain < np.inf else 1.0)
            work.inputs[i] += last[i, 1]
        call(clock.read_flags, context, context, flags, 1, 1)
        _restore_flags(work, flags)
        if settled or clock.status not in (RUNNING, FAULTY):
            break
        clock.status = RUNNING
    else:
        clock.status = UNSETTLED
    if clock.status == RUNNING:
        _adopt(work, clock.t)


@inner
def _restore_flags(work: Work, flags: Array) -> None:
    for flag in range(len(flags)):
        work.workspace.context[work.clock[0].first_flag + flag] = flags[flag]


@inner
def _look(work: Work, flags: Array, reach: float, transported: bool) -> None:
    """Take the census at a fraction of the step."""
    clock = work.clock[0]
    if not (transported or transport(work, reach, reach > 0)) and clock.status == RUNNING:
        clock.status = STALLED
    for i in range(len(work.inputs)):
        values = work.solver.stages[INPUT_ROWS + i]
        work.census.values[i] = values[STAGES] if reach == 1 else value_at(values, reach)
    if clock.status == RUNNING:
        balance(work)
        take_census(work, clock.t + reach * clock.step)
    _restore_flags(work, flags)


@inner
def _find_step(work: Work, until: float) -> bool:
    """Solve for a step that meets the tolerance and ends at the next jump, if one is near."""
    clock = work.clock[0]
    remaining, wanted = until - clock.t, clock.wanted_step
    _predict(work, remaining if remaining < 1.05 * wanted else min(wanted, remaining / 2))
    changes_left, aims_left = 5 + 2 * len(work.structure.flag_of), _MOST_AIMS
    for _ in range(200):
        # A flag that will not rest is held for one very short step.
        error, reach, boundary = _try_step(work, changes_left == 0)
        if clock.status != RUNNING:
            return False
        if reach == 0:
            change_flag(work, boundary)
            changes_left -= 1
            if not changes_left:
                _shorten(work, min(1.0, max(clock.rtol, 1e-8) * clock.longest_step / clock.step))
        elif reach < 1 and (aims_left or error <= 1):
            _shorten(work, reach)
            aims_left -= error > 1
        elif error <= 1:
            # Steps that shrink so far without an error to show for it are chasing a flag to and fro.
            dithers = clock.step < 1e-7 * min(wanted, remaining)
            _plan_next_step(clock, error, changes_left == 0 or dithers)
            return bool(clock.status == RUNNING)
        elif _retreat(work, error):
            aims_left = _MOST_AIMS
        else:
            break
    clock.status = STALLED
    return False


@inner
def _try_step(work: Work, hold_flags: bool) -> tuple[float, float, int]:
    """The step's error, and the part of it before the first jump. If that is 0, the flag boundary to pass."""
    clock = work.clock[0]
    # Two roundings of t, as a share of the step.
    instant = (4e-16 * abs(clock.t) + 1e-30 * clock.longest_step) / clock.step
    when, boundary, _ = first_flag_change(work, True)
    if when < 1 - 4 * instant - 1e-14 and not hold_flags:
        return 0.0, when if when > instant else 0.0, boundary
    error = _iterate(work)
    if error == np.inf:
        return error, 1.0, -1
    when, boundary, flag_error = first_flag_change(work, False)
    instant += 0.01 * clock.rtol
    # A step of a few roundings is all within an instant, whether or not a flag changes in it.
    if boundary >= 0 and when <= instant and error <= 1 and not hold_flags:
        return error, 0.0, boundary
    reach = when if instant < when < 1 - 4 * instant and not hold_flags else 1.0
    # Where a point mass crosses, the sums jump. If that spoils the step, it ends there, unless the jumps are so
    # many and so small that shorter steps are fewer: the error of a staircase falls like the step to the 3/2.
    if (
        error > 1
        and 100 * instant < clock.first_jump < 1 - clock.rtol
        and clock.jumps <= 2 * error ** (2 / 3)
    ):
        reach = min(reach, clock.first_jump)
    return max(error, flag_error), reach, -1


@inner
def _step_factor(error: float) -> float:
    # The usual controller (Hairer, Nørsett and Wanner 1993, II.4).
    return float(min(4.0, max(0.2, 0.85 * (error + 1e-30) ** (-1 / POINTS))))


@inner
def _plan_next_step(clock: Record, error: float, forced: bool) -> None:
    # A step that was cut short says nothing in favour of a longer one.
    if _step_factor(error) < 1 or clock.step >= 0.99 * clock.wanted_step:
        clock.wanted_step = min(clock.step * _step_factor(error), clock.longest_step)
    if forced:
        clock.forced += 1
    elif clock.forced and clock.step > 0.1 * clock.wanted_step:
        clock.forced -= 1
    if clock.forced > _MOST_FORCED:
        clock.status = CHATTERING


@inner
def _retreat(work: Work, error: float) -> bool:
    """Set up a shorter step after a rejected one, if there is any."""
    clock, factor = work.clock[0], _step_factor(error)
    clock.wanted_step = clock.step * factor
    if error < np.inf:
        _shorten(work, factor)
    else:
        _hold_still(work)
    return bool(clock.wanted_step >= _shortest(clock))


@inner
def _predict(work: Work, step: float) -> None:
    """Guess the inputs over a new step from their trend at the end of the last."""
    clock, stages = work.clock[0], work.solver.stages
    ratio = step / clock.last_step if step < 5 * clock.last_step else 0.0
    clock.step, ripples = step, len(work.nursery.broods) > 0 and abs(ratio - 1) < 0.1
    for i in range(len(work.inputs)):
        if ripples and i >= clock.variables and _repeat_ripple(stages[INPUT_ROWS + i]):
            continue
        powers, now = work.workspace.powers[i], work.inputs[i]
        slope = horner_slope(powers, spread(1.0))[0]
        bend = (slope - horner_slope(powers, spread(0.0))[0]) / 2
        # Where the whole polynomial's last term is small beside what it adds to the parabola, it is the better.
        far, degree = 2 * ratio, STAGES - (i >= clock.variables)
        gain = (
            horner(powers, spread(1 + far))[0] - horner(powers, spread(1.0))[0] - far * (slope + far * bend)
        )
        is_smooth = abs(powers[degree]) * (1 + far) ** float(degree) < abs(gain)
        for point in range(POINTS):
            x = far * TIMES[point]
            change = x * (slope + x * bend) if ratio else 0.0
            if is_smooth:
                change = horner(powers, spread(1 + x))[0] - horner(powers, spread(1.0))[0]
            stages[INPUT_ROWS + i, point] = now + min(max(change, -0.7 * abs(now)), 0.7 * abs(now))
    for point in range(POINTS):
        stages[TIME_ROW, point] = clock.t + step * TIMES[point]
    # What a step's own newborns add to the births at the nodes starts from nothing in every step.
    for row in range(INPUT_ROWS + len(work.inputs), len(stages)):
        _stretch(stages[row], min(ratio, 1.0), work.solver.vector)
        put(get(stages, row) * (max(ratio, 1.0) if ratio else 0.0), stages, row)


@inner
def _repeat_ripple(values: Array) -> bool:
    """Carry on a sum's parabola and keep the rest as it is, if that is more ripple than signal.

    Births at nodes leave the same ripple in one step as in the next, and extrapolation would enlarge it.
    """
    slope = bend = cubic = last = 0.0
    for point in range(POINTS):
        change = values[point] - values[0]
        slope, bend = slope + TO_LEGENDRE[1, point] * change, bend + TO_LEGENDRE[2, point] * change
        cubic, last = cubic + TO_LEGENDRE[3, point] * change, last + TO_LEGENDRE[STAGES - 1, point] * change
    if not abs(cubic) + 0.01 * abs(bend) < abs(last) < 1e-3 * abs(values[0]):
        return False
    for point in range(POINTS):
        values[point] += 2 * slope + 12 * bend * TIMES[point]
    return True


@inner
def _stretch(values: Array, fraction: float, old: Array) -> None:
    """Replace values at the points in time by those of their polynomial over the first part of the step."""
    for point in range(POINTS):
        old[point] = values[point]
    for point in range(1, POINTS):
        values[point] = value_at(old, fraction * TIMES[point])


@inner
def _shorten(work: Work, fraction: float) -> None:
    """Keep the first part of the step, with the present inputs as the guess."""
    clock, stages = work.clock[0], work.solver.stages
    clock.step *= fraction
    for row in range(INPUT_ROWS, len(stages)):
        _stretch(stages[row], fraction, work.solver.vector)
    for point in range(1, POINTS):
        stages[TIME_ROW, point] = clock.t + clock.step * TIMES[point]


@inner
def _iterate(work: Work) -> float:
    """Solve the step. Returns its error over the tolerance, or infinity if the iteration fails.

    The inputs are solved for under given tables of the felt sums, which are far dearer to renew.
    """
    clock = work.clock[0]
    set_variable_matrix(work)
    ask(work.workspace, clock, PREDICT, 0)
    for count in range(MOST_ITERATIONS):
        error = _solve_inputs(work)
        if not clock.feedback or (error > 3 and clock.felt_change < error):
            return error
        if count and clock.felt_change <= 1:
            return float(max(error, clock.felt_error))
        ask(work.workspace, clock, RENEW, count)
        if clock.status != RUNNING or not clock.felt_change < np.inf:
            break
        if clock.felt_error > 3 and clock.felt_change < 10 * clock.felt_error:
            return float(clock.felt_error)
    return np.inf


@inner
def _solve_inputs(work: Work) -> float:
    clock = work.clock[0]
    before = np.inf
    for count in range(MOST_ITERATIONS):
        set_powers(work)
        clock.iterations += 1
        size = find_update(work) if transport(work, 1.0, count > 0) else np.inf
        if not size < np.inf or (count > 3 and size > 2 * before):
            break
        # What is left after a good guess has the same sign in every step, and adds up.
        is_solved = size <= (0.25 if count < 4 else 1.0)
        apply_update(work.solver, 0 if is_solved else count)
        error = max(input_error(work), 1e-30)
        # There is no use in polishing a step that is far too long, or that holds a jump.
        hopeless = count > 0 and error > 3 and size < error
        if is_solved or hopeless:
            return error
        before = size
    return np.inf


@inner
def _accept(work: Work, recorder: Recorder, flags: Array, until: float) -> None:
    clock = work.clock[0]
    # Rounding must not leave a sliver of a step before the end.
    end = until if until - clock.t - clock.step < 1e-15 * (abs(until) + clock.step) else clock.t + clock.step
    for flag in range(len(flags)):
        flags[flag] = work.workspace.context[clock.first_flag + flag]
        work.solver.fresh[flag] = 0
    transported = True
    while is_due(recorder, end) and recorder.times[recorder.cursor[0]] < end:
        _look(work, flags, (recorder.times[recorder.cursor[0]] - clock.t) / clock.step, False)
        if clock.status != RUNNING:
            return
        record(work, recorder)
        transported = False
    _look(work, flags, 1.0, transported)
    if clock.status != RUNNING:
        return
    if is_due(recorder, end):
        record(work, recorder)
    clock.last_step = clock.step
    _adopt(work, end)


@inner
def _adopt(work: Work, t: float) -> None:
    """Make the population of the last census, at time t, the present one."""
    clock, census, solver = work.clock[0], work.census, work.solver
    for i in range(len(work.inputs)):
        work.inputs[i] = census.values[i]
    residence = _shortest_residence(census)
    for population in range(len(work.structure.shapes)):
        shape = work.structure.shapes[population]
        memory = max(clock.longest_step, census.ages[population] / (census.sizes[shape.first_input] + 1e-290))
        memory = min(memory, residence)
        for i in range(shape.first_input, shape.first_input + shape.sums):
            work.memories[i] = memory
            work.scales[i] = max(census.sizes[i], work.scales[i] * math.exp(-3 * (t - clock.t) / memory))
    call(clock.change_slopes, work.workspace.context, work.workspace.context, solver.direct, 1, 1)
    commit(work, clock.t)
    clock.t = t
    clock.steps += 1


@inner
def _shortest_residence(census: Census) -> float:
    """The least mean time spent in a class. An error in a sum renews such a class within that time."""
    residence = np.inf
    for population in range(len(census.classes)):
        for member in range(census.classes.shape[1]):
            number, leaving = census.classes[population, member], census.leaving[population, member]
            if number > 0 and leaving > 0:
                residence = min(residence, number / leaving)
    return float(residence)
