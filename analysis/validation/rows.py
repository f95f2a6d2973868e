"""The checks of a table: whether each row is an equilibrium, and whether its claimed stability holds."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...base.progress import report
from ...model.model import Model, Problem
from ...simulate.defaults.scales import scales
from ..continuation.manifold import Manifold, Range, Window
from ..continuation.spectra import Stability, stability_at
from ..equilibrium.newton import solve
from ..equilibrium.point import Point
from ..equilibrium.search import complete, from_values, kept_absent, sound, survey
from ..equilibrium.steady import Steady
from ..shared.result import number
from .checks import CheckResult, fate_check, gap
from .claims import Claim

_MOST_SURVEYS = 25
_MOST_RUNS = 20
_FLOOR = 1e-3  # of a column's largest value, below which differences count as absolute


class RowVerdict(NamedTuple):
    claim: Claim
    point: Point | None  # the equilibrium that the row is, if it is one
    stability: Stability


class ClaimedBranch:
    """`varied` is the parameter along which the branch runs."""

    def __init__(self, model: Model, claims: Sequence[Claim], varied: str, tolerance: float) -> None:
        self._model, self._claims, self._varied, self._tolerance = model, claims, varied, tolerance
        rows = [claim.values for claim in claims]
        self._floors = {name: _FLOOR * max(abs(row[name]) for row in rows) for name in claims[0].values}
        self._surveys = 0
        self.verdicts: list[RowVerdict] = []

    def check(self) -> list[CheckResult]:
        equilibria, previous = [], None
        for done, claim in enumerate(self._claims):
            report("Checking rows", done / len(self._claims))
            check, point = self._equilibrium(claim, previous)
            equilibria.append(check._replace(row=claim.row))
            stability = Stability() if point is None else self._stability(previous := point)
            self.verdicts.append(RowVerdict(claim, point, stability))
        report("Checking rows", 1)
        stabilities = [
            _stability_check(own) for own in self.verdicts if own.point and own.claim.stable is not None
        ]
        return [*equilibria, *stabilities, *self._runs()]

    def _gap(self, point: Point, claim: Claim) -> tuple[float, str]:
        found = point.named() | point.problem.model.parameters
        return gap(found, claim.values | claim.parameters, self._floors)

    def _equilibrium(self, claim: Claim, previous: Point | None) -> tuple[CheckResult, Point | None]:
        best: Point | None = None
        for point in self._candidates(claim, previous):
            if point is not None and self._gap(point, claim)[0] <= self._tolerance:
                words = f"one within {self._gap(point, claim)[0]:.0e}"
                return CheckResult("equilibrium", claim.parameters, "an equilibrium", words, True), point
            if point is not None and (best is None or self._gap(point, claim) < self._gap(best, claim)):
                best = point
        words = "none is near"
        if best is not None:
            name = self._gap(best, claim)[1]
            found, claimed = best.named() | best.problem.model.parameters, claim.values | claim.parameters
            words = f"the nearest has {name} = {number(found[name])}, not {number(claimed[name])}"
        return CheckResult("equilibrium", claim.parameters, "an equilibrium", words, False), None

    def _candidates(self, claim: Claim, previous: Point | None) -> Iterator[Point | None]:
        """The cheapest first. One way that fails leaves the others, and the check says if none is near."""
        steady = Steady(Problem(self._model.set(claim.parameters)))
        if previous is not None:
            yield sound(solve(steady, previous.unknowns))
        cleared = {
            name: x * (abs(x) > self._tolerance * self._floors[name]) for name, x in claim.values.items()
        }
        for guess in [claim.values, cleared][: 1 + (cleared != claim.values)]:
            with suppress(InputError, NumericalError):
                yield from_values(steady, guess)
        with suppress(InputError, NumericalError):
            yield self._projected(claim, steady)
        if self._surveys < _MOST_SURVEYS:
            self._surveys += 1
            yield from survey(steady)

    def _projected(self, claim: Claim, steady: Steady) -> Point | None:
        """The nearest point of the branch. Near a fold a rounded parameter is far from it, or has none."""
        if not (value := claim.parameters[self._varied]):
            return None
        window = Window(steady.problem.model, [Range(self._varied, value - abs(value), value + abs(value))])
        guess = Point(window.steady, complete(steady, claim.values, kept_absent(steady, claim.values)))
        manifold = Manifold(window, guess)
        node = manifold.correct(manifold.coordinates(guess))
        return sound(manifold.point(node.y)) if (node.y >= manifold.low).all() else None

    def _stability(self, point: Point) -> Stability:
        """Undecided for a row that lies on a bifurcation as far as its digits can tell."""
        found = stability_at(point)
        marginal = abs(found.rightmost.real) * scales(self._model).lifetime < self._tolerance / 10
        return found._replace(stable=None) if marginal else found

    def _runs(self) -> Iterator[CheckResult]:
        """Simulate in the middle of each run of rows that are alike, those in dispute first."""
        decided = [own for own in self.verdicts if own.point and own.stability.stable is not None]
        runs = [list(run) for _, run in groupby(decided, key=_likeness)]
        runs.sort(key=lambda run: run[0].claim.stable in (None, run[0].stability.stable))
        for done, run in enumerate(runs := runs[:_MOST_RUNS]):
            report("Simulating", done / len(runs))
            claim, point, stability = run[len(run) // 2]
            assert point is not None
            stable = bool(stability.stable if claim.stable is None else claim.stable)
            yield fate_check(point, stable, stability.rightmost)._replace(row=claim.row)
        report("Simulating", 1)


def _likeness(verdict: RowVerdict) -> tuple[object, ...]:
    return verdict.claim.stable, verdict.stability.stable, verdict.point and verdict.point.absent


def _stability_check(verdict: RowVerdict) -> CheckResult:
    claim, _, (stable, _, rate, _) = verdict
    words = {True: "stable", False: "unstable", None: "undecided"}
    observed = words[stable] + ("" if np.isnan(rate) else f", eigenvalue {number(complex(rate), 3)}")
    agrees = None if stable is None else stable == claim.stable
    return CheckResult("stability", claim.parameters, words[claim.stable], observed, agrees, row=claim.row)
