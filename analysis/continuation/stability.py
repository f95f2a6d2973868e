"""The stability along a branch, and its Hopf points.

Every few nodes the whole spectrum near the imaginary axis is found, with the speed of each eigenvalue.
Between two such snapshots each has a Hermite cubic. The stretch is halved until the cubics account for
all that happens at the axis. That shows a pair that crosses and returns, and two that cross in opposite ways.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Complex
from ...base.errors import InputError, NumericalError
from ...numerics.arclength import CurvePoint
from ..equilibrium.spectrum import Spectrum
from .branch import Branch
from .locate import zero_between
from .path import LONGEST, arc_lengths, hermite
from .spectra import Stability, is_invaders, polished, resident_spectrum, stability_at

_SPACING = 5 * LONGEST  # the longest arc between two whole spectra
_FINEST = 1 / 200  # of a step; what is unclear within less is taken for a jump, as at a kink
_SHIFT = 1e-5  # along the tangent, for the speeds: an error of 1e-10 in an eigenvalue leaves them five digits
_SHARES = (1 - np.cos(np.linspace(0, np.pi, 81)))[:, None] / 2


class _Snapshot(NamedTuple):
    place: float
    node: CurvePoint
    spectrum: Spectrum
    speeds: Complex

    @property
    def signs(self) -> Array:
        rates = self.spectrum.eigenvalues
        return np.asarray(np.sign(rates.real) * (np.abs(rates.real) > self.spectrum.errors))

    @property
    def weights(self) -> Array:
        return np.where(self.spectrum.eigenvalues.imag > 0, 2.0, 1.0)

    @property
    def unstable(self) -> float:
        return Stability.of(self.spectrum).unstable


class _Link(NamedTuple):
    """The eigenvalues that can be followed from one snapshot to the next."""

    before: list[int]
    after: list[int]
    cubic: tuple[Complex, Complex, Complex, Complex]  # the arguments of `hermite`
    clear: bool  # nothing else comes to the axis, and none of these crosses it twice


class Stabilities:
    """Fills in the stability of a branch's rows, and adds its Hopf points."""

    def __init__(self, branch: Branch) -> None:
        self._branch, self._manifold, self._path = branch, branch.manifold, branch.path
        self._arcs = arc_lengths(self._path.nodes)
        self._found: dict[float, Spectrum] = {}
        self._caveats: dict[str, tuple[str, list[float]]] = {}

    def assess(self) -> None:
        count = max(2, int(np.ceil(self._arcs[-1] / _SPACING)))
        places = np.unique(np.searchsorted(self._arcs, np.linspace(0, 1, count + 1) * self._arcs[-1]))
        for first, last in pairwise([self._snapshot(float(place)) for place in places]):
            self._bridge(first, last)
        for (before, *_), (after, *_) in pairwise(self._branch.ordered()):
            # Two bifurcations within one step still have a stretch between them.
            if before not in self._found and after not in self._found and after - before > 1e-6:
                with suppress(NumericalError):  # the stretch then has no verdict
                    self._snapshot((before + after) / 2)
        self._branch.rows = [
            (place, node, self._verdict(place, node)) for place, node, _ in self._branch.rows
        ]
        name = self._manifold.window.names[0]
        for caveat, values in self._caveats.values():
            span = " to ".join(dict.fromkeys(f"{value:.6g}" for value in (min(values), max(values))))
            self._branch.notes.append(f"Branch {self._branch.number}, {name} = {span}: {caveat}")

    def _verdict(self, place: float, node: CurvePoint) -> Stability:
        """There is none at a special point, nor where a species dies out, which is on another branch."""
        special = [*(point.node for point in self._branch.points), *(end for _, end in self._branch.losses())]
        if place not in self._found or any(node is own for own in special):
            return Stability()
        found = stability_at(self._manifold.point(node.y), self._found[place])
        if found.caveat:
            self._note(found.caveat, node)
        return found

    def _note(self, caveat: str, node: CurvePoint) -> None:
        """Caveats that differ only in their figures are given once, for the whole stretch."""
        self._caveats.setdefault(re.sub(r"-?\d[\d.e+-]*", "", caveat), (caveat, []))[1].append(node.y[-1])

    def _snapshot(self, place: float) -> _Snapshot:
        index = int(place)
        node = self._path.nodes[index] if place == index else self._path.segment(index).at(place - index)
        self._found[place] = found = resident_spectrum(self._manifold.point(node.y))
        if place != index:
            self._branch.add_row(place, node)
        return _Snapshot(place, node, found, self._speeds(place, node, found.eigenvalues))

    def _speeds(self, place: float, node: CurvePoint, rates: Complex) -> Complex:
        """The eigenvalues' derivatives by arc length. A multiple one is taken to stand still."""
        shift = _SHIFT if place < len(self._arcs) - 1 else -_SHIFT
        with suppress(InputError, NumericalError):  # a wrong speed only has the stretch halved
            moved = polished(self._manifold.point(node.y + shift * node.tangent), rates)
            return np.asarray((moved - rates) / shift)
        return np.zeros_like(rates)

    def _arc(self, place: float) -> float:
        return float(np.interp(place, np.arange(len(self._arcs)), self._arcs))

    def _bridge(self, first: _Snapshot, last: _Snapshot) -> None:
        link = _link(first, last, self._arc(last.place) - self._arc(first.place))
        crossing = [
            k
            for k, (i, j) in enumerate(zip(link.before, link.after, strict=True))
            if first.weights[i] == 2 and (first.signs[i] > 0) != (last.signs[j] > 0)
        ]
        known = first.spectrum.complete and last.spectrum.complete
        if last.place - first.place > 1:
            if not (link.clear and known and not crossing and self._fill(first, last, link)):
                self._halve(first, last, float((first.place + last.place) // 2))
        elif not link.clear and known and last.place - first.place > _FINEST:
            try:
                self._halve(first, last, (first.place + last.place) / 2)
            except NumericalError:
                self._unexplained(first, last, 0)
        else:
            change = sum(self._hopf(first, last, link, k) for k in crossing)
            self._unexplained(first, last, change)

    def _halve(self, first: _Snapshot, last: _Snapshot, place: float) -> None:
        middle = self._snapshot(place)
        self._bridge(first, middle)
        self._bridge(middle, last)

    def _fill(self, first: _Snapshot, last: _Snapshot, link: _Link) -> bool:
        """Follow the eigenvalues from snapshot to snapshot. False if they do not keep to their cubics."""
        leading = [
            0 in own or not len(snapshot.speeds)
            for own, snapshot in ((link.before, first), (link.after, last))
        ]
        followed = first.weights[link.before] @ (first.signs[link.before] > 0)
        if not (first.unstable == last.unstable == followed and all(leading)):
            return False
        found, start, span = {}, self._arc(first.place), self._arc(last.place) - self._arc(first.place)
        for index in range(int(first.place) + 1, int(last.place)):
            guesses = hermite(*link.cubic, (self._arcs[index] - start) / span)
            try:
                rates = polished(self._manifold.point(self._path.nodes[index].y), guesses)
            except (InputError, NumericalError):  # the stretch is then halved
                return False
            if (np.abs((rates - guesses).real) > 0.3 * np.abs(guesses.real)).any():
                return False
            if ((rates.real > 0) != (first.signs[link.before] > 0)).any():
                return False
            order = np.argsort(-rates.real)
            errors = np.minimum(first.spectrum.errors[link.before], last.spectrum.errors[link.after])
            found[float(index)] = first.spectrum._replace(eigenvalues=rates[order], errors=errors[order])
        self._found |= found
        return True

    def _hopf(self, first: _Snapshot, last: _Snapshot, link: _Link, k: int) -> int:
        """Locate the crossing of the link's pair k. Gives the change in the count of unstable ones."""
        index, shares = int(first.place), (first.place % 1, last.place - int(first.place))
        cubic = link.cubic
        chord = (last.node.y - first.node.y) / first.node.sizes**2

        def rate(node: CurvePoint) -> complex:
            share = chord @ (node.y - first.node.y) / (chord @ (last.node.y - first.node.y))
            return self._manifold.eigenvalue(node.y, hermite(*cubic, share)[k])

        before, after = (float(end[k].real) for end in cubic[:2])
        change = 2 if after > before else -2
        if is_invaders(self._manifold.point(first.node.y), complex(cubic[0][k])):
            return change
        zero = zero_between(
            self._path, lambda node: rate(node).real, index, (shares[0], before), (shares[1], after)
        )
        try:
            critical = rate(zero.node)
        except (InputError, NumericalError):  # the change stays unexplained, which gives a note
            return 0
        if abs(critical.real) > 1e-6 * abs(critical):  # the pair jumps, at a kink in a rate
            return 0
        special = self._branch.add_zero("hopf", zero)
        special.frequency, special.rising = critical.imag, zero.rising == (zero.node.tangent[-1] > 0)
        special.changes_stability = any(
            stability_at(self._manifold.point(snapshot.node.y), snapshot.spectrum).stable
            for snapshot in (first, last)
        )
        return change

    def _unexplained(self, first: _Snapshot, last: _Snapshot, explained: int) -> None:
        """A real eigenvalue crosses only at a fold or where branches meet. Anything else is worth a word."""
        change = last.unstable - first.unstable - explained
        real = sum(
            special.kind != "hopf"
            and special.node is not None
            and first.node.distance(special.node.y) < 2 * LONGEST
            for special in self._branch.points
        )
        neutral = sum(snapshot.weights @ (snapshot.signs == 0) for snapshot in (first, last))
        # Where a population dies out, its real eigenvalue leaves the residents' spectrum.
        lost = len({len(self._manifold.point(snapshot.node.y).present) for snapshot in (first, last)}) - 1
        if abs(change) > real + neutral + lost:
            self._note(
                "Eigenvalues jump across the imaginary axis, as at a kink in a rate, or were lost.",
                first.node,
            )


def _link(first: _Snapshot, last: _Snapshot, span: float) -> _Link:
    rates = first.spectrum.eigenvalues, last.spectrum.eigenvalues
    moves = span * first.speeds, span * last.speeds
    pairs = list(_matches(rates[0], rates[1], moves[0], moves[1]))
    before, after = [i for i, _ in pairs], [j for _, j in pairs]
    cubic = rates[0][before], rates[1][after], moves[0][before], moves[1][after]

    real = hermite(*cubic, _SHARES).real
    doubt = np.abs((cubic[1] - cubic[0] - (cubic[2] + cubic[3]) / 2).real) * 2 * _SHARES * (1 - _SHARES)
    bow = np.abs(real - real[0] - _SHARES * (real[-1] - real[0]))
    slopes = np.vstack([np.diff(real, axis=0), cubic[2].real, cubic[3].real])
    monotone = (slopes * (real[-1] - real[0]) > 0).all(axis=0)
    aloof = (real * np.sign(real[0]) > doubt + bow / 2).all(axis=0)
    neutral = (first.signs[before] == 0) & (last.signs[after] == 0)
    clear = bool((monotone | aloof | neutral | (cubic[0].imag == 0)).all())

    strays = []
    for snapshot, followed, move in ((first, before, moves[0]), (last, after, -moves[1])):
        lost = ~np.isin(np.arange(len(move)), followed) & (snapshot.signs != 0)
        own = snapshot.spectrum.eigenvalues
        clear &= bool(((own + 1.5 * move).real * own.real > 0)[lost].all())
        strays.append(snapshot.weights @ (lost & (snapshot.signs > 0)))
    at_axis = any((snapshot.signs == 0).any() for snapshot in (first, last))
    return _Link(before, after, cubic, clear and abs(strays[0] - strays[1]) <= at_axis)


def _matches(
    first: Complex, last: Complex, first_moves: Complex, last_moves: Complex
) -> Iterator[tuple[int, int]]:
    """The pairs that meet halfway, with no rival near."""
    gaps = np.abs((first + first_moves / 2)[:, None] - (last - last_moves / 2))
    gaps[(first.imag > 0)[:, None] != (last.imag > 0)] = np.inf
    for i in range(len(first) if len(last) else 0):
        j = int(np.argmin(gaps[i]))
        rivals = [*np.delete(gaps[i], j), *np.delete(gaps[:, j], i), first[i].imag or np.inf]
        travel = abs(first_moves[i]) + abs(last_moves[j]) + 1e-3 * abs(first[i])
        if gaps[i, j] <= 0.25 * min(*rivals, travel) and np.argmin(gaps[:, j]) == i:
            yield i, j
