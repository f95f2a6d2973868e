"""Whether a run is on its way to an equilibrium, long before it gets there.

If its distance from a stable equilibrium shrinks at the rate of the rightmost eigenvalue, the linearisation
already holds, and nothing lies between. That tells a slow spiral from a cycle.
"""

import math
from collections.abc import Collection, Mapping
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from ...model.model import Problem
from ..equilibrium.point import Point
from ..equilibrium.search import from_values
from ..equilibrium.spectrum import Spectrum, spectrum
from ..equilibrium.steady import Steady, obstacle
from .series import Series
from .trends import LOG_STEP, log_steps

_SPECTRA = WeakKeyDictionary[Point, Spectrum]()


def usual_spectrum(point: Point) -> Spectrum:
    """Found once for each point."""
    if point not in _SPECTRA:
        _SPECTRA[point] = spectrum(point)
    return _SPECTRA[point]


class NearbyEquilibrium:
    """An equilibrium near a run."""

    def __init__(self, point: Point) -> None:
        self.point, self.invaders = point, invaders(point)

    @cached_property
    def spectrum(self) -> Spectrum:
        if self.point.steady.has_continuum:  # one eigenvalue then costs about as much as those of the report
            return usual_spectrum(self.point)
        return spectrum(self.point, count=1 + 3 * len(self.invaders))

    @property
    def growth_rate(self) -> float:
        return float(self.spectrum.eigenvalues.real.max(initial=0))

    def decay_rate(self, window: Series) -> float | None:
        """The real part that rules the run's approach, or None if something present makes it unstable.

        NaN if the spectrum leaves that open.
        """
        if any(window.values[name].any() for name in self.invaders if name in window.values):
            return None
        try:
            parts = self.spectrum.eigenvalues.real
        except NumericalError:  # the comparison meets the same failure, and reports it
            return math.nan
        if self.invaders:
            parts = parts[parts < 0]
        elif self.spectrum.stable is False:
            return None
        elif self.spectrum.stable is None:
            return math.nan
        return float(parts[0]) if len(parts) else self.spectrum.line


class NearbyEquilibria:
    """Finds the equilibria near a run's values, and keeps their spectra."""

    def __init__(self, problem: Problem) -> None:
        self._steady = None if obstacle(problem) else Steady(problem)
        self._known: list[NearbyEquilibrium] = []

    def near(self, values: Mapping[str, float], absent: Collection[str] = ()) -> NearbyEquilibrium | None:
        if self._steady is None:
            return None
        try:
            point = from_values(
                self._steady, {name: 0.0 if name in absent else x for name, x in values.items()}
            )
            if point is None:
                return None
            for rest in self._known:
                if np.allclose(rest.point.unknowns, point.unknowns, rtol=1e-6, atol=0):
                    return rest
            self._known.append(NearbyEquilibrium(point))
        except (InputError, NumericalError):  # the run is then judged alone, and `compare` says so
            return None
        return self._known[-1]


def invaders(point: Point) -> list[str]:
    return [species.name for species in point.arrivals if point.invasion(species)[0] > 0]


def distances(window: Series, point: Point, peaks: Mapping[str, float]) -> Array:
    """The root mean square of the relative differences from an equilibrium, at each time."""
    target = point.named()
    gaps = [
        (values - target[name]) / (abs(target[name]) or peaks[name] or 1)
        for name, values in window.values.items()
    ]
    return np.asarray(np.sqrt(np.mean(np.square(gaps), axis=0)))


def approaches(window: Series, rest: NearbyEquilibrium, peaks: Mapping[str, float]) -> bool:
    """Whether the distance shrinks throughout, and at the predicted rate to within about a quarter."""
    distance = distances(window, rest.point, peaks)
    steps, size = log_steps(distance), distance[-len(distance) // 4 :].mean()
    rates = steps / (LOG_STEP * window.span)
    if not (steps < -2e-3).all() or size > 0.3:
        return False
    if (rate := rest.decay_rate(window)) is None or not rate < 0:
        return False
    # Very near, the stepper's error spoils the rate, but the linearisation surely holds.
    if size < 1e-4 or (rates[1:] / rate > 0.75).all() & (rates[1:] / rate < 1.3).all():
        return True
    # Near a Hopf point the rate is r + c distance^2. With c < 0 as well, there is no cycle to stop at.
    shrunk = np.exp(2 * (steps.sum() - (steps[0] + steps[-1]) / 2))
    at_rest = (rates[-1] - shrunk * rates[0]) / (1 - shrunk)
    return bool(shrunk < 0.8 and rates[-1] < rate and abs(at_rest - rate) < 0.15 * abs(rates[-1]))
