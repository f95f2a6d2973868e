"""Thresholds. A step carries every cohort on with its old modes; then those who passed one are put right.

The part of a cohort that ends beyond a threshold is cut off. Two of its members are followed from the moment
at which they cross, and stand for that piece. Pieces of one cohort rejoin once they have the same modes.
"""

import math

from ...base.jit import call, inner
from ...model.definition import Array, Indices
from .births import tally_place
from .train import (
    BIRTH_COHORTS,
    CROSS,
    GUARD_COUNT,
    GUARDS,
    LEDGER,
    MOMENT,
    NOW,
    PIECES,
    RATES,
    SPAN,
    TRIAL,
    WORK,
    Layout,
    Train,
    copy,
    headcount,
    read_column,
    write_column,
)

# An individual that would cross more often in one step goes on in the next.
MAX_CROSSINGS = 6
# The least share of a cohort that is cut off, lest rounding make pieces without end.
_SLIVER = 1e-9
# The probes: where an individual starts and ends, a point on its way, and work space.
START, END, POINT, VALUES, STAGE, AHEAD = range(6)


@inner
def set_moment(contexts: Array, variables: int, inputs: int, theta: float) -> None:
    """The context at a fraction of the step: cubic in the environment, linear in the sums."""
    before, after, moment = contexts[NOW], contexts[TRIAL], contexts[MOMENT]
    h = after[0] - before[0]
    moment[0] = before[0] + theta * h
    for i in range(1, 1 + inputs):
        rise = after[i] - before[i]
        first, last = h * before[inputs + i] - rise, rise - h * after[inputs + i]
        if i > variables:
            first = last = 0.0
        bulge = first + theta * (last - first)
        moment[i] = before[i] + theta * (rise + (1 - theta) * bulge) if h > 0 else after[i]
        slope = rise + (1 - 2 * theta) * bulge + theta * (1 - theta) * (last - first)
        moment[inputs + i] = slope / h if h > 0 else after[inputs + i]


@inner
def cut(train: Train) -> bool:
    """Fill the pieces and the ledger, leaving the trial state as it is. False if they do not fit."""
    layout, counts, capacity = train.layout, train.counts, train.out.shape[1]
    for p in range(len(train.populations)):
        table, span, count = train.tables[TRIAL, p], train.rates[2, p], counts[TRIAL, p]
        counts[PIECES, p] = counts[LEDGER, p] = 0
        call(train.populations[p, SPAN], train.contexts[TRIAL], table, span, count, capacity)
        for i in range(count):
            low, high = span[0, i], span[1, i]
            if low <= _SLIVER and high >= 1 - _SLIVER and not span[2, i]:
                continue
            if headcount(table, i, layout.numbers, layout.modes) <= 0:
                continue
            if count + counts[LEDGER, p] + counts[PIECES, p] + 12 * MAX_CROSSINGS + 6 > capacity:
                return False
            # Members of a birth cohort differ too much in their past for a share of its number to be right.
            whole = span[2, i] != 0 or high - low < _SLIVER or i < train.populations[p, BIRTH_COHORTS]
            low, high = _rounded(min(low, high)), _rounded(max(low, high))
            span[0, i], span[1, i] = low, low if whole else high
            ends = (0.0, low, high, 1.0)
            for k in range(3):
                if ends[k] < ends[k + 1] and (whole or k != 1):
                    _cut_piece(train, p, i, ends[k], ends[k + 1])
    return True


@inner
def _rounded(u: float) -> float:
    return 0.0 if u <= _SLIVER else 1.0 if u >= 1 - _SLIVER else u


@inner
def _cut_piece(train: Train, p: int, i: int, first: float, last: float) -> None:
    layout, counts = train.layout, train.counts
    pieces, ledger = train.tables[PIECES, p], train.tables[LEDGER, p]
    j, entries = counts[PIECES, p], counts[LEDGER, p]
    members = 1 if math.isnan(train.tables[TRIAL, p, layout.tag, i]) else 2
    share, lag = (last - first) / members, 0.0
    for k in range(members):
        lag = _follow(train, p, _place_member(train, p, i, first + (k + 0.5) * share, share)) - lag
        train.probes[END, layout.origin] = i
        write_column(train.probes[END], pieces, j + k)
    counts[PIECES, p] += members
    train.clock[WORK] += 500
    for entry in range(entries, counts[LEDGER, p]):
        ledger[layout.gradual, entry] = members == 2 and (abs(lag) > 1e-9 or last - first < 1)
    if members == 2:
        alike = _same_modes(layout, pieces, j, pieces, j + 1)
        for state in range(1, layout.extent):
            extent = pieces[state, j + 1] - pieces[state, j] if alike else 0.0
            pieces[layout.extent + state, j] = pieces[layout.extent + state, j + 1] = extent


