"""Every branch of equilibria in one parameter, with its folds and the points at which branches meet."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np

from ...base.errors import InputError, NumericalError
from ..equilibrium.newton import family_directions
from ..equilibrium.point import Point
from ..equilibrium.reduced import seed
from ..equilibrium.search import complete, without
from ..equilibrium.species import Species, outermost
from .path import Path, Zero
from .records import Branch, Special, Stability
from .sheet import Sheet, Window
from .starts import equilibria_at, with_species
from .tracker import Node, Segment, balanced, correct, pinned, stuck

_MOST_BRANCHES = 60
_ISOLA_SEARCHES = 16
_FLAT = 1e-4  # a tangent with a smaller part in the parameter has no direction


class Diagram:
    def __init__(self, window: Window) -> None:
        self.window, (self.range,) = window, window.ranges
        self.branches: list[Branch] = []
        self.points: list[Special] = []
        self.notes: list[str] = []
        self._pending: deque[tuple[Sheet, Node]] = deque()
        self._families = False

    def explore(self, shares: Sequence[float]) -> None:
        """Start at the model's own value and at these shares of the range, and follow wherever that leads."""
        own = self.window.model.parameters[self.range.name]
        places = [float(self.range.at(share)) for share in shares]
        if self.range.low < own < self.range.high:
            nearest = int(np.argmin(np.abs(np.array(shares) - self.range.share(own))))
            places = [own, *places[:nearest], *places[nearest + 1 :]]
        for value in places:
            self._search(value)
        for share in (np.arange(_ISOLA_SEARCHES) + 0.5) / _ISOLA_SEARCHES:
            self._seek_isolas(float(self.range.at(share)))
        for value in self._beside_failures():
            self._search(value)
        self._add_unmatched_meetings()
        if self._families:
            self.notes.append(
                "Some equilibria form a family at one parameter value, as when a total is conserved, and "
                "were not followed. Make that total a parameter, and write one variable as the total less "
                "the others."
            )

    def require_branches(self) -> None:
        if self.branches:
            return
        name, steady = self.window.model.name, self.window.steady
        if self._families:
            raise InputError(f"{name}: {self.notes[-1]}")
        # A faulty rate or an endless life is the likeliest cause, and has a message of its own.
        Point(steady, complete(steady, {}, steady.absences.nil)).check()
        raise NumericalError(
            f"{name}: no equilibrium was found in this range. Try another, or start the model nearer to one."
        )

    def equilibria(self, value: float) -> list[Point]:
        """Where the branches have that value of the parameter."""
        return [
            branch.sheet.point(zero.node.y)
            for branch in self.branches
            for zero in branch.path.zeros(lambda node: node.y[-1] - value)
        ]

    def _search(self, value: float) -> None:
        known = self.equilibria(value)
        for point in equilibria_at(self.window, np.array([value]), known, simulate=True)[len(known) :]:
            if family_directions(point).size and not self._near_special(value):
                self._families = True
            else:
                self._start(point)
                self._work()

    def _seek_isolas(self, value: float) -> None:
        """A species that invades nowhere is reached from no other branch, so we look more closely."""
        invaders = [special.invader for special in self.points]
        for species in (species for species in self.window.steady.species if species not in invaders):
            holders = [branch for branch in self.branches if species in branch.sheet.species]
            spans = ([node.y[-1] for node in branch.path.nodes] for branch in holders)
            if any(min(span) <= value <= max(span) for span in spans):
                continue
            for point in self.equilibria(value):
                for found in with_species(point, species) if species in point.arrivals else ():
                    self._start(found)
                    self._work()

    def _near_special(self, value: float) -> bool:
        return any(abs(p.parameters[0] - value) < 1e-7 * self.range.size(value) for p in self.points)

    def _beside_failures(self) -> list[float]:
        """Where a rate jumps, a branch may go on after a gap."""
        values = [
            float(node.y[-1] + side * 0.01 * node.sizes[-1])
            for branch in self.branches
            for end, node in zip(branch.path.ends, (branch.path.nodes[0], branch.path.nodes[-1]), strict=True)
            for side in ((-1, 1) if end.kind == "failed" else ())
        ]
        return [value for value in values if self.range.low < value < self.range.high][:8]

    def _start(self, point: Point) -> None:
        try:
            sheet = Sheet(self.window, point)
            self._pending.append((sheet, correct(sheet, sheet.coordinates(point))))
        except (InputError, NumericalError) as error:
            self.notes.append(f"An equilibrium at {self.window.where(point)} could not be followed: {error}.")

    def _work(self) -> None:
        while self._pending:
            sheet, node = self._pending.popleft()
            if any(old.sheet.same_as(sheet) and old.path.holds(node.y) for old in self.branches):
                continue
            if len(self.branches) == _MOST_BRANCHES:
                self._pending.clear()
                self.notes.append(f"Only the first {_MOST_BRANCHES} branches were followed.")
                return
            path = Path(sheet, node.reversed() if node.tangent[-1] < 0 else node)
            cut_at_faults(sheet, path)
            if len(path.nodes) > 1 or path.ends[0].kind != "wall" or path.ends[1].kind != "wall":
                self.branches.append(branch := Branch(len(self.branches) + 1, sheet, path))
                branch.rows = [(i, node, Stability()) for i, node in enumerate(path.nodes)]
                self._examine(branch)

    def _examine(self, branch: Branch) -> None:
        sheet, path = branch.sheet, branch.path
        crossings = self._crossings(branch)
        for zero in path.zeros(lambda node: node.tangent[-1] / node.sizes[-1], 1e-7):
            at_end = min(zero.node.distance(path.nodes[i].y) for i in (0, -1)) < 1e-6
            # A pitchfork turns where it crosses, and that is no fold.
            if not any(zero.node.distance(node.y) < 3e-3 for node in crossings) and (
                not at_end or path.ends[0].kind == "closed"
            ):
                self.add(branch, "fold", zero)
        absent = [species for species in self.window.steady.species if species not in sheet.species]
        points = {id(node): sheet.point(node.y) for node in path.nodes}
        for species in outermost(absent):
            for zero in path.zeros(partial(_margin, sheet, species, points), 1e-13):
                self._invade(branch, species, zero)
        for species, node in losses(branch):
            point = sheet.point(node.y)
            self._start(Point(point.steady, without(point.steady, point.unknowns, species), point.values))

    def add(self, branch: Branch, kind: str, zero: Zero) -> Special:
        self.points.append(special := branch.special(kind, zero.node))
        branch.rows.append((zero.place, zero.node, Stability()))
        return special

    def _invade(self, branch: Branch, species: Species, zero: Zero) -> None:
        """Record an invasion point with its direction, and start the branch that has the invader."""
        point = branch.sheet.point(zero.node.y)
        around = branch.path.nodes[max(0, int(zero.place) - 1) : int(zero.place) + 3]
        margins = np.nan_to_num([abs(_margin(branch.sheet, species, {}, node)) for node in around])
        if not abs(point.invasion(species)[0]) <= 1e-3 * margins.max() + 1e-12:
            self.notes.append(
                f"At {self.window.where(point)} the growth of a rare {species.name} jumps past 0."
            )
            branch.rows.append((zero.place, zero.node, Stability()))
            return
        special = self.add(branch, "transcritical", zero)
        special.invader, special.rising = species, zero.rising == (zero.node.tangent[-1] > 0)
        special.note = f"{species.name} can invade {'above' if special.rising else 'below'}"
        try:
            # At the point itself the invader has no growth against which its effect could be measured.
            beside = branch.sheet.point(around[int(np.argmax(margins))].y)
            special.example = Point(beside.steady, seed(beside, species), beside.values)
            sheet = Sheet(self.window, special.example)
            node = pinned(sheet, sheet.at_invasion(point, species), sheet.amplitudes[species], 0.0)
        except (InputError, NumericalError) as error:
            self.notes.append(
                f"The branch on which {species.name} invades at {self.window.where(point)} could not be "
                f"started: {str(error).rstrip('.')}."
            )
            return
        if abs(lean := node.tangent[-1] / node.sizes[-1]) > _FLAT:
            special.direction = "supercritical" if (lean > 0) == special.rising else "subcritical"
        self._pending.append((sheet, node))

    def _crossings(self, branch: Branch) -> list[Node]:
        """Record where another branch of the same species crosses, as under a symmetry, and start it."""
        sheet, found = branch.sheet, []
        for index, (before, after) in enumerate(pairwise(branch.path.nodes)):
            if before.orientation == after.orientation:
                continue
            zero = _crossing(branch, index)
            found.append(zero.node)
            if any(p.node and p.node.distance(zero.node.y) < 1e-3 for p in self._on(sheet) if not p.invader):
                continue
            self.add(branch, "transcritical", zero).note = "two branches with the same species cross"
            # Rows are scaled a little way off, for one of them may vanish at the crossing.
            factors = balanced(sheet.equations(zero.node.y + 0.01 * before.tangent)[1], before.sizes)[1]
            matrix = factors[:, None] * sheet.equations(zero.node.y)[1] * before.sizes
            plane = np.linalg.svd(matrix)[2][-2:] * before.sizes
            first, second = plane / before.sizes**2 @ before.tangent
            across = second * plane[0] - first * plane[1]
            for side in (0.01, -0.01):
                with suppress(NumericalError):
                    node = correct(sheet, zero.node.y + side * across, across / before.sizes**2)
                    if self.range.low < node.y[-1] < self.range.high:
                        self._pending.append((sheet, node))
        return found

    def _on(self, sheet: Sheet) -> list[Special]:
        return [p for p in self.points if self.branches[p.branch - 1].sheet.same_as(sheet)]

    def _add_unmatched_meetings(self) -> None:
        """A species may die out where no margin has a zero, as when its growth depends on a ratio."""
        for branch in self.branches:
            for species, node in losses(branch):
                inside = min(node.y[-1] - self.range.low, self.range.high - node.y[-1]) / node.sizes[-1]
                # Nearer to the edge than an amplitude is resolved, the point may as well lie on it.
                if inside > 1e-6 and not self._near_special(node.y[-1]):
                    self.points.append(special := branch.special("transcritical", node))
                    special.note = f"{species.name} dies out"


