"""The stationary populations whose felt sums are their own: Newton's method for φ = Φ(φ), along age.

Each step follows all lives under φ (`march.py`), adds up what they make each other feel (`meetings.py`), solves the
linearised equations (`tangent.py`) and moves the segments (`mesh.py`). It starts from the nearest earlier solution.
"""

import math
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ....base.arrays import Array
from ....base.errors import InputError, NumericalError
from ....model.system import System
from ....simulate.life.lifecycle import EndlessLife
from ....simulate.state import Members
from ..discretised import Linearised
from ..species import birth_places
from .curve import COUNT, Curve
from .kernels import kernels
from .lives import Guide, Kind, Lives, Response
from .march import breaks_its_guards
from .mesh import Resolution
from .readings import felt_by, members_of
from .waves import linearised

# The last coefficients on a segment may be so many times the tolerance of lives, which the sums then about reach.
_COEFFICIENTS = 1e6
_REMEMBERED = 12
_SPREADS = 3  # new meshes near the solution, after which segments are only split
_CRAMPED = 6  # steps in a row that halve or double a stage, after which thresholds are sought anew
_ROWS = 1200  # of the matrix, beyond which no faster waves are resolved. Its eigenvalues then take seconds.
_THINNED = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1.0)  # shares of the births, by which a hard case is approached


class _Solution(NamedTuple):
    kinds: Sequence[Kind]
    causes: Array  # the drivers, and then every unknown of `Steady`
    guides: list[Guide]
    response: Response
    scales: list[Array]
    shortfall: float


