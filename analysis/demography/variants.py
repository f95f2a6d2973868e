"""A rare lineage with parameter values of its own, in a periodic environment.

Its model has the host's parameters, the same again for the lineage, and then the `CONTROLS`. So a change of any of
them is a new run, and compiles nothing.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array, Birth, Definition
from ...model.graph import Node, symbol, symbols, walk
from ...model.model import Problem
from ...simulate.initial.build import initial_environment
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ..shared.forcing import effect_formulas, forcing
from ..shared.perturbation import at_time, tallies
from .environment import Varying
from .lineage import own_formulas, substituted, with_lineage
from .parentage import derived

# A factor on all the lineage's births; the time at or up to which events bear its founders; and which entry does.
CONTROLS = {"births": 1.0, "founded": -1.0, "entry": -1.0}
_MOST_PERIODS = 400  # for an environment to repeat itself


class Unshared(NumericalError):
    """A changed parameter leaves the lineage with no period in common with its environment."""


def control(host: Problem, name: str) -> Node:
    return symbol("parameter", 2 * len(host.values) + list(CONTROLS).index(name))


def with_variant(environment: Varying, index: int) -> Definition:
    """The host's definition with the lineage of one population added at the end."""
    host, count = environment.problem.definition, len(environment.problem.values)
    own = {symbol("parameter", i): symbol("parameter", count + i) for i in range(count)}
    definition = with_lineage(host, index, "rare", {**environment.held, **own})
    lineage = replace(definition.populations[-1], feels=substituted(host.populations[index].feels, own))
    names = (*host.parameters, *(f"{name} (rare)" for name in (*host.parameters, *CONTROLS)))
    return replace(definition, parameters=names, populations=(*host.populations, lineage))


def with_births(definition: Definition, between: tuple[Birth, ...], in_events: dict[int, Any]) -> Definition:
    """The definition with other `births` entries for the lineage. Those of events are given by event."""
    last = len(definition.populations) - 1
    events = tuple(
        event._replace(
            effects=tuple(
                effect._replace(births=tuple(in_events.get(number, ())))
                if effect.population == last
                else effect
                for effect in event.effects
            )
        )
        for number, event in enumerate(definition.events)
    )
    lineage = replace(definition.populations[-1], births=between)
    return replace(definition, populations=(*definition.populations[:-1], lineage), events=events)


def births_in_events(definition: Definition) -> dict[int, tuple[Birth, ...]]:
    """The lineage's `births` entries, by event."""
    return {
        number: effect.births
        for number, event in enumerate(definition.events)
        for effect in event.effects
        if effect.population == len(definition.populations) - 1
    }


def bound(host: Problem, definition: Definition, own: Array | None = None, **controls: float) -> Problem:
    """A definition with a lineage, at the host's values and its `own`."""
    values = [host.values, host.values if own is None else own, np.array([*(CONTROLS | controls).values()])]
    return host.derive(derived(host, definition).system, np.concatenate(values))


class Trial(NamedTuple):
    """The conditions under which a lineage is followed."""

    host: Problem
    own: Array  # the lineage's parameter values
    start: State  # of the host, at a time when no event happens
    period: float
    follows: bool  # whether the environment changes with a parameter, as it does without populations
    settings: dict[str, Any]  # of `Simulation`

    def changed(self, parameter: int, step: float) -> "Trial":
        host, own = self.host, self.own.copy()
        own[parameter] += step
        other, period = host.derive(host.system, own), self.period
        if parameter in _of_calendar(host.definition) and (before := forcing(host).period) is not None:
            ratio = (forcing(other).period or math.inf) / before
            timed = parameter in symbols([t for e in host.definition.events for t in e.at], "parameter")
            # Waves and events whose periods have come apart have a far longer one in common, or none.
            if not math.isclose(ratio, 1, rel_tol=0.25 if self.follows else 1e-12) or timed > self.follows:
                raise Unshared(host.definition.parameters[parameter])
            period *= ratio
        elif parameter in _of_calendar(host.definition):
            raise Unshared(host.definition.parameters[parameter])
        if not self.follows:
            return self._replace(own=own)
        # What is conserved keeps a change of its initial value, and all else forgets it.
        inputs = self.start.inputs + initial_environment(other) - initial_environment(host)
        return self._replace(host=other, own=own, start=replace(self.start, inputs=inputs), period=period)

    def settled(self, tolerance: float) -> "Trial":
        """With a start that the environment returns to after each period."""
        definition = self.host.definition
        felt = [i for i, name in enumerate(definition.inputs) if name not in tallies(self.host)]
        if not self.start.inputs[felt].any():
            return self
        run, state = Simulation(self.host.model, self.start, **self.settings), self.start
        for count in range(1, 1 + _MOST_PERIODS):
            inputs = run.sample(self.start.t + self.period * (count - np.linspace(0.9, 0, 10))).inputs
            size = np.maximum(np.abs(inputs).max(axis=0), np.abs(self.start.inputs))
            if (np.abs(inputs[-1] - state.inputs) <= tolerance * size)[felt].all():
                return self._replace(start=at_time(state, self.start.t))
            state = run.state()
        raise NumericalError(f"the environment has not repeated itself after {_MOST_PERIODS} periods")

    def acting(self, definition: Definition) -> set[int]:
        """The parameters that can change the growth of a definition's lineage."""
        formulas = [x for _, x in own_formulas(definition, len(definition.populations) - 1)]
        formulas += [felt.weight for felt in definition.populations[-1].feels]
        if self.follows:
            formulas += [x for v in definition.environment for x in (v.change, v.initial)]
            formulas += [x for event in definition.events for x in event.environment.values()]
        formulas += [x for e in definition.events for x in (*e.at, e.every) if x is not None]
        return {i % len(self.own) for i in symbols(formulas, "parameter") if i < 2 * len(self.own)}


def _of_calendar(definition: Definition) -> list[int]:
    """The parameters in the times of repeated events, and in the arguments of waves over time."""
    formulas = [variable.change for variable in definition.environment]
    formulas += [x for i in range(len(definition.populations)) for _, x in own_formulas(definition, i)]
    formulas += [x for e in definition.events for x in (*e.environment.values(), *effect_formulas(e))]
    formulas += [x for p in definition.populations for x in p.integrals.values()]
    waves = [n for n in walk(formulas) if n.op in ("sin", "cos", "mod") and "time" in n.kinds]
    times = [x for event in definition.events if event.every is not None for x in (*event.at, event.every)]
    return symbols(waves + times, "parameter")
