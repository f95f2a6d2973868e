"""The canonical equation of adaptive dynamics (Dieckmann and Law 1996): traits change as N C g.

N is the resident's number, C the covariance of mutations and g the selection gradient. Time is in units of
2 / (the rate of mutation).
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import expm

from ...base.progress import report
from ...model.definition import Array
from .fitness import Fitness
from .landscape import Landscape, Loss
from .residents import Edge, Resident
from .strategies import gradient_slopes

_TASK = "Following the canonical equation"
_MOST_STEPS = 500


class Path(NamedTuple):
    times: Array
    traits: Array  # [time, trait]


def paths_of_one_trait(landscape: Landscape, variance: float) -> list[Path]:
    """From the model's own value and from across the range, with the speed interpolated between samples."""
    paths = []
    for stretch in (stretch for stretch in landscape.stretches if len(stretch) > 1):
        places = np.array([sample.x for sample in stretch])
        speeds = np.array(
            [variance * landscape.residents.number(s.resident) * s.gradient * abs(s.sign) for s in stretch]
        )
        # Scaled, since the interpolator overflows on tiny slopes.
        scale = np.abs(speeds).max() or 1.0
        speed = PchipInterpolator(places, speeds / scale)
        spread = np.linspace(places[0], places[-1], 13)[1::2]
        own = [landscape.own] * bool(places[0] <= landscape.own <= places[-1])
        for start in [*own, *spread]:
            stops = np.array([places[0], *places[speeds == 0], places[-1]])
            ahead = stops[(stops - start) * speed(start) > 0]
            if not len(ahead):
                continue
            end = ahead[np.argmin(np.abs(ahead - start))]
            # Ever closer to the end, as a strategy is approached without being reached.
            track = end + (start - end) * np.geomspace(1, 2e-3, 1000)
            times = np.append(0, np.cumsum(np.diff(track) / speed((track[1:] + track[:-1]) / 2) / scale))
            paths.append(Path(times, track[:, None]))
    return paths


class Journey:
    """The path of several traits, by exponential Euler steps. They become Newton's as the path ends."""

    def __init__(self, fitness: Fitness, start: Resident, covariance: Array) -> None:
        self.fitness, self.residents, self.covariance = fitness, fitness.residents, covariance
        self.visited, self._times = [start], [0.0]
        self.loss: Loss | None = None
        self.pinned = np.zeros(len(start.traits), dtype=bool)  # held by an end of their range
        self.arrived = self.is_stuck = False
        try:
            while len(self.visited) < _MOST_STEPS and not self.arrived and not self.is_stuck:
                self._step(self.visited[-1])
                report(_TASK, len(self.visited) / (len(self.visited) + 30))
        finally:
            report(_TASK, 1)

    @property
    def path(self) -> Path:
        return Path(np.array(self._times), np.array([resident.traits for resident in self.visited]))

    def _step(self, here: Resident) -> None:
        residents, is_exact = self.residents, here.attractor is None
        gradient, error = self.fitness.gradient(here)
        mobility = residents.number(here) * self._free_covariance(here.traits, gradient)
        if (np.abs(gradient) <= error)[~self.pinned].all():
            self.arrived = True
            return
        slopes = mobility @ gradient_slopes(self.fitness, here, self.fitness.steps(here), (1, 0))
        duration, move = self._stride(mobility @ gradient, slopes, 0.01 if is_exact else 0.05)
        target = np.clip(here.traits + move, residents.low, residents.high)
        if np.abs(move / residents.span).max() < (1e-10 if is_exact else 1e-4):
            self.arrived = True
            return
        reached = self._move(here, target)
        share = np.abs(reached.traits - here.traits).max() / np.abs(move).max()
        self.visited.append(reached)
        self._times.append(self._times[-1] + duration * (share if self.is_stuck else 1))

    def _move(self, here: Resident, target: Array) -> Resident:
        """The resident at the target, the one that takes over on the way, or else the last that there is."""
        residents = self.residents
        found = residents.reach(here, target)
        if not isinstance(found, Edge):
            if (tested := residents.tested(found, here)) is not None:
                return tested
            found = Edge(here, "other", target)
        fate = residents.beyond(found)
        if fate.successor is not None and (tested := residents.tested(fate.successor)) is not None:
            return tested
        self.is_stuck = True
        self.loss = Loss(found.last.traits, found.kind) if fate.is_extinct else None
        return found.last

    def _free_covariance(self, traits: Array, gradient: Array) -> Array:
        """That of mutations which leave alone the traits that selection presses against their limits."""
        outward = (traits >= self.residents.high) * 1.0 - (traits <= self.residents.low)
        matrix, self.pinned = self.covariance, np.zeros(len(traits), dtype=bool)
        while (pressed := np.flatnonzero((outward * (matrix @ gradient) > 0) & ~self.pinned)).size:
            k = pressed[0]
            matrix = matrix - np.outer(matrix[k], matrix[k]) / matrix[k, k]
            self.pinned[k] = True
            matrix[self.pinned] = matrix[:, self.pinned] = 0
        return matrix

    def _stride(self, speed: Array, slopes: Array, longest: float) -> tuple[float, Array]:
        """A time, and the move in it if the speed were linear in the traits. No trait moves far."""
        span, count = self.residents.span, len(speed)
        generator = np.zeros((count + 1, count + 1))
        generator[:count, :count], generator[:count, count] = slopes * span / span[:, None], speed / span
        duration = longest / np.abs(speed / span).max()
        if self._times[-1]:
            duration = min(duration, 0.25 * max(self._times[-1], 4 * self._times[1]))
        while True:
            with np.errstate(all="ignore"):
                move = expm(duration * generator)[:count, count]
            if np.abs(move).max() <= 1.5 * longest:
                return float(duration), move * span
            duration /= 2