class AlongAge:
    """A `Discretisation`. `free` holds the indices of the parameters by which derivatives are wanted."""

    def __init__(self, system: System, free: tuple[int, ...]) -> None:
        self.system, self.kernels = system, kernels(system, free)
        self._drivers = [*system.inputs, *(system.parameters[i] for i in free)]
        self._earlier = deque[_Solution](maxlen=_REMEMBERED)
        self._last: tuple[object, Array] | None = None
        self._unread = [place for i, place in enumerate(system.inputs) if i not in self.kernels.inputs]

    def kinds(self, unknowns: Array, populations: Sequence[int]) -> list[Kind]:
        return [
            Kind(index, entry, place)
            for index, places in enumerate(birth_places(self.system.definition))
            for entry, place in enumerate(places)
            if index in populations or unknowns[place]
        ]

    def solve(
        self, context: Array, unknowns: Array, populations: Sequence[int], tolerance: float
    ) -> "_Stationary":
        kinds, resolution = self.kinds(unknowns, populations), Resolution(_COEFFICIENTS * tolerance)
        # A search often changes only inputs that no life reads, or lists other populations.
        key, read = (
            (kinds, tolerance),
            np.append(np.delete(context, self._unread), unknowns[len(self.system.inputs) :]),
        )
        if (
            self._last is None
            or self._last[0] != key
            or not np.allclose(self._last[1], read, rtol=tolerance, atol=0)
        ):
            with np.errstate(all="ignore"):
                self._earlier.appendleft(self._found(context, unknowns, kinds, resolution))
            self._last = key, read
        return _Stationary(self, context, unknowns.copy(), populations, self._earlier[0], resolution)

    def _found(self, context: Array, unknowns: Array, kinds: list[Kind], resolution: Resolution) -> _Solution:
        causes = np.append(context[self._drivers], unknowns)
        if self._earlier:
            with suppress(InputError, NumericalError):  # a fresh start may do, or give the true cause
                return self.converged(context, causes, kinds, self._predicted(causes, kinds), resolution)[0]
        guides: Sequence[Guide] = [Guide(0.0, [], [])] * len(kinds)
        try:
            return self.converged(context, causes, kinds, guides, resolution)[0]
        except EndlessLife:  # without felt sums there may be no mortality
            return self.converged(context, causes, kinds, [Guide(1.0, [], [])] * len(kinds), resolution)[0]
        except NumericalError:
            for share in _THINNED:
                thinned = np.append(context[self._drivers], share * unknowns)
                guides = (found := self.converged(context, thinned, kinds, guides, resolution)[0]).guides
            return found

    def _predicted(self, causes: Array, kinds: Sequence[Kind]) -> list[Guide]:
        """From the nearest earlier solution that has each life, along its tangent if that is not far."""

        def distance(old: _Solution) -> float:
            return float((np.abs(old.causes - causes) / (np.abs(old.causes) + np.abs(causes) + 1e-300)).sum())

        guides, earlier, count = [], sorted(self._earlier, key=distance), len(self._drivers)
        for kind in kinds:
            if (old := next((old for old in earlier if kind in old.kinds), None)) is None:
                guides.append(Guide(0.0, [], []))
                continue
            k, own = old.kinds.index(kind), self.kernels.lives[kind.population]
            shift = np.append(
                0, (causes - old.causes)[[*range(count), *(count + x.place for x in old.kinds)]]
            )
            change, delays = old.response.variables[k] @ shift, old.response.delays[k] @ shift
            far = np.abs(np.mean(change[own.size :], axis=2, keepdims=True) / old.scales[k]).max(initial=1)
            far = max(far, 1 / old.guides[k].room(delays))
            guides.append(old.guides[k].moved(own, change / far, delays / far))
        return guides

    def converged(
        self,
        context: Array,
        causes: Array,
        kinds: Sequence[Kind],
        guides: Sequence[Guide],
        resolution: Resolution,
        enough: float | None = None,
    ) -> tuple[_Solution, Lives]:
        """The sums are corrected by the last step, so their error is its square. That of the slopes is `enough`."""
        births = causes[[len(self._drivers) + kind.place for kind in kinds]]
        lives, rounds, cramped = Lives(self.kernels, context, kinds, births, guides, resolution), 0, 0
        for _ in range(60):
            if not (size := lives.distance) < math.inf:
                break
            judged = [_revised(lives, k, resolution, size, rounds) for k in range(len(kinds))]
            guides, fit = [guide for guide, _ in judged], all(fits for _, fits in judged)
            rounds, cramped = rounds + (size < 1e-2 and not fit), (cramped + 1) * (lives.room(guides) < 1)
            after = lives.stepped(guides, 1.0)
            wrong = [size < 1e-4 and _is_wrong(lives, k, guide, size) for k, guide in enumerate(after)]
            if any(wrong) or cramped > _CRAMPED:  # a stage is missing, or one is vanishing
                released = after if any(wrong) else lives.relaxed(guides, 1.0)
                lives, cramped = lives.following([x._replace(holds=False) for x in released], resolution), 0
            elif size < (enough or resolution.tolerance) and (fit or rounds > 25):
                worst = max((mesh.error for mesh in lives.meshes), default=0.0)
                short = worst * (worst > resolution.tolerance)
                return _Solution(kinds, causes, after, lives.response, lives.scales, short), lives
            else:
                lives = _damped(lives, guides, resolution)
        raise NumericalError(
            f"{self.system.definition.origin}: no stationary population was found whose felt sums are its own."
        )


def _is_wrong(lives: Lives, k: int, guide: Guide, size: float) -> bool:
    """Whether a life is on the wrong side of a held threshold, by more than the square of the step can explain."""
    return isinstance(guide.life, Curve) and breaks_its_guards(
        lives.own[k], lives.context, guide.life, 1e3 * size**2
    )


def _damped(lives: Lives, guides: Sequence[Guide], resolution: Resolution) -> Lives:
    """After Newton's step or a part of it, if that lessens the residual or the next step. Or else halfway to Φ."""
    for share in (1.0, 0.3):
        with suppress(InputError, NumericalError):  # a fault of the model's own is met again below
            trial = lives.following(lives.stepped(guides, share), resolution)
            scales = [
                np.maximum(own, 1e-3 * new) for own, new in zip(lives.scales, trial.scales, strict=True)
            ]
            if trial.size(trial.residual, scales) < (1 - share / 10) * lives.size(lives.residual):
                return trial
            if lives.distance < 1e-4 or trial.distance < (1 - share / 10) * lives.distance:
                return trial
    return lives.following(lives.relaxed(guides, 0.5), resolution)


