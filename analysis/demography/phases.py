"""The stable distribution and the reproductive value through a period, sampled for people."""

import math

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array, Indices
from ...simulate.recorder import new_recorder
from ...simulate.simulation import Simulation
from .curves import AGES, BINS, TAIL
from .lineage import Lineages, windowed_mean
from .renewal import dominant
from .seasonal_lives import SeasonalMaternity
from .vitals import Cohorts, Histogram

PHASES = 24
_MOST_PERIODS = 256
_SETTLED = 1e-6  # the share of a distribution that may lie elsewhere in a mean over half as many periods
_FEWEST = 1e-6  # discounted survivors, below which the rest of a life has not been followed far enough


def stable_phases(lineage: Lineages, period: float, noise: float) -> tuple[dict[str, Histogram], float]:
    """The last lineage's densities [phase, class, bin] by age and by each state, and the share that is misplaced.

    They are means over many periods, since year classes that never mix have no other limit.
    """
    definition = lineage.simulation.problem.definition
    population, start = definition.populations[-1], math.ceil(lineage.simulation.t / period) * period
    edges = _edges(lineage.simulation, period)
    recorded = np.tile(
        np.linspace(0, 1, BINS + 1),
        (len(definition.populations), 1 + max(len(p.states) for p in definition.populations), 1),
    )
    # A cohort on an edge belongs to the bin above, however its age was rounded.
    recorded[-1, : len(edges)] = edges - 1e-7 * np.diff(edges[:, :2])
    seen, numbers = list[Array](), list[float]()
    mean, error, level = None, math.inf, 0.0
    for count in range(1, 1 + _MOST_PERIODS):
        times = start + period * (count - 1 + np.arange(PHASES) / PHASES)
        recorder = new_recorder(definition, times, recorded)
        for _ in lineage.simulation.march(float(times[-1]), recorder):
            pass
        counts = recorder.counts[:, -1, : len(edges), : population.class_count]
        seen.append(counts / counts[0, 0].sum())
        numbers.append(level + math.log(counts[0, 0].sum()))
        level -= lineage.rescale()
        if count & (count - 1) == 0:
            last, mean = mean, _detrended_mean(np.array(seen), np.array(numbers))
            error = math.inf if last is None else float(np.abs(mean - last).sum(axis=(2, 3)).max()) / 2
            if error < max(_SETTLED, 10 * noise):
                break
    assert mean is not None
    names = ("age", *population.states)
    return {x: Histogram(edges[i], mean[:, i] / np.diff(edges[i])) for i, x in enumerate(names)}, error


def _detrended_mean(seen: Array, log_numbers: Array) -> Array:
    """Of the counts [period, phase, variable, class, bin], as shares of the number at each phase."""
    rate = windowed_mean(np.diff(log_numbers)) if len(seen) > 1 else 0
    levels = np.exp(log_numbers - log_numbers[0] - rate * np.arange(len(seen)))
    mean = windowed_mean((seen.T * levels).T.reshape(len(seen), -1)).reshape(seen.shape[1:])
    return np.asarray(mean / mean.sum(axis=(2, 3), keepdims=True))


def _edges(simulation: Simulation, period: float) -> Array:
    """[variable, edge], for nearly all of the last population over a period. Ages keep step with the period."""
    run, rows, tables = simulation.restarted(simulation.state()), simulation.problem.system.rows[-1], []
    for time in simulation.t + period * np.arange(1, PHASES + 1) / PHASES:
        run.advance(time)
        tables.append(table := run.state().members[-1].as_points(rows))
        table[rows.numbers] /= table[rows.numbers].sum() or 1
    table = np.hstack(tables)
    weights, edges = table[rows.numbers].sum(axis=0).clip(0), []
    for values in table[: rows.states.stop]:
        low, high = np.quantile(values, [1e-9, 1 - TAIL / 10], weights=weights, method="inverted_cdf")
        margin = (high - low) / BINS if high - low > 1e-9 * abs(high) else (abs(high) or 1) / 2
        edges.append(np.linspace(low - margin if low < 0 else max(low - margin, 0), high + margin, BINS + 1))
    width = edges[0][-1] / BINS
    width = period * math.ceil(width / period) if width > period else period / math.floor(period / width)
    return np.array([width * np.arange(BINS + 1), *edges[1:]])


def cohort_curves(maternity: SeasonalMaternity, states: tuple[str, ...]) -> Cohorts:
    """Each kind of newborn by age. The mean reproductive value of a period's newborns is 1."""
    assert maternity.step is not None
    rate = maternity.root()
    shift, calendar, lives = rate - maternity.discount, maternity.calendar, maternity.lives
    values = dominant(maternity.matrix(shift)).reproductive_value
    if np.isnan(values).any():
        raise NumericalError("several kinds of newborn grow apart at one rate")
    count = max(life.sums.shape[1] for life in lives)
    sums = np.array([np.pad(life.sums, [(0, 0), (0, count - life.sums.shape[1])]) for life in lives])
    slots = _slots_shown(maternity, sums[:, 0])
    ages, sums = np.asarray(maternity.step * slots, dtype=np.float64), sums[:, :, slots]
    alive = np.where(sums[:, 0] > 0, sums[:, 0], np.nan)
    to_come = np.array([maternity.births_to_come(life, values, ages, shift) for life in lives])
    discounted = alive * np.exp(np.minimum(-rate * ages, 600))
    is_known = alive * np.exp(np.minimum(-maternity.discount * ages, 600)) > _FEWEST
    phases = np.array([round(kind.t / calendar.period, 9) % 1 for kind in calendar.kinds]) * calendar.period
    order = np.lexsort([phases, [kind.entry for kind in calendar.kinds]])
    return Cohorts(
        [calendar.kinds[k].birth for k in order],
        phases[order],
        ages,
        sums[order, 0],
        {name: (sums[:, 1 + k] / alive)[order] for k, name in enumerate(states)},
        (np.maximum(to_come, 0) / np.where(is_known & (discounted > 1e-250), discounted, np.nan))[order],
    )


def _slots_shown(maternity: SeasonalMaternity, survival: Array) -> Indices:
    """Even steps of age, up to that by which nearly all time has been lived and nearly all offspring are born."""
    assert maternity.step is not None
    lived = np.cumsum(survival.sum(axis=0))
    oldest = maternity.step * float(np.argmax(lived >= (1 - TAIL) * lived[-1]))
    for life in maternity.lives:
        born = np.cumsum(life.births.sum(axis=1))
        period = int(np.argmax(born >= (1 - TAIL) * born[-1]))
        oldest = max(oldest, life.ages[period][life.births[period] > 0].max(initial=0))
    count = min(int(oldest / maternity.step) + 2, len(lived))
    stride = next((k for k in (1, 2, 3, 4, 6, 12) if count <= 2 * AGES * k), PHASES)
    return np.arange(0, count, stride)