@inner
def _place_member(train: Train, p: int, i: int, u: float, share: float) -> float:
    """Set the probes to the ends of one member's path, and return when in the step it starts."""
    layout, start, end = train.layout, train.probes[START], train.probes[END]
    read_column(train.tables[NOW, p], i, start)
    read_column(train.tables[TRIAL, p], i, end)
    is_birth_cohort = i < train.populations[p, BIRTH_COHORTS]
    if is_birth_cohort:
        place = tally_place(train, p, i)
        births = train.scalars[TRIAL, place]
        for state in range(1, layout.extent if births > 0 else 0):
            start[state] = train.scalars[TRIAL, place + state] / births
        for row in range(layout.numbers, layout.modes):
            start[row] = births * train.newborns[p, i, row]
    for probe in range(START, END + 1):
        member = train.probes[probe]
        member[layout.birth_cohort] = 0.0
        for row in range(layout.extent):
            member[row] += (u - 0.5) * member[layout.extent + row]
        for row in range(layout.extent, layout.modes):
            member[row] *= share
        for row in range(layout.felt_extent - layout.felt):
            member[layout.felt + row] += (u - 0.5) * member[layout.felt_extent + row]
    if not is_birth_cohort:
        return 0.0
    start[layout.extent] = end[layout.extent]
    copy(start, end, layout.felt)
    _flow(train.probes, train.contexts, layout, train.populations[p, RATES], 1 - u, 1.0)
    return 1 - u


@inner
def _follow(train: Train, p: int, theta: float) -> float:
    """Take a member through its crossings to the end of the step. Returns the time of the last."""
    layout, probes, contexts, moment = train.layout, train.probes, train.contexts, train.contexts[MOMENT]
    start, end, point, ledger = probes[START], probes[END], probes[POINT], train.tables[LEDGER, p]
    guards, guard_count = train.populations[p, GUARDS], train.populations[p, GUARD_COUNT]
    for _ in range(MAX_CROSSINGS):
        # The Illinois method, on the lowest of the guards that are negative at the end.
        low, high, at_low, at_high, fired, side = theta, 1.0, 0.0, 0.0, -1, 0
        for iteration in range(60):
            time = 1.0 if iteration == 0 else theta
            if iteration > 1:
                time = low + (high - low) * min(max(at_low / (at_low - at_high), 1e-10), 1 - 1e-10)
            set_moment(contexts, layout.variables, layout.inputs, time)
            _between(start, end, (time - theta) / (1 - theta) if theta < 1 else 1.0, point, layout)
            call(guards, moment, point, probes[VALUES], 1, 1)
            if iteration == 0:
                copy(probes[VALUES], probes[STAGE], guard_count)
            value, guard = _lowest(probes[VALUES], probes[STAGE], guard_count)
            if value < 0:
                at_low *= 0.5 if side < 0 else 1.0
                high, at_high, fired, side = time, value, -1 if iteration == 1 else guard, -1
            elif iteration == 0:
                return theta
            else:
                at_high *= 0.5 if side > 0 else 1.0
                low, at_low, side = time, value, 1
            # Of the step. The path is a straight line, so more would be wasted.
            if iteration > 0 and high - low < 1e-9:
                break
        _between(start, end, (high - theta) / (1 - theta) if theta < 1 else 1.0, point, layout)
        # Numbers may bend too much within a step to be read from a straight line.
        copy(start, end, layout.felt)
        _flow(probes, contexts, layout, train.populations[p, RATES], theta, high)
        copy(end[layout.numbers :], point[layout.numbers :], layout.modes - layout.numbers)
        set_moment(contexts, layout.variables, layout.inputs, high)
        theta, moment[layout.fired], point[layout.when] = high, fired, high
        call(train.populations[p, CROSS], moment, point, start, 1, 1)
        for row in range(layout.numbers, layout.modes):
            point[row] = -point[row]
        entry = train.counts[LEDGER, p]
        write_column(point, ledger, entry)
        write_column(start, ledger, entry + 1)
        train.counts[LEDGER, p] += 2
        copy(start, end, layout.felt)
        if headcount(ledger, entry + 1, layout.numbers, layout.modes) <= 0:
            break
        _flow(probes, contexts, layout, train.populations[p, RATES], theta, 1.0)
    return theta


@inner
def _between(start: Array, end: Array, fraction: float, point: Array, layout: Layout) -> None:
    for row in range(layout.rows):
        smooth = row < layout.modes or row >= layout.felt
        point[row] = start[row] + fraction * (end[row] - start[row]) if smooth else start[row]


