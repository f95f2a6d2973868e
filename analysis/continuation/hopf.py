"""The first two cycles of the branch that a Hopf point starts, and the amplitude that places a cycle on it."""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, NumericalError
from ...simulate.simulation import OutOfTime, Samples, Simulation
from ..equilibrium.point import Point
from ..orbit import Orbit, converge, near_hopf
from .branch import SpecialPoint

RTOL = 1e-6  # of the stepper on a branch of cycles, whose points are wanted to about 1e-3
# The relative size of the first orbit and the stepper's rtol. The second pair is tried if the first fails.
_TRIES = ((0.04, RTOL / 10), (0.015, RTOL / 1000))
_SECONDS = 6.0  # nominal, for one small orbit
_RATIO = 1.7  # of the second orbit's amplitude to the first's
_PHASES = np.arange(16) / 16


class SizedOrbit(NamedTuple):
    """An orbit, with what places it on its branch."""

    orbit: Orbit
    value: float
    amplitude: float
    attracts: bool = False  # a run has settled on it, which spares us its multipliers

    @property
    def y(self) -> Array:
        return np.array([self.value, self.amplitude, math.log(self.orbit.period)])

    @property
    def largest(self) -> float:
        """The modulus of the largest multiplier, less its error."""
        return 0.0 if self.attracts else abs(self.orbit.multipliers[0]) - self.orbit.floquet.errors[0]


class RelativeAmplitude:
    """The relative amplitude of an orbit: the root mean square over the environment and the sums."""

    def __init__(self, point: Point) -> None:
        definition, inputs = point.steady.definition, point.inputs
        hidden = {i for population in definition.populations for i in population.fecundities}
        self._chosen = [i for i in np.flatnonzero(inputs) if i not in hidden]
        self._levels = np.abs(inputs[self._chosen])

    def __call__(self, samples: Samples) -> float:
        return math.sqrt(2 * self.stretched(samples).var(axis=0).mean())

    def sized(self, orbit: Orbit, name: str) -> SizedOrbit:
        return SizedOrbit(orbit, orbit.model.parameters[name], self(orbit.sample(orbit.period * _PHASES)))

    def stretched(self, samples: Samples) -> Array:
        """Like a logarithm while a variable is of its usual size, and finite where it reaches 0."""
        return np.asarray(np.arcsinh(20 * samples.inputs[:, self._chosen] / self._levels))


def first_cycles(special: SpecialPoint, name: str) -> list[SizedOrbit]:
    """Two small orbits, or none."""
    for size, rtol in _TRIES:
        try:
            return [_small_orbit(special, name, own, rtol) for own in (size, _RATIO * size)]
        except (InputError, NumericalError) as error:
            if isinstance(error, OutOfTime) and not special.changes_stability:
                break  # a finer try would be slower still
    return []


def _small_orbit(special: SpecialPoint, name: str, size: float, rtol: float) -> SizedOrbit:
    """From the eigenfunction, with the parameter and the period that the normal form gives it."""
    assert special.point is not None
    point, period = special.point, 2 * math.pi / special.frequency
    model, amplitude_of = point.problem.model, RelativeAmplitude(point)
    state = near_hopf(point, special.frequency, size)
    wanted = amplitude_of(Simulation(model, state, rtol=1e-5).sample(state.t + period * _PHASES))
    if (small := special.small_cycle) is not None:
        distance = small.side * (size / small.size) ** 2
        model = model.set({name: special.parameters[0] + distance})
        period += small.period_slope * distance

    def excess(samples: Samples, value: float, period: float) -> float:
        return amplitude_of(samples) - wanted

    orbit = converge(model, state, period, rtol=rtol, seconds=_SECONDS, free=name, condition=excess)
    if abs(orbit.period / period - 1) > 0.2:
        raise NumericalError("the orbit belongs to another branch")
    return SizedOrbit(orbit, orbit.model.parameters[name], wanted)
