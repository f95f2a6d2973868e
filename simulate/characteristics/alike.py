"""Neighbouring panels whose members all have the same rates, as where rates depend on age only by its stage.

F' = M F is linear, so one propagator carries all of them through the step, and their total gives their part in
the sums. Whether a panel meets a threshold does not depend on the inputs then, so a step's first transport finds
that out for all the others.
"""

from ...base.jit import inner
from ...model.definition import Array
from ..lanes import exp, get, put, spread, where
from .flow import accumulate, flow
from .polynomials import STAGES, U
from .work import BODY, IMPORTANCE, POPULATION, PROGRESS, START, TAGS, UNEVENTFUL, Record, Work, copy_panel

_FEWEST = 3  # panels, since they take two flows together


@inner
def end_of_alike(work: Work, first: int) -> int:
    """Where the panels end that may be carried along with the first. With too few, that is at the first."""
    panels, population = work.panels, work.panels[first, TAGS, POPULATION]
    shape, stop = work.structure.shapes[int(population)], first
    while shape.uniform and stop < work.clock[0].count:
        same = panels[stop, PROGRESS, UNEVENTFUL] != 0 and panels[stop, TAGS, POPULATION] == population
        for row in range(BODY + shape.first_mode, BODY + shape.log_survival):
            same &= panels[stop, row, 0] == panels[first, row, 0]
        if not same:
            break
        stop += 1
    return stop if stop - first >= _FEWEST else first


@inner
def carry_alike(work: Work, first: int, stop: int, reach: float) -> bool:
    """Move those panels, unless the step is too long for their total or there is no room for them."""
    clock, workspace, piece = work.clock[0], work.workspace, work.cutter.held
    copy_panel(work.panels[first], piece)
    shape, body = work.structure.shapes[int(piece[TAGS, POPULATION])], workspace.grid[clock.body_row :]
    put(0.0, piece, START)
    for row in range(BODY + shape.log_survival, BODY + shape.rows):
        put(0.0, piece, row)
    for index in range(first, stop):
        survival = exp(get(work.panels, index, BODY + shape.log_survival))
        for row in range(BODY + shape.first_number, BODY + shape.rows):
            put(get(piece, row) + survival * get(work.panels, index, row), piece, row)
    error = flow(workspace, clock, shape, work.structure, piece, spread(reach))[1]
    error *= min(1.0, 30 * work.panels[stop - 1, TAGS, IMPORTANCE])
    if not error <= clock.rtol or clock.moved_count + stop - first > len(work.moved):
        return False
    if reach == 1:
        accumulate(workspace, clock, shape, work.structure.acting, spread(0.0), spread(1.0))
    # The node of each class's index starts with one individual in that class.
    for member in range(shape.classes):
        put(where(get(U) == U[member], 1.0, 0.0), piece, BODY + shape.first_number + member)
    flow(workspace, clock, shape, work.structure, piece, spread(reach))
    for index in range(first, stop):
        _propagate(work.panels[index], work.moved[clock.moved_count], body, shape, reach * clock.step)
        clock.moved_count += 1
    clock.evaluations += 4 * (stop - first)
    return True


@inner
def _propagate(panel: Array, moved: Array, propagator: Array, shape: Record, duration: float) -> None:
    copy_panel(panel, moved)
    put(get(panel, BODY) + duration, moved, BODY)
    row = shape.log_survival
    put(get(panel, BODY + row) + get(propagator, row, STAGES), moved, BODY + row)
    for row in range(shape.first_number, shape.rows):
        numbers = spread(0.0)
        for member in range(shape.classes):
            numbers += propagator[row, STAGES, member] * get(panel, BODY + shape.first_number + member)
        put(numbers, moved, BODY + row)