@inner
def _lowest(guards: Array, at_end: Array, count: int) -> tuple[float, int]:
    value, lowest = math.inf, -1
    for k in range(count):
        if at_end[k] < 0 and guards[k] < value:
            value, lowest = guards[k], k
    return value, lowest


@inner
def _flow(probes: Array, contexts: Array, layout: Layout, rates: int, theta: float, stop: float) -> None:
    """Carry the END probe from one fraction of the step to another, by Heun's third-order method."""
    member, point, slope, first = probes[END], probes[AHEAD], probes[VALUES], probes[STAGE]
    h, moment = contexts[TRIAL, 0] - contexts[NOW, 0], contexts[MOMENT]
    while theta < stop and h > 0:
        part = 0.0
        copy(member, point, layout.rows)
        for stage in range(3):
            set_moment(contexts, layout.variables, layout.inputs, theta + part * stage / 3)
            call(rates, moment, point, slope, 1, 1)
            if stage == 0:  # the new modes may have faster rates than those for which the step was chosen
                part = min(stop - theta, max(0.3 / (h * slope[layout.modes] + 1e-300), 1e-6))
                copy(slope, first, layout.modes)
            for row in range(layout.modes):
                point[row] = member[row] + h * part * (stage + 1) / 3 * slope[row]
        for row in range(layout.modes):
            member[row] += h * part * (first[row] + 3 * slope[row]) / 4
        theta = theta + part if part < stop - theta else stop


@inner
def _same_modes(layout: Layout, table: Array, i: int, other: Array, j: int) -> bool:
    different = 0
    for row in range(layout.modes, layout.tag):
        different += table[row, i] != other[row, j]
    return different == 0


@inner
def commit(train: Train) -> None:
    """Shorten the cohorts that were cut, add the pieces and the newborns, and clear away the empty."""
    layout = train.layout
    for p in range(len(train.populations)):
        table, pieces, span = train.tables[TRIAL, p], train.tables[PIECES, p], train.rates[2, p]
        count, birth_cohorts, previous = train.counts[TRIAL, p], train.populations[p, BIRTH_COHORTS], -1
        for j in range(train.counts[PIECES, p]):
            i = int(pieces[layout.origin, j])
            if i != previous:
                for row in range(layout.extent):
                    table[row, i] += (span[0, i] + span[1, i] - 1) / 2 * table[layout.extent + row, i]
                for row in range(layout.extent, layout.modes):
                    table[row, i] *= span[1, i] - span[0, i]
            previous = i
        for j in range(train.counts[PIECES, p] + birth_cohorts):
            source, k = (table, j) if j < birth_cohorts else (pieces, j - birth_cohorts)
            count = _join(layout, table, birth_cohorts, count, source, k)
        train.counts[TRIAL, p] = _compact(layout, table, birth_cohorts, count, train.order[1])


@inner
def _join(layout: Layout, table: Array, first: int, count: int, source: Array, j: int) -> int:
    """Add a piece to its own cohort, keeping number, mean and variance, or else as a new column."""
    number = headcount(source, j, layout.numbers, layout.modes)
    if number <= 0:
        return count
    i, tag, tags = count - 1, source[layout.tag, j], table[layout.tag]
    while i >= first and not (tags[i] == tag and _same_modes(layout, table, i, source, j)):
        i = i - 1 if tag == tag else -1
    if i < first:
        for row in range(layout.rows):
            table[row, count] = source[row, j]
        table[layout.birth_cohort, count] = 0.0
        return count + 1
    share = number / (number + headcount(table, i, layout.numbers, layout.modes))
    for row in range(layout.extent):
        gap, old, new = (
            source[row, j] - table[row, i],
            table[layout.extent + row, i],
            source[layout.extent + row, j],
        )
        square = (1 - share) * old * old + share * new * new + 12 * share * (1 - share) * gap * gap
        table[row, i] += share * gap
        table[layout.extent + row, i] = math.copysign(math.sqrt(square), old + new)
    for row in range(layout.numbers, layout.modes):
        table[row, i] += source[row, j]
    return count


@inner
def _compact(layout: Layout, table: Array, first: int, count: int, kept: Indices) -> int:
    size = moved = first
    for i in range(first, count):
        if headcount(table, i, layout.numbers, layout.modes) != 0:
            kept[size] = i
            size += 1
            moved += moved == i
    for row in range(layout.rows):
        values = table[row]
        for k in range(moved, size):
            values[k] = values[kept[k]]
    return size
