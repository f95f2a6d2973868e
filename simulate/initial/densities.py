"""Turn an initial density into individuals: panels along one variable, at the Gauss nodes of any others."""

import itertools
from collections.abc import Callable

import numpy as np

from ...base.errors import InputError
from ...model.definition import AGE, INDIVIDUAL, Array
from ...model.graph import ONE, ZERO, symbol, symbols, walk
from ...model.model import Problem
from ...model.thresholds import Switchboard, read_all
from ..admission import individuals, joined
from ..continuum.axis import as_widths, stretches
from ..continuum.broods import find_broods
from ..state import FIRST_NODE, GAUSS, NODE_COUNT, NODE_WEIGHTS, NODES, Members

MAX_PANELS = 100_000
MAX_POINTS = 1_000_000
_FINEST = 1e-5  # of interpolation across lines. Their quadrature is good to about its square
_FEWEST_PANELS = 8
_SCAN = (np.arange(1024) + 0.5) / 1024
Function = Callable[[Array], Array]  # from values of one variable, of any shape, to [result, *shape]


def lay_out(problem: Problem, index: int, entry: int, rtol: float, widths: list[Array]) -> Members:
    """The individuals of one of a population's initial densities, with no modes set.

    Over several variables it is a bundle of lines, each a lineage. To `widths`, which lists the lines so far, it
    adds their entries of `WIDTHS`.
    """
    layout = _Layout(problem, index, entry)
    is_curve = len(layout.ranges) == 1 and not layout.is_clonal
    return layout.panels(rtol) if is_curve else layout.lines(rtol, widths)


