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
from .fitness import Fitness, accuracy_at
from .residents import BranchEnd, Resident
from .scan import Extinction, Scan
from .strategies import gradient_slopes

_TASK = "Following the canonical equation"
_MOST_STEPS = 500


class Trajectory(NamedTuple):
    times: Array
    traits: Array  # [time, trait]


def paths_of_one_trait(scan: Scan, variance: float) -> list[Trajectory]:
    """From the model's own value and from across the range, with the speed interpolated between samples."""
    paths = []
    for stretch in (stretch for stretch in scan.stretches if len(stretch) > 1):
        places = np.array([sample.x for sample in stretch])
        speeds = np.array(
            [variance * scan.residents.number(s.resident) * s.gradient * abs(s.sign) for s in stretch]
        )
        # Scaled, since the interpolator overflows on tiny slopes.
        scale = np.abs(speeds).max() or 1.0
        speed = PchipInterpolator(places, speeds / scale)
        spread = np.linspace(places[0], places[-1], 13)[1::2]
        own = [scan.own] * bool(places[0] <= scan.own <= places[-1])
        for start in [*own, *spread]:
            stops = np.array([places[0], *places[speeds == 0], places[-1]])
            ahead = stops[(stops - start) * speed(start) > 0]
            if not len(ahead):
                continue
            end = ahead[np.argmin(np.abs(ahead - start))]
            # Ever closer to the end, as a strategy is approached without being reached.
            track = end + (start - end) * np.geomspace(1, 2e-3, 1000)
            times = np.append(0, np.cumsum(np.diff(track) / speed((track[1:] + track[:-1]) / 2) / scale))
            paths.append(Trajectory(times, track[:, None]))
    return paths


class CanonicalPath:
    """The path of several traits, by exponential Euler steps (Hochbruck and Ostermann 2010), which become Newton's
    as the path ends.
    """

    def __init__(self, fitness: Fitness, start: Resident, covariance: Array) -> None:
        self.fitness, self.residents, self.covariance = fitness, fitness.residents, covariance
        self.visited, self._times = [start], [0.0]
        self.extinctions: list[Extinction] = []
        self.at_limit = np.zeros(len(start.traits), dtype=bool)  # held by an end of their range
        self.arrived = self.is_stuck = False
        try:
            while len(self.visited) < _MOST_STEPS and not self.arrived and not self.is_stuck:
                self._step(self.visited[-1])
                report(_TASK, len(self.visited) / (len(self.visited) + 30))
        finally:
            report(_TASK, 1)

    @property
    def path(self) -> Trajectory:
        return Trajectory(np.array(self._times), np.array([resident.traits for resident in self.visited]))

    @property
    def singular(self) -> list[Resident]:
        return self.visited[-1:] if self.arrived and not self.at_limit.any() else []

    def _step(self, here: Resident) -> None:
        residents, accuracy = self.residents, accuracy_at(here)
        gradient, error = self.fitness.gradient(here)
        mobility = residents.number(here) * self._free_covariance(here.traits, gradient)
        if (np.abs(gradient) <= error)[~self.at_limit].all():
            self.arrived = True
            return
        slopes = mobility @ gradient_slopes(self.fitness, here, self.fitness.steps(here), (1, 0))
        duration, move = self._time_step(mobility @ gradient, slopes, accuracy.longest_move)
        target = np.clip(here.traits + move, residents.low, residents.high)
        if np.abs(move / residents.span).max() < accuracy.location:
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
        if not isinstance(found, BranchEnd):
            if (tested := residents.tested(found, here)) is not None:
                return tested
            found = BranchEnd(here, "other", target)
        succession = residents.beyond(found)
        if (
            succession.successor is not None
            and (tested := residents.tested(succession.successor)) is not None
        ):
            return tested
        self.is_stuck = True
        if succession.is_extinct:
            self.extinctions.append(Extinction(found.last.traits, found.kind))
        return found.last

    def _free_covariance(self, traits: Array, gradient: Array) -> Array:
        """That of mutations which leave alone the traits that selection presses against their limits."""
        outward = (traits >= self.residents.high) * 1.0 - (traits <= self.residents.low)
        matrix, self.at_limit = self.covariance, np.zeros(len(traits), dtype=bool)
        while (pressed := np.flatnonzero((outward * (matrix @ gradient) > 0) & ~self.at_limit)).size:
            k = pressed[0]
            matrix = matrix - np.outer(matrix[k], matrix[k]) / matrix[k, k]
            self.at_limit[k] = True
            matrix[self.at_limit] = matrix[:, self.at_limit] = 0
        return matrix

    def _time_step(self, speed: Array, slopes: Array, longest: float) -> tuple[float, Array]:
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
