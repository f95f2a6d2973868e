"""Thresholds that are the same for all individuals. A step ends on them."""

from ...base.jit import call, inner
from ..lanes import put
from ..state import NODE_COUNT
from .exits import first_zero
from .polynomials import POINTS, TO_LEGENDRE, TO_POWERS
from .work import Work


@inner
def first_flag_change(work: Work, timed_only: bool) -> tuple[float, int, float]:
    """When in the step a flag first changes (1 if none does), at which boundary, and the guards' error."""
    clock, solver, count = work.clock[0], work.solver, len(work.structure.flag_of)
    # The kernel gives each boundary's guard, then the flag's value beyond it, then the size of its terms.
    call(clock.flag_guards, work.workspace.context, solver.stages, solver.results, POINTS, NODE_COUNT)
    earliest, which, error = 1.0, -1, 0.0
    for boundary in range(count):
        if timed_only and not work.structure.timed[boundary]:
            continue
        guard = solver.results[boundary]
        size, last = 1e-290, 0.0
        for k in range(POINTS):
            coefficient = 0.0 if k else max(guard[0], 0.0)
            for point in range(1, POINTS):
                coefficient += TO_POWERS[k, point] * (guard[point] - guard[0])
            put(coefficient, work.cutter.curve, k)
            size = max(size, solver.results[2 * count + boundary, k])
            last += TO_LEGENDRE[POINTS - 1, k] * (guard[k] - guard[0])
        error = max(error, 0.1 * abs(last) / size)
        behind = guard[0] < 0 and not _is_excused(work, boundary, guard[0] / size, guard[POINTS - 1] / size)
        when = 0.0 if behind else first_zero(work.cutter.curve)[0]
        # Ever shorter steps might not close a gap so small, since joining panels moves a sum by as much.
        if when < 1 and not work.structure.timed[boundary] and guard[1] < guard[0] < 0.03 * clock.rtol * size:
            when = 0.0
        if when < earliest:
            earliest, which = when, boundary
    return earliest, which, error / clock.rtol


@inner
def _is_excused(work: Work, boundary: int, start: float, end: float) -> bool:
    """Soon after a change, a sum's polynomial may start a little behind the threshold, by its own error."""
    rtol = work.clock[0].rtol
    if work.structure.timed[boundary]:
        return False
    if work.solver.fresh[work.structure.flag_of[boundary]]:
        return end >= 0 or start > -1000 * rtol
    return end > 0 and start > -min(100 * rtol, 1e-3)


@inner
def change_flag(work: Work, boundary: int) -> None:
    """Pass the boundary that `first_flag_change` has just named."""
    flag = work.structure.flag_of[boundary]
    work.workspace.context[work.clock[0].first_flag + flag] = work.solver.results[
        len(work.structure.flag_of) + boundary, 0
    ]
    work.solver.fresh[flag] = 1
