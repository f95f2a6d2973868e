"""What an event does to a state."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from ...base.errors import InputError
from ...model.definition import Array, Effect
from ...model.faults import tame
from ...model.graph import ONE, ZERO, Node, rewrite, substitute, symbol
from ...model.model import Problem
from ...model.thresholds import HYSTERESIS, Switchboard, magnitude, ties, up_to_rounding
from ..admission import admit, individuals, joined
from ..continuum.broods import find_pulsed_broods
from ..refinement import refined
from ..state import Members, State
from ..stepper import Stepper
from .laws import changes_law, parted_by_law
from .recombine import recombine
from .spread import spread_newborns

# By which a survival may pass 1, or a number 0, from a panel's interpolation alone.
_ROUNDING = 1e-9


def apply_event(problem: Problem, stepper: Stepper, state: State, number: int) -> tuple[State, Array]:
    """What an event makes of the stepper's present state, and the number born in each population.

    The state's sums are still those from before.
    """
    event, system = problem.definition.events[number], problem.system
    moment = _Moment(problem, state, number, stepper)
    inputs = state.inputs.copy()
    for variable, formula in event.environment.items():
        name = problem.definition.environment[variable].name
        inputs[variable] = moment.shared(formula, f"{event.key}.environment.{name}")
    members, born = list(state.members), np.zeros(len(state.members))
    context = problem.context(state.t, inputs)
    for effect in event.effects:
        index = effect.population
        moved = [k for k, formula in enumerate(effect.state) if formula is not symbol("state", k)]
        groups = [moment.state.members[index]]
        if moved or effect.transitions or effect.survival is not ONE or event.environment:
            groups = [admit(system, index, context, moment.survivors(effect), moved)]
        for entry in range(len(effect.births)):
            newborns = moment.newborns(effect, entry)
            born[index] += newborns.as_points(system.rows[index])[system.rows[index].numbers].sum()
            groups.append(admit(system, index, context, newborns))
        members[index] = joined(system.rows[index], groups)
    return State(state.t, inputs, tuple(members), state.memory), born


@lru_cache(maxsize=256)
def _as_written(formula: Node) -> list[Node]:
    return rewrite([formula], up_to_rounding)


def _with_bends_read(formulas: Sequence[Node], board: Switchboard) -> list[Node]:
    """The formulas with the sides of `min`, `max` and `abs` read from the state, and not from the modes."""
    readings: dict[Node, Node] = {}
    for switch in board.switches:
        if switch.kind == "side" and switch.variable not in board.jumps:
            readings[switch.variable] = substitute([switch.reading], readings)[0]
    return substitute(formulas, readings)


class _Moment:
    """The moment before an event, which all its formulas read."""

    def __init__(self, problem: Problem, state: State, number: int, stepper: Stepper) -> None:
        self.problem, self.state, self.number, self.stepper = problem, state, number, stepper
        self.context = problem.context(state.t, state.inputs)
        members = list(state.members)
        for index in (effect.population for effect in problem.definition.events[number].effects):
            if members[index].panels.size:
                members[index] = refined(
                    members[index], problem.system.rows[index], partial(self._effects, index)
                )
                self.state = replace(state, members=tuple(members))

    def _effects(self, index: int, panels: Array) -> Array:
        """All that the event does to the members of some panels, as terms of sums."""
        pulse, rows = (
            self.problem.system.equations.populations[index].pulses[self.number],
            self.problem.system.rows[index],
        )
        numbers = panels[rows.numbers] * np.exp(panels[rows.log_survival])
        terms = [self._each(index, rates, panels) * numbers for rates in (pulse.survival, *pulse.fecundity)]
        alike = self._each(index, pulse.state + pulse.shares, panels)
        return np.concatenate([*terms, alike * numbers.sum(axis=0)])

    def shared(self, formula: Node, key: str, lowest: float = -np.inf) -> float:
        if formula.op == "const" and lowest <= formula.value < np.inf:
            return formula.value
        value = self.problem.system.kernel(_as_written(formula))(self.context)
        self._check(value, key, lowest)
        return float(value[0])

    def survivors(self, effect: Effect) -> Members:
        index = effect.population
        rates, rows = self.problem.system.equations.populations[index], self.problem.system.rows[index]
        pulse, members = rates.pulses[self.number], self.state.members[index]
        key = f"{self.problem.definition.events[self.number].key}.populations.{rates.population.name}"

        def change(table: Array) -> Array:
            if not table.size:
                return table
            present = table[rows.numbers.start :] != 0
            survival = np.where(present, self._each(index, pulse.survival, table), 0)
            self._check(survival, f"{key}.survival", lowest=0, highest=1)
            after = table.copy()
            after[rows.numbers.start :] *= survival.clip(0, 1)
            if effect.transitions:
                shares = self._each(index, pulse.shares, table)
                after[rows.numbers] = self._moved(effect, shares, after[rows.numbers], key)
            states = after[rows.states.start : rows.states.stop]
            states[:] = self._each(index, pulse.state, table) if len(states) else 0
            for name, values in zip(rates.population.states, states, strict=True):
                self._check(values[present.any(axis=0)], f"{key}.state.{name}")
            return after

        after = members._replace(points=change(members.points), panels=change(members.panels))
        return (
            parted_by_law(rates.population, rows, members, after)
            if changes_law(rates.population, effect)
            else after
        )

    def _moved(self, effect: Effect, shares: Array, numbers: Array, key: str) -> Array:
        """The numbers by class after the transitions. All happen at once, so nobody makes two."""
        classes = self.problem.definition.populations[effect.population].classes
        leaving, arrivals = np.zeros_like(numbers), np.zeros_like(numbers)
        for move, share in zip(effect.transitions, shares, strict=True):
            share[numbers[move.source] == 0] = 0
            self._check(share, f"{move.key}.share", lowest=0)
            leaving[move.source] += share.clip(0, out=share)
        for name, most in zip(classes, (own.max(initial=0) for own in leaving), strict=True):
            if most > 1 + _ROUNDING:
                raise InputError(
                    f"{self.problem.definition.origin}, {key}.transitions: the shares that leave {name} add up to "
                    f"{most:.10g} at t = {self.state.t:.6g}. Each is a part of the whole class, so keep their sum "
                    "at 1 or below."
                )
        for move, share in zip(effect.transitions, shares, strict=True):
            arrivals[move.target] += numbers[move.source] * share / np.maximum(leaving[move.source], 1)
        return np.asarray(numbers * (1 - np.minimum(leaving, 1)) + arrivals)

    def newborns(self, effect: Effect, entry: int) -> Members:
        index, birth = effect.population, effect.births[entry]
        rates, rows = self.problem.system.equations.populations[index], self.problem.system.rows[index]
        parents = self.state.members[index].as_points(rows)
        fecundity = self._each(index, rates.pulses[self.number].fecundity[entry], parents)
        fecundity[parents[rows.numbers] == 0] = 0
        self._check(fecundity, f"{birth.key}.fecundity", lowest=0)
        born = fecundity * parents[rows.numbers]
        if birth.spread:
            return self._spread(effect, entry, parents, born)
        if birth.inherits:
            states, counts = self._inherited(effect, entry, parents, born)
        else:
            names = zip(rates.population.states, birth.state, strict=True)
            states = np.array([self.shared(x, f"{birth.key}.state.{name}") for name, x in names])[:, None]
            counts = np.array(
                [max(born.sum(), 0) + self.shared(birth.influx, f"{birth.key}.influx", lowest=0)]
            )
        numbers = np.zeros((len(rows.numbers), len(counts)))
        numbers[birth.newborn_class] = counts
        age = self.shared(birth.age, f"{birth.key}.age", lowest=0)
        return Members.empty(rows)._replace(points=individuals(rows, age, states, numbers))

    def _spread(self, effect: Effect, entry: int, parents: Array, born: Array) -> Members:
        index, birth = effect.population, effect.births[entry]
        stages = self.problem.system.equations.populations[index].stages
        broods = enumerate(self.problem.system.once(find_pulsed_broods))
        number, brood = next(pair for pair in broods if pair[1].birth is birth)
        families = []
        for source in brood.sources:
            if source.is_influx:
                numbers = np.array([self.shared(birth.influx, f"{birth.key}.influx", lowest=0)])
                values = np.array([self.shared(x, birth.key) for x in source.values]).reshape(-1, 1)
            else:
                numbers = born.sum(axis=0) if source.member < 0 else born[source.member]
                values = self._each(index, stages.mix(stages.board.at_event(source.values)), parents)
                self._check(values[:, numbers != 0], birth.key)
            families.append((numbers, values))
        with np.errstate(invalid="ignore", divide="ignore"):  # what is no number is reported below
            newborns = spread_newborns(self.problem, brood, families, self.context, number)
        self._check(newborns.as_points(self.problem.system.rows[index]), birth.key)
        return newborns

    def _inherited(self, effect: Effect, entry: int, parents: Array, born: Array) -> tuple[Array, Array]:
        """All parents' newborns as a few cohorts, [state, cohort] and [cohort], so that these stay few."""
        rates, birth = self.problem.system.equations.populations[effect.population], effect.births[entry]
        population, by_class = rates.population, rates.pulses[self.number].newborn_state[entry]
        states = np.stack([self._each(effect.population, own, parents) for own in by_class], axis=1)
        for name, values in zip(population.states, states, strict=True):
            self._check(values[born > 0], f"{birth.key}.state.{name}")
        # Numbers at the nodes of a continuum of births have either sign. Any others are negative only by rounding.
        signed = any(own.is_continuum for own in population.births)
        counts = born != 0 if signed else born > 0
        return recombine(states[:, counts], born[counts])

    def _each(self, index: int, formulas: Sequence[Node], table: Array) -> Array:
        rows = self.problem.system.rows[index]
        table = np.concatenate([table, self.stepper.felt(index, table)]) if rows.felt else table

        def evaluate(formulas: Sequence[Node]) -> Array:
            return self.problem.system.kernel(formulas, rows.symbols)(self.context, table)

        # Whoever stands on a threshold may be a rounding error short of the side whose formulas they get.
        if (values := evaluate(formulas)).min(initial=0) >= 0:
            return values
        if np.isnan(values).any():
            stages = self.problem.system.equations.populations[index].stages
            tied = evaluate(stages.beyond([ZERO, *ties(stages.switches)])).any(axis=0)
            values = np.where(tied, evaluate(tame(formulas)), values)
        if (values < 0).any():
            # A panel is cut at a bend only to the stepper's tolerance, and `max(x, 0)` must still not pass 0.
            board = self.problem.system.equations.populations[index].stages.board
            read = evaluate(_with_bends_read(formulas, board))
            values = np.where((values < 0) & (read >= 0), read, values)
            values[np.abs(values) < 10 * HYSTERESIS * evaluate([magnitude(f) for f in formulas])] = 0
        return values

    def _check(self, values: Array, key: str, lowest: float = -np.inf, highest: float = np.inf) -> None:
        least, most = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
        slack = _ROUNDING * max(-least, most)
        if not (math.isfinite(least) and math.isfinite(most)):
            cause = "is not a finite number", "Guard it with 'if ... else' against a division by zero"
        elif least < lowest - slack:
            cause = f"is negative ({least:.3g})", "Write max(0, ...) if it should stop at 0"
        elif most > highest + slack:
            cause = (
                f"is above 1 ({most:.3g})",
                "Write min(1, ...), and add individuals under 'births'",
            )
        else:
            return
        raise InputError(
            f"{self.problem.definition.origin}, {key}: the formula {cause[0]} at t = {self.state.t:.6g}. "
            f"{cause[1]}."
        )