def _revised(lives: Lives, k: int, resolution: Resolution, size: float, rounds: int) -> tuple[Guide, bool]:
    """A life's next mesh, and whether its present one will do. A mesh that will do is kept, which spares noise."""
    mesh, guide = lives.meshes[k], lives.guides[k]
    kinks, placed = mesh.kinks(lives.kinks(k))
    # Far from the solution a rough mesh serves.
    tolerance = max(resolution.tolerance, 1e-5 * (size > 0.1))
    fits = mesh.error <= tolerance and mesh.is_stable
    ends = mesh.spread(kinks, tolerance) if rounds < _SPREADS else guide.ends
    if rounds >= _SPREADS and not fits:
        fits = mesh.is_full(ends)
        ends = ends if fits else [*ends, *mesh.split()]
    elif fits and guide.ends and len(guide.ends) <= 1.3 * len(ends) + 1:
        ends = guide.ends
    return Guide(lives.curves[k], ends, kinks), fits and placed


class _Stationary:
    def __init__(
        self,
        solver: AlongAge,
        context: Array,
        unknowns: Array,
        populations: Sequence[int],
        found: _Solution,
        resolution: Resolution,
    ) -> None:
        self._solver, self._context, self._unknowns = solver, context, unknowns
        self._found, self._resolution, self.shortfall = found, resolution, found.shortfall
        inputs, drivers = len(solver.system.inputs), solver.kernels.drivers
        self.sums = np.zeros((inputs, 1 + len(unknowns) + drivers - inputs))
        places = [kind.place for kind in found.kinds]
        columns = 1 + np.array(
            [-1, *range(inputs), *range(len(unknowns), len(unknowns) + drivers - inputs), *places]
        )
        for kind, outputs in zip(found.kinds, found.response.outputs, strict=True):
            if kind.population in populations:
                rows = solver.system.definition.populations[kind.population].sums
                self.sums[rows.start : rows.stop, columns] += unknowns[kind.place] * outputs
                self.sums[rows.start : rows.stop, 1 + kind.place] += outputs[:, 0]

    def _lives(self, index: int) -> list[tuple[int, float, Curve]]:
        """Those of a population that have births, each with its entry and its birth rate."""
        return [
            (kind.entry, float(self._unknowns[kind.place]), guide.life)
            for kind, guide in zip(self._found.kinds, self._found.guides, strict=True)
            if kind.population == index and self._unknowns[kind.place] and isinstance(guide.life, Curve)
        ]

    def members(self) -> tuple[Members, ...]:
        return tuple(
            members_of(own, self._context, self._lives(own.index)) for own in self._solver.kernels.lives
        )

    def felt(self, index: int, individuals: Array) -> Array:
        lives = [self._lives(own.index) for own in self._solver.kernels.lives]
        with np.errstate(all="ignore"):
            return felt_by(self._solver.kernels, self._context, lives, index, individuals)

    def linearised(self, populations: Sequence[int], reach: float, left: float, refined: bool) -> Linearised:
        solver, found = self._solver, self._found
        kinds = solver.kinds(self._unknowns, populations)
        known = dict(zip(found.kinds, found.guides, strict=True))
        # The ages that count, times the variables at each. A segment holds about one wave.
        span = sum(
            (own := solver.kernels.lives[kind.population]).size
            * guide.life.lengths
            @ np.exp(np.minimum(guide.life.starts[own.rows.log_survival, :-1], 0) / COUNT)
            for kind, guide in known.items()
            if kind in kinds and isinstance(guide.life, Curve)
        )
        reach = min(reach, 6 * _ROWS / COUNT / (float(span) or 1e-300))
        resolution = Resolution(self._resolution.tolerance / (100 if refined else 1), reach, min(left, 0.0))
        guides = [known.get(kind, Guide(0.0, [], [])) for kind in kinds]
        with np.errstate(all="ignore"):
            lives = solver.converged(
                self._context, found.causes, kinds, guides, resolution, resolution.tolerance / 100
            )[1]
            return linearised(lives, len(solver.system.inputs), len(self._unknowns))
