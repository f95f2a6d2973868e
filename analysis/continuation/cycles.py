"""The branch of cycles born at a Hopf point, by pseudo-arclength steps in parameter, amplitude and period."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from ...model.model import Model
from ...numerics.work import nominal_time
from ...simulate.simulation import Samples, Simulation
from ..equilibrium.transfer import Complex
from ..orbit import converge, extrapolated
from ..orbit.monodromy import Condition
from .hopf import RTOL, Gauge, Lap, lap
from .records import Special
from .running import invader_multipliers, settled
from .sheet import Range

_FIRST, _SHORTEST, _LONGEST = 0.04, 2e-3, 0.2
_SMALL = 0.06  # the amplitude at which shrinking cycles have reached a Hopf point
_LONGEST_PERIOD = 20  # times the first
_MOST_ORBITS = 200
_RELAXED = 6  # periods
_BRIEF = 0.7  # nominal seconds for Newton's method, where a run would serve as well
_PATIENCE = 4  # times the cost of the last orbit, after which a shorter step is the better bet
_ATTRACTS = 0.7  # the multiplier below which a run soon settles


class Cycle(NamedTuple):
    """One row of a branch."""

    value: float
    period: float
    stable: bool | None
    multiplier: complex  # the largest
    min: dict[str, float]
    max: dict[str, float]
    mean: dict[str, float]


class _Judged(NamedTuple):
    lap: Lap
    multipliers: Complex  # largest first, both of each pair, and those of absent species
    invaders: dict[str, float]

    @property
    def outside(self) -> int:
        return int((np.abs(self.multipliers) > 1).sum())

    def excess(self, rank: int) -> float:
        return math.log(abs(self.multipliers[rank]) + 1e-9) if rank < len(self.multipliers) else -1.0


class CycleBranch:
    def __init__(self, number: int, hopf: Special, varied: Range) -> None:
        assert hopf.point is not None
        self.number, self.hopf, self.range, self._equilibrium = number, hopf, varied, hopf.point
        self._gauge = Gauge(hopf.point)
        self.cycles = [_at_rest(hopf)]
        self.points: list[Special] = []
        self.ending = ""
        self._by_running = False  # Newton's method has had trouble, so a run is tried first
        self._deadline, self._usual_cost = math.inf, 1.0  # in nominal seconds
        self.joins: Special | None = None  # the Hopf point at which it ends

    def follow(self, first: Sequence[Lap], hopfs: Sequence[Special], seconds: float) -> None:
        """Go on from two small orbits, for at most so many nominal seconds."""
        self._deadline, length = nominal_time() + seconds, _FIRST
        (before, last), judged = first, None
        try:
            if not self.range.low <= last.value <= self.range.high:
                edge = float(np.clip(last.value, self.range.low, self.range.high))
                squares = (edge - self.cycles[0].value) / (last.value - self.cycles[0].value)
                factor = last.amplitude * (math.sqrt(abs(squares)) - 1) / (last.amplitude - before.amplitude)
                last = self._at_edge(before, last, factor, edge)
            judged = self._record(last, None)
            while not (ending := self._ending(before, last, hopfs)):
                began = nominal_time()
                try:
                    new = self._step(before, last, length)
                except (InputError, NumericalError):
                    retry = not self._by_running and last.largest < _ATTRACTS
                    self._by_running |= retry
                    if nominal_time() > self._deadline:
                        continue
                    if not retry and (length := length / 2.5) < _SHORTEST:
                        raise
                    continue
                self._usual_cost = max(0.5, nominal_time() - began)
                judged = self._record(new, judged)
                bend = np.linalg.norm(self._heading(last, new) - self._heading(before, last))
                before, last, length = (
                    last,
                    new,
                    min(_LONGEST, length * np.clip(0.35 / (bend + 1e-9), 0.6, 1.8)),
                )
            self.ending = ending
        except (InputError, NumericalError):
            self.ending = f"stops at {self._where(last)}: Newton's method finds no further orbit"

    def _where(self, own: Lap) -> str:
        return f"{self.range.name} = {own.value:.6g}"

    def _ending(self, before: Lap, last: Lap, hopfs: Sequence[Special]) -> str:
        if not self.range.low < last.value < self.range.high:
            return "reaches the edge of the range"
        if last.amplitude < min(_SMALL, before.amplitude):
            return self._shrunk(before, last, hopfs)
        if last.orbit.period > _LONGEST_PERIOD * self.cycles[0].period:
            return (
                f"stops at {self._where(last)}: the period has grown {_LONGEST_PERIOD}-fold, as near a saddle"
            )
        if len(self.cycles) > _MOST_ORBITS:
            return f"stops at {self._where(last)}: it has not ended after {_MOST_ORBITS} orbits"
        if nominal_time() > self._deadline:
            return f"stops at {self._where(last)}: its share of the time budget is spent"
        return ""

    def _shrunk(self, before: Lap, last: Lap, hopfs: Sequence[Special]) -> str:
        rest = (last.value - before.value) * last.amplitude**2 / (before.amplitude**2 - last.amplitude**2)
        for hopf in sorted(hopfs, key=lambda hopf: abs(hopf.parameters[0] - last.value - rest)):
            near = abs(hopf.parameters[0] - last.value - rest) < abs(rest) + 1e-3 * self.range.size(
                last.value
            )
            if near and abs(hopf.frequency * last.orbit.period / (2 * math.pi) - 1) < 0.05:
                self.joins = hopf
                self.cycles.append(_at_rest(hopf))
                return f"ends in the Hopf point at {self.range.name} = {hopf.parameters[0]:.6g}"
        return f"shrinks onto an equilibrium near {self._where(last)}"

    def _place(self, value: float, amplitude: float, period: float) -> Array:
        return np.array([2 * self.range.share(value), amplitude, 2 * math.log(period)])

    def _chord(self, before: Lap, last: Lap) -> Array:
        first, second = (self._place(own.value, own.amplitude, own.orbit.period) for own in (before, last))
        return second - first

    def _heading(self, before: Lap, last: Lap) -> Array:
        chord = self._chord(before, last)
        return np.asarray(chord / np.linalg.norm(chord))

    def _step(self, before: Lap, last: Lap, length: float) -> Lap:
        chord = self._chord(before, last)
        factor = length / float(np.linalg.norm(chord))
        if chord[1] < 0:  # never through the amplitude 0
            factor = min(factor, 0.6 * last.amplitude / -chord[1])
        value = last.value + factor * (last.value - before.value)
        if self.range.low <= value <= self.range.high:
            new = self._beyond(before, last, factor)
            if self.range.low <= (value := new.value) <= self.range.high:
                return new
            before, last = last, new
        edge = float(np.clip(value, self.range.low, self.range.high))
        return self._at_edge(before, last, (edge - last.value) / (last.value - before.value), edge)

    def _beyond(self, before: Lap, last: Lap, factor: float) -> Lap:
        """The orbit that lies `factor` chords beyond the last, or back towards the one before."""
        name, chord = self.range.name, self._chord(before, last)
        target = self._place(last.value, last.amplitude, last.orbit.period) + factor * chord
        heading = chord / np.linalg.norm(chord)

        def condition(samples: Samples, value: float, period: float) -> float:
            return float(heading @ (self._place(value, self._gauge(samples), period) - target))

        model = last.orbit.model.set({name: last.value + factor * (last.value - before.value)})
        period = math.exp(target[2] / 2)
        # Far from any fold the parameter can simply be held, which is cheaper.
        held = last.largest < _ATTRACTS and abs(heading[0]) > 0.5
        new = self._converged(model, before, last, factor, period, None if held else condition)
        miss = np.linalg.norm(self._place(new.value, new.amplitude, new.orbit.period) - target)
        if not miss < 0.8 * abs(factor) * np.linalg.norm(chord) + _SHORTEST:
            raise NumericalError("the orbit may belong to another branch")
        return new

    def _at_edge(self, before: Lap, last: Lap, factor: float, edge: float) -> Lap:
        period = last.orbit.period * (last.orbit.period / before.orbit.period) ** factor
        model = last.orbit.model.set({self.range.name: edge})
        return self._converged(model, before, last, factor, period, None)

    def _converged(
        self, model: Model, before: Lap, last: Lap, factor: float, period: float, condition: Condition | None
    ) -> Lap:
        """The orbit near the extrapolated one. With a condition, the parameter is free."""
        name, deadline = self.range.name, self._deadline + _PATIENCE * self._usual_cost
        if self._by_running and last.largest < _ATTRACTS:
            with suppress(NumericalError):
                orbit = settled(model, last.orbit, self._gauge, deadline)
                return lap(orbit, name, self._gauge)._replace(attracts=True)
        state = extrapolated(before.orbit, last.orbit, factor)
        if last.largest < 1.5:  # a run sets right the stages that extrapolation has confused
            run = Simulation(model, state, rtol=10 * RTOL, deadline=deadline)
            run.advance(state.t + _RELAXED * period)
            state = run.state()
        free, seconds = name if condition else None, _PATIENCE * self._usual_cost
        if optional := last.largest < _ATTRACTS and not self._by_running:
            seconds = _BRIEF
        orbit = converge(model, state, period, rtol=RTOL, free=free, condition=condition, seconds=seconds)
        if optional and orbit.floquet.errors[0] > 0.03:
            raise NumericalError("its multipliers are lost in noise")
        return lap(orbit, name, self._gauge)

    def _record(self, new: Lap, previous: _Judged | None) -> _Judged | None:
        """Add a row, and any point since the last orbit whose multipliers were clear of the unit circle."""
        judged, orbit = self._judge(new), new.orbit
        sure = new.attracts or (np.abs(np.abs(orbit.multipliers) - 1) > 2 * orbit.floquet.errors).all()
        if previous is not None and sure and judged.outside != previous.outside:
            self._flag(previous, judged)
        stable = True if new.attracts else orbit.stable
        if previous is None and not sure and self.hopf.direction:  # so small that the Hopf point decides
            stable = self.hopf.changes_stability and self.hopf.direction == "supercritical"
        if any(multiplier > 1 for multiplier in judged.invaders.values()):
            stable = False
        elif stable and np.isnan(list(judged.invaders.values())).any():
            stable = None
        largest = complex(np.nan, np.nan) if new.attracts and stable else judged.multipliers[0]
        self.cycles.append(Cycle(new.value, orbit.period, stable, largest, orbit.min, orbit.max, orbit.mean))
        return judged if sure else previous

    def _judge(self, own: Lap) -> _Judged:
        values = np.array([_ATTRACTS / 2 + 0j]) if own.attracts else own.orbit.multipliers
        invaders = invader_multipliers(self._equilibrium, own.orbit)
        known = [multiplier for multiplier in invaders.values() if not math.isnan(multiplier)]
        every = np.concatenate([values, values[values.imag > 0].conj(), known])
        return _Judged(own, every[np.argsort(-np.abs(every), kind="stable")], invaders)

    def _flag(self, first: _Judged, last: _Judged) -> None:
        """Locate where a multiplier passes the unit circle, by the rule of false position."""
        rank = min(first.outside, last.outside)
        with suppress(InputError, NumericalError):
            for _ in range(5):
                share = np.clip(last.excess(rank) / (last.excess(rank) - first.excess(rank)), 0.05, 0.95)
                middle = self._judge(self._beyond(first.lap, last.lap, -float(share)))
                same = middle.excess(rank) * last.excess(rank) > 0
                first, last = (first, middle) if same else (middle, last)
                if abs(middle.excess(rank)) < 2e-3:
                    break
        best = min(first, last, key=lambda own: abs(own.excess(rank)))
        if abs(best.excess(rank)) > 0.2 and rank:
            return  # no crossing: a multiplier has entered or left the few that are computed
        share = first.excess(rank) / (first.excess(rank) - last.excess(rank))
        value = first.lap.value + share * (last.lap.value - first.lap.value)
        multiplier, orbit = best.multipliers[min(rank, len(best.multipliers) - 1)], best.lap.orbit
        kind = "torus" if multiplier.imag else "period-doubling" if multiplier.real < 0 else "cycle-fold"
        special = Special(
            kind, self.number, np.array([value]), orbit.mean, frequency=2 * math.pi / orbit.period
        )
        special.error = abs(value - best.lap.value) + 1e-3 * abs(last.lap.value - first.lap.value)
        for name in (name for name, own in best.invaders.items() if own == multiplier):
            special.kind, special.note = "transcritical", f"{name} starts or ceases to invade the cycle"
        self.points.append(special)
        self.cycles.append(Cycle(value, orbit.period, None, multiplier, orbit.min, orbit.max, orbit.mean))


def _at_rest(hopf: Special) -> Cycle:
    values = hopf.values
    return Cycle(
        hopf.parameters[0],
        2 * math.pi / hopf.frequency,
        None,
        complex(np.nan, np.nan),
        values,
        values,
        values,
    )
