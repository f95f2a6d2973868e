"""The bifurcation curves in two parameters, and the points at which they have cusps or cross.

Diagrams along lines through the ranges give the starting points.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import combinations_with_replacement, pairwise

import numpy as np

from ...base.errors import InputError, NumericalError
from ...base.progress import report
from ...model.definition import Array, Indices
from ..equilibrium.newton import is_near
from ..equilibrium.point import Point
from .diagram import Diagram, cut_at_faults
from .loci import Folds, Hopfs, Invasions
from .path import Path
from .records import Branch, Special, Stability
from .sheet import Sheet, Window
from .stability import Stabilities
from .tracker import Curve, Node, correct

# A little inside the edges, on which a model may be degenerate.
_LINES = (0.01, 0.49, 0.99)
_MOST_CURVES = 60


class Chart:
    def __init__(self, window: Window, stability: bool) -> None:
        self.window, self._stability = window, stability
        self.branches: list[Branch] = []
        self.points: list[Special] = []
        self.notes: list[str] = []
        self.slices: list[Diagram] = []

    def explore(self) -> None:
        lines = list(self._lines())
        for number, (axis, value) in enumerate(lines):
            report("Following bifurcation curves", number / len(lines))
            self._cross(axis, value)
        report("Following bifurcation curves", 1)
        if not any(diagram.branches for diagram in self.slices):
            self.slices[0].require_branches()
        for branch in self.branches:
            if branch.kind == "fold":
                self._cusps(branch)
        hopfs = [branch for branch in self.branches if branch.kind == "hopf"]
        for one, other in combinations_with_replacement(hopfs, 2):
            if one.sheet.same_as(other.sheet):
                self._double_hopfs(one, other)

    def _lines(self) -> Iterator[tuple[int, float]]:
        """The parameter that is held, and its value. The middle line goes through the model's own value."""
        for share in _LINES:
            for axis, held in enumerate(self.window.ranges):
                own = self.window.model.parameters[held.name]
                central = share == _LINES[1] and own and held.low < own and 0.15 < held.share(own) < 0.85
                yield axis, own if central else float(held.at(share))

    def _cross(self, axis: int, value: float) -> None:
        held, varied = self.window.ranges[axis], self.window.ranges[1 - axis]
        diagram = Diagram(Window(self.window.model.set({held.name: value}), [varied]))
        diagram.explore((0.2, 0.8))
        for branch in diagram.branches if self._stability else ():
            Stabilities(diagram, branch).assess()
        self.slices.append(diagram)
        self.notes += [f"Along {held.name} = {value:.6g}: {note}" for note in diagram.notes]
        for special in diagram.points:
            assert special.point is not None
            try:
                self._follow(special, special.example or diagram.branches[special.branch - 1].sheet.example)
            except (InputError, NumericalError) as error:
                self.notes.append(
                    f"The {special.kind} point at {self.window.where(special.point)} could not be followed: "
                    f"{str(error).rstrip('.')}."
                )

    def _follow(self, special: Special, example: Point) -> None:
        sheet, curve, y = self._start(special, example)
        node = correct(curve, y)
        name = special.invader.name if special.invader else ""
        same = [
            b for b in self.branches if (b.kind, b.invader) == (special.kind, name) and b.sheet.same_as(sheet)
        ]
        if any(branch.path.holds(node.y) for branch in same):
            return
        if len(self.branches) == _MOST_CURVES:
            raise NumericalError(f"there are {_MOST_CURVES} curves already")
        path = Path(curve, node)
        if isinstance(curve, Invasions):
            for own in path.nodes:
                own.y[curve.pivot] = 0
        cut_at_faults(sheet, path)
        self.branches.append(branch := Branch(len(self.branches) + 1, sheet, path, special.kind, name))
        branch.rows = [(i, own, Stability()) for i, own in enumerate(path.nodes)]

    def _start(self, special: Special, example: Point) -> tuple[Sheet, Curve, Array]:
        assert special.point is not None
        steady = self.window.steady
        point = Point(steady, special.point.unknowns, special.point.values)
        sheet = Sheet(self.window, Point(steady, example.unknowns, example.values))
        if special.kind == "transcritical":
            species = next(
                (s for s in sheet.species if special.invader and s.name == special.invader.name), None
            )
            if species is None:
                raise NumericalError("it is no plain invasion")
            return sheet, Invasions(sheet, species), sheet.at_invasion(point, species)
        if special.kind == "fold":
            return sheet, Folds(sheet), sheet.coordinates(point)
        return sheet, Hopfs(sheet, special.frequency), np.append(sheet.coordinates(point), special.frequency)

    def _add(self, branch: Branch, kind: str, place: float, node: Node) -> Special:
        self.points.append(special := branch.special(kind, node))
        branch.rows.append((place, node, Stability()))
        return special

    def _cusps(self, branch: Branch) -> None:
        """At a cusp the curve goes on smoothly in the unknowns, and turns back in the parameters."""
        free = branch.sheet.free
        for index, (first, last) in enumerate(pairwise(branch.path.nodes)):
            reference = (first.tangent - last.tangent)[free] / first.sizes[free] ** 2
            if (first.tangent / first.sizes**2)[free] @ last.tangent[free] < 0:
                test = partial(_heading, free, reference)
                zero = branch.path.zero(test, index, (0, test(first)), (1, test(last)))
                if np.linalg.norm((zero.node.tangent / zero.node.sizes)[free]) < 0.01:
                    self._add(branch, "cusp", zero.place, zero.node)

    def _double_hopfs(self, one: Branch, other: Branch) -> None:
        """Where two curves cross, the equilibrium may be the same on both, and have both pairs."""
        curve, nodes = one.path.curve, one.path.nodes
        assert isinstance(curve, Hopfs)
        for index, across in _intersections(self.plane(one), self.plane(other), one is other):
            frequency = (other.path.nodes[across].y[-1] + other.path.nodes[across + 1].y[-1]) / 2
            test = partial(_growth, curve, frequency)
            for i in range(max(0, index - 1), min(index + 2, len(nodes) - 1)):
                with suppress(InputError, NumericalError):
                    if (before := test(nodes[i])) * (after := test(nodes[i + 1])) >= 0:
                        continue
                    place, node, _ = one.path.zero(test, i, (0, before), (1, after))
                    second = curve.rate(node.y, frequency)
                    known = any(is_near(old.parameters, node.y[curve.free], 1e-6) for old in self.points)
                    apart = abs(second.imag - node.y[-1]) > 1e-4 * node.y[-1]
                    if apart and abs(second.real) < 1e-6 * abs(second) and not known:
                        special = self._add(one, "hopf-hopf", place, node)
                        special.frequency, special.second_frequency = sorted([node.y[-1], second.imag])

    def plane(self, branch: Branch) -> Array:
        """The nodes [node, axis] as shares of the two ranges."""
        varied = np.array([node.y[branch.sheet.free] for node in branch.path.nodes])
        return np.column_stack([own.share(x) for own, x in zip(self.window.ranges, varied.T, strict=True)])


def _heading(free: Indices, reference: Array, node: Node) -> float:
    return float(node.tangent[free] @ reference)


def _growth(curve: Hopfs, frequency: float, node: Node) -> float:
    return curve.rate(node.y, frequency).real


def _intersections(one: Array, other: Array, same: bool) -> list[list[int]]:
    """The pairs of segments in which two polygons cross."""
    p, q = (line[:, 0] + 1j * line[:, 1] for line in (one, other))
    along, across, gap = np.diff(p)[:, None], np.diff(q), q[:-1] - p[:-1, None]
    s, t = ((gap.conj() * side).imag / (along.conj() * across).imag for side in (across, along))
    crossing = (s >= 0) & (s <= 1) & (t >= 0) & (t <= 1)
    pairs: list[list[int]] = np.argwhere(np.triu(crossing, 2) if same else crossing).tolist()
    return pairs
