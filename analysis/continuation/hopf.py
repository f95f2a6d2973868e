"""The direction of a Hopf point and its small cycle, from periodic orbits of two small amplitudes.

Near the point the parameter is p₀ + c a² + O(a⁴) at amplitude a. Each orbit gives c, and their difference
bounds its error. No derivative beyond the first is needed, so rates may jump.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError, NumericalError
from ...simulate.simulation import OutOfTime, Samples, Simulation
from ..equilibrium.point import Point
from ..orbit import Orbit, converge, near_hopf
from .branch import SmallCycle, SpecialPoint

RTOL = 1e-6  # of the stepper on a branch of cycles, whose points are wanted to about 1e-3
# The relative size of the first orbit and the stepper's rtol: each is tried if the last was not good enough.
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


def classify(special: SpecialPoint, name: str) -> list[SizedOrbit]:
    """Give a Hopf point its direction and small cycle, or a note on why not. Returns the two orbits."""
    orbits: list[SizedOrbit] = []
    for size, rtol in _TRIES:
        try:
            orbits = _small_orbits(special, name, size, rtol)
        except (InputError, NumericalError) as error:
            special.note = "no small cycle could be converged, so the direction is unknown"
            if isinstance(error, OutOfTime) and not special.changes_stability:
                break  # a finer try would be slower still
            continue
        cycle = _expansion(special, orbits)
        if cycle.error < 0.5 and (special.small_cycle is None or cycle.error < special.small_cycle.error):
            special.small_cycle = cycle
        special.note = "the direction is not resolved: the cycles barely move the parameter"
        if cycle.error < (0.25 if special.changes_stability else 0.5):
            break
    if special.small_cycle is not None:
        above = special.small_cycle.side > 0
        special.direction = "supercritical" if above == special.rising else "subcritical"
        special.note = f"cycles exist {'above' if above else 'below'}"
    return orbits


def _small_orbits(special: SpecialPoint, name: str, size: float, rtol: float) -> list[SizedOrbit]:
    assert special.point is not None
    point, period = special.point, 2 * math.pi / special.frequency
    model, amplitude_of, orbits = point.problem.model, RelativeAmplitude(point), []
    for own in (size, _RATIO * size):
        state = near_hopf(point, special.frequency, own)
        wanted = amplitude_of(Simulation(model, state, rtol=1e-5).sample(state.t + period * _PHASES))
        orbit = converge(
            model,
            state,
            period,
            rtol=rtol,
            seconds=_SECONDS,
            free=name,
            condition=partial(_excess, amplitude_of, wanted),
        )
        if abs(orbit.period / period - 1) > 0.2:
            raise NumericalError("the orbit belongs to another branch")
        orbits.append(SizedOrbit(orbit, orbit.model.parameters[name], wanted))
    return orbits


def _excess(
    amplitude_of: RelativeAmplitude, wanted: float, samples: Samples, value: float, period: float
) -> float:
    return amplitude_of(samples) - wanted


def _expansion(special: SpecialPoint, orbits: list[SizedOrbit]) -> SmallCycle:
    squares = np.array([own.amplitude**2 for own in orbits])
    shifts = np.array([own.value - special.parameters[0] for own in orbits])

    def limit(values: Array) -> Array:
        return np.asarray((squares[1] * values[0] - squares[0] * values[1]) / (squares[1] - squares[0]))

    ratios = shifts / squares
    bend = float(limit(ratios))
    swings = np.array([_first_harmonics(own.orbit) / own.amplitude for own in orbits])
    delays = np.array([own.orbit.period - 2 * math.pi / special.frequency for own in orbits]) / squares
    # What the parameter's shift does to the orbit in one period must stand out from the stepper's error.
    signal = special.speed * abs(shifts[1]) * orbits[1].orbit.period * orbits[1].amplitude
    error = abs(ratios[1] - ratios[0]) / (abs(bend) + 1e-300) + 3 * orbits[1].orbit.shooter.rtol / (
        signal + 1e-300
    )
    amplitude = np.abs(limit(swings)) / math.sqrt(abs(bend) + 1e-300)
    return SmallCycle(float(np.sign(bend)), amplitude, float(limit(delays)) / (bend or math.nan), error)


def _first_harmonics(orbit: Orbit) -> Array:
    values = np.array([*orbit.sample(orbit.period * _PHASES).values.values()])
    return np.asarray(2 * np.abs(np.fft.rfft(values)[:, 1]) / len(_PHASES))
