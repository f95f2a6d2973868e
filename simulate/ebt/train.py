"""The arrays on which the compiled Escalator Boxcar Train works.

A cohort is a column of a table. Its members lie evenly along a short segment, 0 <= u <= 1, at
`position + (u - 1/2) * extent`. Rates are read at the centre; the extent says who has passed a threshold.
The first columns of each population are birth cohorts, which collect the newborns of one time step.
"""

from typing import NamedTuple

from ...base.jit import inner
from ...model.definition import Array, Indices

# Tables, the first two also contexts and scalars: the accepted state and the step being tried. PIECES holds
# the parts of cohorts that crossed in the step, and LEDGER each crossing, as a column lost and one gained.
NOW, TRIAL, PIECES, LEDGER = range(4)
# Further contexts: at a moment within the step, and work space.
MOMENT, GUESS, RESIDUAL = range(2, 5)
# Columns of `Train.populations`: addresses of kernels, then sizes.
RATES, GUARDS, SPAN, CROSS, ENTER, WEIGHTS, CHECK, GUARD_COUNT, FIRST_SUM, SUM_COUNT, BIRTH_COHORTS = range(
    11
)
# Entries of `Train.clock`.
STEP, AIM, STOPS, FORCED, SETTLING, WORK, INTERVAL_INDEX = range(7)
# How a call of the compiled code ends.
FINE, FULL, FAULT, STALLED, UNSOLVED, OVERFLOW, THIN, RETRY = range(8)
# Kinds of task in the pass that finds all sums.
SHARED, SUMMED, LARGER, PAIRED = range(4)
# Of parents with similar young. Each adds a cohort in every interval, so the cost grows with it.
MAX_GROUPS = 48


class Layout(NamedTuple):
    """Where things are. Rows are common to all populations, padded to the one that needs most."""

    # First rows of a table. Position (age, then the states) starts at 0; rows before `modes` change smoothly.
    extent: int
    numbers: int
    modes: int
    tag: int  # shared by the pieces of one cohort; NaN for a point mass
    lineage: int
    birth_cohort: int
    when: int  # in the ledger, the fraction of the step at which the crossing took place
    gradual: int  # in the ledger, whether the members crossed one after another
    origin: int  # of a piece, the column from which it was cut
    groups: int  # for each inheriting source, the birth cohort to which this cohort's young go
    felt: int
    felt_extent: int
    rows: int
    # Sizes, and places in a context.
    variables: int
    inputs: int
    flags: int
    timed_flags: int  # how many of `Train.flag_order` depend on time alone
    ceiling: int  # the highest hazard that the present step can follow
    fired: int
    own: int  # the rows of the individual who feels a kernel
    # Kernels about no individual.
    change: int
    read_flags: int
    check: int
    feedback: int  # whether sums move thresholds


class Train(NamedTuple):
    layout: Layout
    interval: float
    rtol: float
    populations: Indices
    tasks: Indices  # [task]: kind, kernel, population, population met, first target, end of targets
    targets: Indices  # [target]: its place in the context or its felt row, and its index as an unknown or -1
    sources: Indices  # [source]: kernel, population, class, first birth cohort, birth cohorts, group row or -1, lineage
    flag_order: Indices
    tables: Array  # [table, population, row, column]
    counts: Indices  # [table, population]
    rates: Array  # [stage, population, row, column]
    contexts: Array
    # [NOW, TRIAL, then each stage's rates]: the environment, then by population and birth cohort the step's
    # births and the sums of their states and times of birth
    scalars: Array
    newborns: Array  # [population, birth cohort, row]: one newborn
    out: Array  # [row, column]: what a kernel returns
    probes: Array  # [probe, row]: single individuals
    order: Indices  # the columns as last sorted, work space, and how many were sorted
    solver: Array  # Broyden's inverse Jacobian, then five vectors
    clock: Array


@inner
def copy(source: Array, target: Array, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inner
def read_column(table: Array, column: int, individual: Array) -> None:
    for row in range(len(table)):
        individual[row] = table[row, column]


@inner
def write_column(individual: Array, table: Array, column: int) -> None:
    for row in range(len(table)):
        table[row, column] = individual[row]


@inner
def headcount(table: Array, column: int, first: int, stop: int) -> float:
    number = 0.0
    for row in range(first, stop):
        number += table[row, column]
    return number


@inner
def row_sum(values: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total
