"""Times at which a step must end, lest it pass over forcing that is much briefer than itself.

Error control sees only what falls on a step's nodes. But the forcing is a known formula, so each of its terms
in `t` is bounded over sixteenths of a step. Where one sixteenth holds half of a term's whole range, the
interval is halved, until the term is as wide as the pieces. Steps end where the pieces do, and error control
does the rest. Jumps are set apart first, since steppers locate those themselves.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from ..base.progress import announce
from ..model.definition import AGE, Array
from ..model.graph import ONE, Node, apply, substitute, symbol, walk
from ..model.intervals import Interval, enclose
from ..model.model import Model, Problem
from .defaults.scales import mentions_time, scales

_STEPS = 256  # that are examined at a time
_PARTS = 16
_NEGLIGIBLE = 1e-9  # of a term's greatest size: a bell is followed out to about 6 standard deviations
_RESOLUTION = 1e-12  # relative to the time, below which an interval is a point
_MOST_PIECES = 100_000  # at a time, which bounds the memory
_CURVED = ("exp", "log", "sqrt", "sin", "cos", "tanh", "pow", "div")


class Stops:
    """The stops of one model at one longest step. They do not depend on where a run begins or ends."""

    def __init__(self, problem: Problem, step: float) -> None:
        self._name, self._data, self._step = problem.model.name, problem.definition.data, step
        formulas = problem.dynamics if problem.system.once(mentions_time) else []
        terms = [node for node in walk(formulas) if "time" in node.kinds]
        curved = [n for n in terms if n.op in _CURVED and (n.op != "div" or "time" in n.args[1].kinds)]
        switches = [switch for node in terms if (switch := _switch(node)) is not None]
        self._curved, self._switches = (_of_time_alone(problem, nodes) for nodes in (curved, switches))
        self._found: dict[int, Array] = {}

    def after(self, t: float) -> float:
        """The next stop beyond t. The end of each stretch that is examined is one."""
        if not self._curved:
            return np.inf
        t += _RESOLUTION * (abs(t) + self._step)
        stretch = int(t // (_STEPS * self._step))
        if (stops := self._found.get(stretch)) is None:
            stops = self._examine(self._step * (stretch * _STEPS + np.arange(_STEPS + 1, dtype=np.float64)))
            self._found = {**dict(list(self._found.items())[-63:]), stretch: stops}
        return float(stops[min(int(np.searchsorted(stops, t)), len(stops) - 1)])

    @np.errstate(over="ignore")
    def _examine(self, edges: Array) -> Array:
        finest = _RESOLUTION * np.abs(edges).max()
        jumps, windows = self._jumps(edges, finest)
        ends = np.unique(np.concatenate([edges, *jumps]))
        smooth = ~np.isin(ends[:-1], jumps[0])
        low, high = ends[:-1][smooth], ends[1:][smooth]
        stops, sizes = [windows, edges[-1:]], np.zeros(len(self._curved))
        while low.size and self._affordable(low):
            wholes, parts = (enclose(self._curved, t, self._data) for t in ((low, high), _divided(low, high)))
            brief = np.zeros(len(low), dtype=bool)
            for k, (whole, part) in enumerate(zip(wholes, parts, strict=True)):
                reached = np.maximum(part[0], -part[1])
                sizes[k] = reached[np.isfinite(reached)].max(initial=sizes[k])
                brief |= _is_brief(_width(whole), _width(part).reshape(-1, _PARTS), _NEGLIGIBLE * sizes[k])
            brief &= high - low > _PARTS * finest
            low, high, middle = low[brief], high[brief], (low + high)[brief] / 2
            stops += [middle, np.intersect1d(edges, [low, high])]
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        return np.unique(np.concatenate(stops))

    def _jumps(self, edges: Array, finest: float) -> tuple[Interval, Array]:
        """Tiny intervals that hold all jumps, and the middle of each brief time for which a comparison holds."""
        low, high = edges[:-1], edges[1:]
        while True:
            switching = [a != b for a, b in enclose(self._switches, (low, high), self._data)]
            kept = np.any([np.zeros(len(low), dtype=bool), *switching], axis=0)
            if not kept.any() or high[0] - low[0] <= finest:
                break
            if not self._affordable(low[kept]):
                return (low[:0], high[:0]), low[:0]
            low, high = _divided(low[kept], high[kept])
        windows = [low[:0]]
        for switch, own in zip(self._switches, switching, strict=True):
            gaps = np.diff(times := low[own])
            if switch.op in ("ge", "gt"):
                windows.append((times[:-1] + gaps / 2)[(_PARTS * finest < gaps) & (gaps < self._step)])
        return (low[kept], high[kept]), np.concatenate(windows)

    def _affordable(self, pieces: Array) -> bool:
        if len(pieces) > _MOST_PIECES:
            announce(
                f"{self._name}: the forcing near t = {pieces[0]:.6g} is too intricate to bound, so a pulse "
                "in it that is much briefer than a step may be missed. Shorten the step to be sure."
            )
        return len(pieces) <= _MOST_PIECES


_KNOWN: WeakKeyDictionary[Model, dict[float, Stops]] = WeakKeyDictionary()


def stops_of(problem: Problem, step: float) -> Stops:
    """Shared by all simulations of a model."""
    known = _KNOWN.setdefault(problem.model, {})
    if step not in known:
        known[step] = Stops(problem, step)
    return known[step]


def _switch(node: Node) -> Node | None:
    """The whole number that changes where an operation jumps or bends."""
    match node.op:
        case "ge" | "gt" | "cell":
            return node
        case "min" | "max":
            return apply("ge", *node.args)
        case "abs":
            return apply("ge", node.args[0], 0)
        case "mod":
            return apply("floor", node.args[0] / node.args[1])
    return None


def _of_time_alone(problem: Problem, terms: Sequence[Node]) -> list[Node]:
    """The terms for the mean individual of the first population that has any, at the start."""
    if all(term.kinds <= {"time", "data"} for term in terms):
        return list(terms)
    state = scales(problem.model).start
    values: dict[Node, Node | float] = {
        node: ONE for node in walk(terms) if node.is_symbol and node.op != "time"
    }
    values |= {symbol("input", i): x for i, x in enumerate(state.inputs.tolist()) if x}
    for members, rows in reversed(list(zip(state.members, problem.system.rows, strict=True))):
        if (table := members.as_points(rows)).size:
            means = table[: rows.states.stop].mean(axis=1).tolist()
            values |= dict(zip([AGE, *rows.symbols[1:]], means, strict=False))
    return [term for term in dict.fromkeys(substitute(terms, values)) if "time" in term.kinds]


def _is_brief(whole: Array, parts: Array, negligible: float) -> NDArray[np.bool_]:
    """From the widths of a term's bounds over some intervals, and over their parts [interval, part]."""
    widest = parts.max(axis=1)
    too_loose_to_tell = whole / 4 > parts.mean(axis=1) * _PARTS
    return np.asarray((widest > negligible) & ((widest >= whole / 2) | too_loose_to_tell))


def _divided(low: Array, high: Array) -> Interval:
    ends = np.linspace(low, high, _PARTS + 1, axis=1)
    return ends[:, :-1].ravel(), ends[:, 1:].ravel()


def _width(bounds: Interval) -> Array:
    return np.subtract(bounds[1], bounds[0], out=np.zeros_like(bounds[0]), where=bounds[0] != bounds[1])