class _Layout:
    def __init__(self, problem: Problem, index: int, entry: int) -> None:
        population = problem.definition.populations[index]
        density = population.initial.densities[entry]
        # Panels are cut exactly at thresholds, so they lie along the last variable, which is one that changes.
        fixed = [symbol("state", k) for k, speed in enumerate(population.growth) if speed is ZERO]
        broods = (brood for brood in problem.system.once(find_broods) if brood.population == index)
        copied = [symbol("state", k) for brood in broods for k in brood.copied if k >= 0]
        over = sorted(
            density.over, key=lambda own: (own[0] not in copied, own[0] not in fixed, own[0] is AGE)
        )
        # A state that offspring copy must take only some values, even along the last variable.
        self.is_clonal = over[-1][0] in copied
        self.density = density = density._replace(over=tuple(over))
        self.where = f"{problem.definition.origin}, populations.{population.name}.initial"
        self.rows, self.lineage, self.context = problem.system.rows[index], -1 - entry, problem.context()
        self.is_field = population.change is not None
        self.fewest_panels = -(-_FEWEST_PANELS // len(population.initial.densities))
        # An even density is a factor outside the kernel, so that all bins of a histogram share one.
        even = not density.formula.kinds & INDIVIDUAL
        level = density.formula if even else ONE
        variables = [variable for variable, _, _ in density.over]
        formulas = [ONE if even else density.formula, density.age, *density.state]
        # Any polynomial follows an even density of the variables themselves.
        self.is_plain = even and all(x in variables or not x.kinds & INDIVIDUAL for x in formulas)
        (board := Switchboard()).smooth(formulas)
        # No stepper can cut between lines, so they end where the rates jump with a state that never changes.
        own = walk(read_all(problem.system.equations.populations[index].stages.switches))
        across = [x for x in variables[: None if self.is_clonal else -1] if x in fixed]
        thresholds = read_all(board.switches) + [
            x
            for x in own
            if x.op in ("ge", "gt")
            and x.kinds <= {"state", "parameter"}
            and any(symbols([x], "state") == [y.index] for y in across)
        ]
        self.values, self.readings = (
            problem.system.kernel(group, variables) for group in (formulas, thresholds)
        )
        # For each threshold, the axes on which it depends.
        self.axes = [{variables.index(node) for node in walk([x]) if node in variables} for x in thresholds]
        self.oblique = any(len(axes) > 1 for axes in self.axes)
        self.names = ["age" if v.op == "age" else population.states[v.index] for v, _, _ in density.over]
        numbers = problem.evaluate([level, *(end for _, *ends in density.over for end in ends)])
        self.level, self.ranges = numbers[0], numbers[1:].reshape(-1, 2)
        for name, (low, high) in zip(self.names, self.ranges, strict=True):
            if not (np.isfinite(high - low) and low < high) or (name == "age" and low < 0):
                raise InputError(
                    f"{self.where}.over.{name}: [{low:g}, {high:g}] is no range of {name}. Give two finite "
                    "values, the lower first."
                )

    def panels(self, rtol: float) -> Members:
        low, high = self.ranges[0]
        edges = np.linspace(low, high, self.fewest_panels + 1)
        if self.axes:
            edges = np.union1d(edges, jumps(lambda x: self.readings(self.context, x[None]), low, high))
        if self.is_field and low > 0:  # every part of it matters, however small its share in the total
            edges = np.union1d(edges, np.geomspace(low, high, int(np.log2(high / low)) + 2))
        spans = self._refine(lambda x: self._read(x[None])[None], edges, rtol)
        width = np.diff(spans)
        panels = self._individuals((spans[:, :1] + width * NODES)[None], width)
        return Members.empty(self.rows)._replace(
            panels=panels, lineage=np.full(len(spans), self.lineage), spans=spans
        )

    def lines(self, rtol: float, widths: list[Array]) -> Members:
        across, last = max(rtol**0.5, _FINEST), len(self.ranges) - 1
        panels = [self._panels(axis, across if axis < last or last > 1 else rtol) for axis in range(last + 1)]
        if np.prod([float(len(spans) * NODE_COUNT) for spans in panels]) > MAX_POINTS:
            raise InputError(
                f"{self.where}.density: it would take more than {MAX_POINTS:,} points to lay this out. "
                "Narrow the ranges under 'over', or give some states as formulas under 'state'."
            )
        groups = []
        for line in itertools.product(*map(_gauss, panels[: last + self.is_clonal])):
            place, weights, *reaches = np.transpose(line)
            spans = np.array([[0.0, 1.0]]) if self.is_clonal else panels[-1]
            spans = self._cut_along(tuple(place), spans) if self.oblique and not self.is_clonal else spans
            along = spans[:, :1] + np.diff(spans) * NODES
            table = self._individuals(
                np.array(np.broadcast_arrays(*place, along))[: last + 1], weights.prod() * np.diff(spans)
            )
            lineage = np.full(len(spans), -FIRST_NODE - len(widths))
            groups.append(Members.empty(self.rows)._replace(panels=table, lineage=lineage, spans=spans))
            sides = np.vstack([np.transpose([place, *reaches]), np.full(5, along.mean())])
            traits = self.values(self.context, sides)[1:]
            widths.append(as_widths(traits[:, 1:] - traits[:, :1]))
        return joined(self.rows, groups)

    def _panels(self, axis: int, tolerance: float) -> Array:
        """Spans along one axis that serve each of many lines through the box."""
        low, high = self.ranges[axis]
        lines = self.ranges[:, :1] + np.diff(self.ranges) * _scattered(len(self.ranges))

        def along(x: Array) -> Array:
            places = lines.reshape(*lines.shape, *[1] * x.ndim) + np.zeros_like(x)
            places[axis] = x
            return places

        straight = np.array([axes == {axis} for axes in self.axes], dtype=bool)
        cuts = jumps(lambda x: self.readings(self.context, along(x)[:, 0])[straight], low, high)
        fewest = {1: 24, 2: 4}.get(len(self.ranges), 1)
        edges = np.union1d(np.linspace(low, high, fewest * (3 if self.oblique else 1) + 1), cuts)
        if self.oblique:  # a jump lies elsewhere on each line, so halving would never end
            return np.column_stack([edges[:-1], edges[1:]])
        return self._refine(lambda x: np.moveaxis(self._read(along(x)), 1, 0), edges, tolerance)

    def _cut_along(self, place: tuple[float, ...], spans: Array) -> Array:
        def readings(x: Array) -> Array:
            return self.readings(self.context, np.array(np.broadcast_arrays(*place, x)))

        edges = np.union1d(spans, jumps(readings, *self.ranges[-1]))
        return np.column_stack([edges[:-1], edges[1:]])

    def _refine(self, function: Function, edges: Array, tolerance: float) -> Array:
        if self.is_plain:
            return np.column_stack([edges[:-1], edges[1:]])
        if (spans := refine(function, edges, tolerance)) is None:
            raise InputError(
                f"{self.where}.density: it cannot be integrated, being infinite or too rough somewhere. "
                "Narrow the range under 'over', or smooth the formula."
            )
        return spans

    def _read(self, places: Array) -> Array:
        """The density, age and states at places [variable, ...]."""
        values = self.values(self.context, places)
        values[0] *= self.level
        values[1:, values[0] == 0] = np.nan_to_num(values[1:, values[0] == 0])
        wrong = ~np.isfinite(values).all(axis=0) | (values[0] < 0)
        if wrong.any():
            at = ", ".join(f"{name} = {x[wrong][0]:.6g}" for name, x in zip(self.names, places, strict=True))
            cause = "negative" if values[0][wrong][0] < 0 else "not a finite number, or a state is not,"
            raise InputError(
                f"{self.where}.density: it is {cause} at {at}. Narrow the range under 'over', or write "
                "max(0, ...)."
            )
        return values

    def _individuals(self, places: Array, weights: Array) -> Array:
        values = self._read(places)
        numbers = np.zeros((len(self.rows.numbers), *places.shape[1:]))
        numbers[self.density.member_class] = values[0] * weights
        return individuals(self.rows, values[1], values[2:], numbers)


def jumps(readings: Function, low: float, high: float) -> Array:
    """Where between two values any of some piecewise constant functions changes."""
    x = np.concatenate([[low], _scan(low, high), [high]])[None]
    for _ in range(12):  # each narrows an interval 32 times
        values = readings(x)
        changes = (np.nan_to_num(values[..., 1:]) != np.nan_to_num(values[..., :-1])).any(axis=0)
        left, right = x[:, :-1][changes], x[:, 1:][changes]
        if not 0 < len(left) < MAX_PANELS:
            break
        x = left[:, None] + (right - left)[:, None] * np.linspace(0, 1, 33)
        x[:, -1] = right
    # A jump within rounding of an end is that end.
    inside = np.minimum(right - low, high - right) > 1e-14 * np.abs(right) + 1e-17 * (high - low)
    return np.asarray(right[inside])


def refine(function: Function, edges: Array, tolerance: float) -> Array | None:
    """Halve spans until polynomials follow a density and its states, [line, (density, *states), ...].

    A span is judged against its own content, so that a thin tail of giants is right too. Only what is
    negligible in number and in the fourth moment alike is left coarse. None if there is no end to it.
    """
    scan = _scan(edges[0], edges[-1])
    scanned = function(scan)[:, 0]
    pending, done = np.column_stack([edges[:-1], edges[1:]]), []
    whole = np.zeros(2)
    for _ in range(200):
        width = np.diff(pending)
        values = function(pending[:, :1] + width * NODES)
        density = values[:, 0]
        tails = np.abs(values @ GAUSS.to_series[-2:].T).sum(axis=-1)
        # The terms left out are smaller again than the last two kept.
        error = np.maximum(tails[:, 0] / 30, _misfit(pending, density, scan, scanned)).sum(axis=0)
        rough = (tails[:, 1:] / 30 > tolerance * np.abs(values[:, 1:]).max(axis=-1)).any(axis=(0, 1))
        mean = density.sum(axis=0) @ NODE_WEIGHTS
        moments = width.T * (np.abs(pending).mean(axis=1) / np.abs(edges).max()) ** np.array([[0], [4]])
        matters = (
            moments * np.where(rough, mean + error, error)
            > 1e-2 * tolerance * (whole + moments @ mean)[:, None]
        )
        split = (rough | (error > tolerance * mean)) & matters.any(axis=0)
        whole += moments[:, ~split] @ mean[~split]
        done.append(pending[~split])
        if not split.any():
            spans = np.vstack(done)
            return spans[np.argsort(spans[:, 0])]
        low, high = pending[split].T
        middle = np.where((low > 0) & (high > 4 * low), np.sqrt(np.abs(low * high)), (low + high) / 2)
        if len(low) > MAX_PANELS or (high - low < 1e-13 * np.abs(middle)).any():
            break
        pending = np.column_stack([low, middle, middle, high]).reshape(-1, 2)
    return None


def _misfit(spans: Array, density: Array, scan: Array, scanned: Array) -> Array:
    """Each span's mean error at the scanned places, since a narrow peak can hide between nodes."""
    span = np.searchsorted(spans[:, 0], scan) - 1
    inside = (span >= 0) & (scan < spans[span, 1])
    span = span[inside]
    u = (scan[inside] - spans[span, 0]) / (spans[span, 1] - spans[span, 0])
    errors = np.abs((density[:, span] * GAUSS.at(u)).sum(axis=-1) - scanned[:, inside])
    counts = np.maximum(1, np.bincount(span, minlength=len(spans)))
    return np.array([np.bincount(span, line, len(spans)) / counts for line in errors])


def _scan(low: float, high: float) -> Array:
    """Places between two values: evenly spread and, for a wide range, also crowded towards the lower."""
    even = low + (high - low) * _SCAN
    if low < 0 or high < 30 * low:
        return even
    start = max(low, 1e-9 * high)
    return np.sort(np.concatenate([even, start * (high / start) ** _SCAN]))


def _gauss(spans: Array) -> Array:
    """[node, (place, weight, and its `stretches`)]"""
    nodes, weights = (spans[:, :1] + np.diff(spans) * NODES).ravel(), (np.diff(spans) * NODE_WEIGHTS).ravel()
    return np.column_stack(
        [nodes, weights, *stretches(nodes, spans[0, 0] + np.append(0, np.cumsum(weights)))]
    )


def _scattered(dimension: int) -> Array:
    """64 places [axis, place] in the unit box, each axis evenly covered."""
    generator = np.random.default_rng(0)
    return np.array([(generator.permutation(64) + 0.5) / 64 for _ in range(dimension)])