def _margin(sheet: Sheet, species: Species, points: dict[int, Point], node: Node) -> float:
    try:
        return (points.get(id(node)) or sheet.point(node.y)).invasion(species)[0]
    except (InputError, NumericalError, np.linalg.LinAlgError):
        return np.nan


def losses(branch: Branch) -> list[tuple[Species, Node]]:
    """The species that die out at the ends of a branch."""
    path = branch.path
    return [
        (species, node)
        for end, node in zip(path.ends, (path.nodes[0], path.nodes[-1]), strict=True)
        for species, index in branch.sheet.amplitudes.items()
        if end.kind == "wall" and end.wall == index
    ]


def _crossing(branch: Branch, index: int) -> Zero:
    """Newton's method is singular at a crossing. The step is so short that the cubic serves in its place."""
    segment = branch.path.segment(index)
    branch.sheet.prepare(segment.first)
    shares = np.linspace(0, 1, 3)
    matrices = [
        np.vstack([branch.sheet.equations(segment.guess(s))[1], segment.first.tangent / segment.sizes**2])
        for s in shares
    ]
    signs, logs = np.linalg.slogdet(np.array(matrices))
    roots = np.roots(np.polyfit(shares, signs * np.exp(logs - logs.max()), 2))
    share = float(np.clip(roots[np.argmin(np.abs(roots - 0.5))].real, 0, 1))
    return Zero(index + share, segment.first._replace(y=segment.guess(share)), False)


