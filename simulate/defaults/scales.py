"""How fast and how long a model's individuals live, from which all defaults follow."""

import math
from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ...model.calculus import derivative
from ...model.definition import TIME
from ...model.graph import ONE, Node, substitute, walk
from ...model.model import Model, Problem
from ...model.system import System
from ..events.schedule import Schedule
from ..galerkin.formulas import is_on_panels
from ..initial.build import initial_state
from ..life.lifecycle import Life
from ..state import State
from .mean_field import depends_on_others, mean_field
from .newborns import Newborn, contributions, sample_lives

LIFETIMES = 25  # at the least, in a run whose end is not given
RTOL = 1e-6  # of a run for which none is given


class Scales(NamedTuple):
    time_scale: float  # the shortest time in which a life changes: a stage, a replacement, a season
    lifetime: float  # of the slowest population: its life expectancy or, if longer, its generation
    duration: float  # of a run whose end is not given
    rhythm: float  # the shortest period of forcing or of events, or infinity
    newborns: tuple[Newborn, ...]
    start: State
    # Of the one variable of each population on panels, which has no `newborns`.
    ranges: dict[int, list[float]]
    stand_in: Model | None = None  # for a model with `feels` whose lone newborns say nothing of a run


_KNOWN: WeakKeyDictionary[Model, Scales] = WeakKeyDictionary()


def scales(model: Model) -> Scales:
    if model not in _KNOWN:
        with np.errstate(all="ignore"):
            _KNOWN[model] = _find_scales(Problem(model))
    return _KNOWN[model]


def round_up(value: float) -> float:
    """The next of 1, 2, 2.5 and 5 times a power of ten."""
    power = math.floor(math.log10(value))
    return next(x for digits in (1, 2, 2.5, 5, 10) if (x := float(f"{digits}e{power}")) >= value * (1 - 1e-9))


def _find_scales(problem: Problem) -> Scales:
    start, schedule = initial_state(problem, RTOL), Schedule(problem)
    forced = problem.dynamics if problem.system.once(mentions_time) else []
    periods = list(waves(forced).values())
    times = [0.0, *(max(periods) * quarter / 4 for quarter in range(1, 4) if periods)]
    newborns, time_scales, lifetimes, ranges = [], [], [], {}
    if is_on_panels(problem.system):
        from ..galerkin.lives import rough_lives

        for index, (lifetime, *sizes) in rough_lives(problem, start).items():
            lifetimes.append(lifetime)
            ranges[index] = sizes
    else:
        newborns = sample_lives(problem, start, times)
        if any(depends_on_others(problem, index, newborns) for index in range(len(start.members))):
            stand_in = mean_field(problem, start).model
            return scales(stand_in)._replace(newborns=tuple(newborns), start=start, stand_in=stand_in)
    for index in range(len(start.members)):
        found = [_timing(problem.system, newborn) for newborn in newborns if newborn.population == index]
        if found := [timing for timing in found if timing is not None]:
            # The first environment in which newborns replace themselves is the one most like the run's.
            typical = max(found, key=lambda timing: timing.replaces)
            time_scales.append(typical.time_scale)
            lifetimes.append(typical.lifetime)
    rhythms = [period for period in (*periods, schedule.shortest_interval) if math.isfinite(period)]
    lifetime = max(lifetimes or rhythms or [1.0])
    duration = max(
        LIFETIMES * lifetime, 10 * min(rhythms, default=0), schedule.last_beginning + 10 * lifetime
    )
    duration = min(round_up(duration), _end_of_tables(problem, forced))
    time_scale = min([*time_scales, *periods, lifetime])
    return Scales(
        time_scale, lifetime, duration, min(rhythms, default=math.inf), tuple(newborns), start, ranges
    )


class _Timing(NamedTuple):
    time_scale: float
    lifetime: float
    replaces: bool


def _timing(system: System, newborn: Newborn) -> _Timing | None:
    life = newborn.life or _eventful_part(system, newborn)
    if life is None or not life.sums[0] > 0:
        return None
    population = system.definition.populations[newborn.population]
    ages, shares = life.nodes[0].ravel(), contributions(system, newborn, life)
    born = np.abs(shares[1 + len(population.integrals) :]).sum(axis=0)
    offspring = np.cumsum(born)
    replaces = bool(offspring[-1] >= 1)
    replacement = float(np.interp(1, offspring, ages)) if replaces else math.inf
    expectancy = float(life.sums[0])
    generation = float(born @ ages / offspring[-1]) if offspring[-1] > 0 else 0.0
    lifetime = min(max(expectancy, generation), 10 * replacement)
    stages = np.diff(life.ends[0, life.fired >= 0], prepend=0)
    if any(birth.inherits for birth in population.births):
        # Newborns are spread out, so how soon this one leaves its first stage says little.
        stages = stages[1:]
    time_scale = max(min(expectancy, replacement, stages.min(initial=math.inf)), lifetime / 20)
    return _Timing(time_scale, lifetime, replaces)


def _eventful_part(system: System, newborn: Newborn) -> Life | None:
    """Of an endless life, the part up to a first offspring, threshold, or halving or doubling of anything."""
    rows, population = system.rows[newborn.population], system.definition.populations[newborn.population]
    for power in range(-4, 11):
        if (life := newborn.live(system, until=4.0**power)) is None:
            break
        first, last = np.abs(life.starts[:, 0]), np.abs(life.starts[:, -1])
        changed = (first > 0) & ((last > 2 * first) | (2 * last < first))
        if (
            life.sums[1 + len(population.integrals) :].sum() >= 1
            or (life.fired >= 0).any()
            or changed[[*rows.states, *rows.numbers]].any()
            or life.starts[rows.log_survival, -1] < -1
        ):
            return life
    return None


def waves(formulas: Sequence[Node]) -> dict[Node, float]:
    """Each `sin`, `cos` and `mod` whose argument runs evenly with the time, and its period."""
    found: dict[Node, float] = {}
    for node in walk(formulas):
        if node.op in ("sin", "cos", "mod") and "time" in node.args[0].kinds:
            speed = derivative(node.args[:1], {TIME: ONE})[0]
            period = abs(node.args[1] / speed if node.op == "mod" else 2 * math.pi / speed)
            # The wave of a wave repeats with the inner one.
            outermost = not any(part in found for part in walk(node.args))
            if period.op == "const" and 0 < period.value < math.inf and outermost:
                found[node] = period.value
    return found


def _end_of_tables(problem: Problem, formulas: Sequence[Node]) -> float:
    """The last time covered by the tables over time that refuse to be read beyond their range."""
    ends = [math.inf]
    highest = {start: high for _, start, _, high in problem.definition.lookups}
    for node in walk(formulas):
        if node.op == "cell" and node.args[1].value in highest and not waves(place := node.args[:1]):
            room = highest[int(node.args[1].value)] - substitute(place, {TIME: 0})[0]
            end = room / derivative(place, {TIME: ONE})[0]
            if end.op == "const" and end.value > 0:
                ends.append(end.value)
    return min(ends)


def mentions_time(system: System) -> bool:
    equations = system.equations
    formulas = [*equations.change, *equations.read_flags]
    for rates in equations.populations:
        formulas += [
            *rates.growth,
            *rates.number_change(),
            *rates.guards,
            *(n.influx for n in rates.newborns),
        ]
        formulas += [weight for by_class in rates.weights for weight in by_class]
    return any("time" in formula.kinds for formula in formulas)
