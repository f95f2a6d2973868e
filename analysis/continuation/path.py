"""A curve that has been followed to both its ends, and the search for places on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from .tracker import LONGEST, Curve, End, Node, Segment, follow

Test = Callable[[Node], float]


class Zero(NamedTuple):
    place: float  # the index of the node before it, plus its share of the way to the next
    node: Node
    rising: bool


class Path:
    def __init__(self, curve: Curve, start: Node) -> None:
        self.curve = curve
        onward, last = follow(curve, start)
        back, first = ([start], last) if last.kind == "closed" else follow(curve, start.reversed())
        self.nodes = [*(node.reversed() for node in back[:0:-1]), *onward]
        self.ends: list[End] = [first, last]
        self.origin = len(back) - 1  # the index of `start`

    def segment(self, index: int) -> Segment:
        return Segment(self.curve, self.nodes[index], self.nodes[index + 1])

    def holds(self, y: Array) -> bool:
        near = [i for i, node in enumerate(self.nodes[:-1]) if node.distance(y) < 2 * LONGEST]
        return self.nodes[-1].distance(y) < 1e-5 or any(self.segment(i).holds(y) for i in near)

    def zeros(self, test: Test, noise: float = 0.0) -> list[Zero]:
        """Where a test changes sign, even twice within one step. Values within `noise` of 0 have no sign."""
        values = np.array([test(node) for node in self.nodes])
        signed = np.flatnonzero(np.abs(values) > noise).tolist()
        found = []
        for before, after in pairwise(signed):
            if values[before] * values[after] < 0:
                index = before + int(np.argmax(values[before + 1 :] * values[before] <= 0))
                found.append(self.zero(test, index, (0, values[index]), (1, values[index + 1])))
        for index in self._dips(values, noise):
            with suppress(InputError, NumericalError):
                found += self._pair_of_zeros(test, index, values, noise)
        return sorted(found, key=lambda zero: zero.place)

    def zero(self, test: Test, index: int, low: tuple[float, float], high: tuple[float, float]) -> Zero:
        """The zero in a segment between two shares, each given with its value."""
        segment, known = self.segment(index), dict([low, high])
        try:
            share = brentq(
                lambda s: known[s] if s in known else test(segment.at(s)),
                low[0],
                high[0],
                xtol=1e-9,
                disp=False,
            )
            node = segment.at(share)
        except (InputError, NumericalError, ValueError):  # at a kink or a crossing, where steps are tiny
            # An end that is 0 but for rounding may have the wrong sign. The zero must stay in the segment.
            part = np.clip(np.nan_to_num(np.divide(low[1], low[1] - high[1])), 0, 1)
            share = low[0] + (high[0] - low[0]) * float(part)
            node = segment.first._replace(y=segment.guess(share))
        return Zero(index + share, node, high[1] > low[1])

    def _dips(self, values: Array, noise: float) -> Iterator[int]:
        """The segments within which a parabola through the neighbouring values comes near to 0."""
        arcs = arc_lengths(self.nodes)
        for index in range(len(values) - 1 if len(values) > 2 else 0):
            ends = values[index : index + 2]
            if not (ends[0] * ends[1] > 0 and np.abs(ends).min() > noise):
                continue
            width = arcs[index + 1] - arcs[index]
            for first in {max(0, index - 1), min(index, len(values) - 3)}:
                slopes = np.diff(values[first : first + 3]) / np.diff(arcs[first : first + 3])
                bow = (slopes[1] - slopes[0]) / (arcs[first + 2] - arcs[first]) * width**2
                shares = np.linspace(0, 1, 21)
                # Twice the curvature that is seen, to be safe.
                parabola = ends[0] + shares * (ends[1] - ends[0]) - 2 * bow * shares * (1 - shares)
                if (parabola * np.sign(ends[0])).min() < 0.5 * np.abs(ends).min():
                    yield index
                    break

    def _pair_of_zeros(self, test: Test, index: int, values: Array, noise: float) -> list[Zero]:
        segment, sign = self.segment(index), np.sign(values[index])
        least = minimize_scalar(
            lambda s: sign * test(segment.at(float(s))),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-3},
        )
        if not least.fun < -noise:
            return []
        middle = (float(least.x), float(sign * least.fun))
        return [
            self.zero(test, index, (0, values[index]), middle),
            self.zero(test, index, middle, (1, values[index + 1])),
        ]


def arc_lengths(nodes: Sequence[Node]) -> Array:
    steps = [np.linalg.norm(2 * (b.y - a.y) / (a.sizes + b.sizes)) for a, b in pairwise(nodes)]
    return np.cumsum([0.0, *steps])