def cut_at_faults(sheet: Sheet, path: Path) -> None:
    """Drop the ends along which a rate is impossible, such as a negative fecundity."""
    for side, step in ((1, 1), (0, -1)):
        arm = range(path.origin, len(path.nodes) if side else -1, step)
        faulty = next((i for i in [*arm[12::12], arm[-1]] if _fault(sheet, path.nodes[i])), None)
        if faulty is None:
            continue
        while faulty != path.origin and _fault(sheet, path.nodes[faulty - step]):
            faulty -= step
        reason = _fault(sheet, path.nodes[faulty])
        if faulty != path.origin:
            path.nodes[faulty] = _last_sound(sheet, path.segment(faulty - side), side)
        path.ends[side] = stuck(path.curve, path.nodes[faulty], reason)
        path.nodes = path.nodes[: faulty + 1] if side else path.nodes[faulty:]


def _last_sound(sheet: Sheet, segment: Segment, faulty: float) -> Node:
    """By bisection. `faulty` is the share of the end that is not sound."""
    sound, node = 1 - faulty, segment.at(1 - faulty)
    with suppress(NumericalError):
        for _ in range(12):
            middle = segment.at(share := (sound + faulty) / 2)
            sound, faulty, node = (sound, share, node) if _fault(sheet, middle) else (share, faulty, middle)
    return node


def _fault(sheet: Sheet, node: Node) -> str:
    point = sheet.point(node.y)
    for population in point.steady.definition.populations:
        if point.unknowns[population.first_input] < 0 and not point.absent:
            return f"{population.name} would be negative beyond"
    try:
        point.check()
    except (InputError, NumericalError) as error:
        return f"beyond it, {error}"
    return ""
