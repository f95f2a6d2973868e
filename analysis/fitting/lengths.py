"""The density of a state among those that a sample catches.

On a panel the state x(u) and the number n(u) are polynomials. With the selectivity s, the density at a measured
value is Σ s n / |x'| over the places where x(u) has that value, divided by Σ ∫ s n du.
"""

import math
import tomllib

import numpy as np
from numpy.polynomial import polynomial

from ...base.arrays import Array, Indices
from ...base.errors import InputError, suggest
from ...model.definition import AGE
from ...model.graph import ONE, symbol
from ...model.model import Model, Problem
from ...numerics.polynomials import chebyshev_extrema
from ...simulate.state import NODES_TO_POWERS, State
from .formulas import with_formula

IMPOSSIBLE = math.exp(-150)  # a density no larger than this stands for 0
_RULE = chebyshev_extrema(17)  # it has both ends, so a knife edge cannot hide beyond its nodes
_TOLERANCE = 1e-11  # of the number caught: below the error of the panels
_STRETCHES = np.linspace(0, 1, 5)  # of a panel, in each of which the state is taken to be monotone
_IN_COHORTS = 1e-3  # the share of the catch that may be in point masses, which have no density


class Sample:
    def __init__(self, model: Model, meaning: str, selectivity: str | None) -> None:
        definition = Problem(model).definition
        populations = definition.populations
        known = {
            f"{own.name}.{state}": (index, row)
            for index, own in enumerate(populations)
            for row, state in enumerate(("age", *own.states))
            if own not in definition.fields
        }
        if meaning not in known:
            raise InputError(f"{model.name}: {meaning!r} is no POPULATION.STATE. {suggest(meaning, known)}")
        (self._index, self._row), self._meaning = known[meaning], meaning
        own, self._selectivity = populations[self._index], ONE
        self._symbols = [AGE, *(symbol("state", k) for k in range(len(own.states)))]
        self._symbols += [symbol("class", c) for c in range(own.class_count)]
        self.note = ""
        if self._row and any(birth.is_continuum for birth in own.births):
            self.note = (
                f"The density of {meaning} is summed over a few states at birth that stand for all. It is rough "
                "within their range, so leave those individuals out, and let the selectivity be 0 there."
            )
        if selectivity is not None:
            content = tomllib.loads(model.to_toml())
            integrals = content["populations"][own.family].setdefault("integrals", {})
            name, extended = with_formula(model, content, integrals, selectivity, "the selectivity")
            name += own.name.removeprefix(own.family)
            self._selectivity = Problem(extended).definition.populations[self._index].integrals[name]
        if self._selectivity.kinds - {"age", "state", "class", "parameter", "data", "time"}:
            raise InputError("the selectivity may use only age, states, classes, the time and parameters.")

    def density(self, problem: Problem, state: State, values: Array) -> Array:
        rows, members = problem.system.rows[self._index], state.members[self._index]
        kernel, context = problem.system.kernel([self._selectivity], self._symbols), problem.context(state.t)

        def caught(table: Array) -> Array:
            total = np.zeros(table.shape[1:])
            for own, row in zip(np.eye(len(rows.numbers)), rows.numbers, strict=True):
                classes = np.multiply.outer(own, np.ones(total.shape))
                chance = kernel(context, np.concatenate([table[: rows.states.stop], classes]))[0]
                if not (chance >= 0).all():
                    raise InputError("the selectivity is negative or not a number for some. Correct it.")
                total += chance * np.maximum(table[row], 0)
            return np.asarray(total * np.exp(table[rows.log_survival]))

        series = np.tensordot(NODES_TO_POWERS, members.panels, (1, 2))  # [power, row, panel]
        total, panel = 0.0, np.arange(len(members.lineage))
        start, width = np.zeros(len(panel)), 1.0
        while len(panel):  # halve whatever the rule does not resolve
            found = caught(_at(series[..., panel, None], start[:, None] + width * _RULE.nodes)) * width
            parts, error = found @ _RULE.weights, np.abs(found @ _RULE.to_series[-2:].T).sum(axis=1)
            rough = (error > _TOLERANCE * (total + parts.sum())) & (width > _TOLERANCE) & (len(panel) < 1e4)
            total, width = total + parts[~rough].sum(), width / 2
            panel, start = np.tile(panel[rough], 2), np.concatenate([start[rough], start[rough] + width])
        if members.points.size and caught(members.points).sum() > _IN_COHORTS * total:
            raise InputError(
                f"{problem.model.name}: {self._meaning} has no density, since whole cohorts share one value. "
                "Observe a mean or a count, or let births and the initial state be spread out."
            )
        if not total > 0:
            raise InputError(f"{problem.model.name}: there is nobody whose {self._meaning} could be sampled.")
        distinct, back = np.unique(values, return_inverse=True)
        which, panel, place, speed = _crossings(series[:, self._row], distinct)
        density = np.bincount(which, caught(_at(series[..., panel], place)) / speed, len(distinct)) / total
        return np.asarray(np.maximum(density, _beyond(members.panels[self._row], distinct))[back])


def _at(series: Array, place: Array) -> Array:
    return np.asarray(polynomial.polyval(2 * place - 1, series, tensor=False))


def _crossings(series: Array, values: Array) -> tuple[Indices, Indices, Array, Array]:
    """Wherever a panel's state has one of the ascending values: which value, the panel, u, and |x'|."""
    knots = _at(series[..., None], _STRETCHES)
    # Neighbours must meet exactly, or a value between them would be counted twice or not at all.
    ends = np.sort(knots[:, [0, -1]].ravel())
    leading = ends[np.append(True, np.diff(ends) > 1e-7 * np.abs(ends[1:]))]
    knots[:, [0, -1]] = leading[np.searchsorted(leading, knots[:, [0, -1]], side="right") - 1]
    before, after = knots[:, :-1].ravel(), knots[:, 1:].ravel()
    # A value that is the state at birth belongs to the first panel, whatever the rounding.
    nudged = values + 1e-9 * np.abs(values)
    first, last = np.sort(np.searchsorted(nudged, [before, after]), axis=0)
    stretch = np.repeat(np.arange(len(first)), last - first)
    which = np.arange(len(stretch)) - (np.cumsum(last - first) - last)[stretch]
    panel, part = np.divmod(stretch, len(_STRETCHES) - 1)
    low, high, wanted = _STRETCHES[part], _STRETCHES[part + 1], values[which]
    place = low + (high - low) * (wanted - before[stretch]) / (after - before)[stretch]
    own = series[:, panel]
    slopes = np.asarray(polynomial.polyder(own, scl=2), np.float64)
    for _ in range(4):  # Newton's method, from a line that is within a few per cent
        place = np.clip(place - np.nan_to_num((_at(own, place) - wanted) / _at(slopes, place)), low, high)
    return which, panel, place, np.abs(_at(slopes, place)) + 1e-300


def _beyond(states: Array, values: Array) -> Array:
    """A density far too small to count, which falls with the distance from the model's states.

    It leads a search towards parameters at which everybody measured can exist.
    """
    distance = np.maximum(np.maximum(states.min() - values, values - states.max()), 0)
    return np.asarray(IMPOSSIBLE * np.exp(-300 * np.tanh(distance / (np.ptp(values) or 1))))
