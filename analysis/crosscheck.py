"""Check an eigenvalue against the time stepper: nudge the equilibrium, and fit the response.

The two routes share only the model. The prediction sets how long and how often the response is sampled, and has
no part in the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from ..model.definition import Array
from ..model.errors import InputError, NumericalError
from ..simulate.scales import scales
from ..simulate.simulation import Simulation, choose_method, default_step
from ..simulate.state import State
from .equilibrium.point import Point
from .equilibrium.reduced import seed
from .equilibrium.spectrum import Spectrum, spectrum
from .modes import leading_mode
from .nudge import nudged

_SHARE = 0.02  # of the growth rate and of the frequency, by which the two may differ
_RTOL = 1e-9
_E_FOLDS = 7  # of growth or decay that are watched
_LARGEST = 2e-4  # relative size of the response


class CrossCheck(NamedTuple):
    """Rates are complex: a growth rate, and an angular frequency. So is the tolerance of each."""

    predicted: complex | None  # None if the spectrum has no eigenvalue to the right of its line
    measured: complex | None
    tolerance: complex | None
    agrees: bool | None  # None if the simulation gave no clear rate; `note` then says why
    note: str = ""


def cross_check(point: Point, predicted: complex | Spectrum | None = None) -> CrossCheck:
    """Compare a predicted rightmost eigenvalue, by default the spectrum's, with a nudged simulation."""
    if predicted is None:
        predicted = spectrum(point, count=1)
    if not isinstance(predicted, Spectrum):
        return _compare(point, complex(predicted.real, abs(predicted.imag)), False)
    if len(predicted.eigenvalues):
        return _compare(point, complex(predicted.eigenvalues[0]), False)
    if not math.isfinite(predicted.line):
        return CrossCheck(None, None, None, None, predicted.caveat)
    return _compare(point, complex(predicted.line), True)


def _compare(point: Point, rate: complex, is_bound: bool) -> CrossCheck:
    """With `is_bound`, all that is predicted is that the response decays at least at that rate."""
    shown = None if is_bound else rate
    try:
        times = _times(point, rate)
        measured, doubt = leading_mode(times, _response(point, times, rate.real))
    except (InputError, NumericalError) as error:
        return CrossCheck(shown, None, None, None, f"The nudged simulation failed: {error}")
    if math.isnan(doubt):
        return CrossCheck(shown, None, None, is_bound or None, "The nudge left no trace to measure.")
    # No fit can tell rates apart whose effects differ by a thousandth over the whole run.
    least = (1e-3 if choose_method(point.bound, None) == "characteristics" else 0.03) / times[-1] + 2 * doubt
    tolerance = complex(_SHARE * abs(rate.real) + least, _SHARE * abs(rate) + least)
    gap = measured - rate
    if is_bound:
        return CrossCheck(None, measured, tolerance, bool(gap.real <= tolerance.real))
    if abs(gap.real) > tolerance.real or abs(gap.imag) > tolerance.imag:
        return CrossCheck(rate, measured, tolerance, False)
    if doubt > 0.1 * abs(rate) + 0.01 / times[-1]:
        return CrossCheck(rate, measured, tolerance, None, "The response holds no single clear rate.")
    return CrossCheck(rate, measured, tolerance, True)


def _times(point: Point, rate: complex) -> Array:
    own = scales(point.bound.model)
    turn = 2 * math.pi / rate.imag if rate.imag else math.inf
    longest = max(16 * own.lifetime, 6 * min(turn, 100 * own.lifetime))
    duration = min(longest, _E_FOLDS / (abs(rate.real) + 1e-300))
    count = np.clip(duration / min(turn / 8, own.pace / 2), 150, 1200)
    return np.linspace(0, duration, int(count))


def _response(point: Point, times: Array, growth: float) -> Array:
    """The difference [input, time] between a nudged run and one left alone, which has the same stepping errors."""
    bound, size = point.bound, _LARGEST * math.exp(-max(growth, 0) * times[-1])
    method = choose_method(bound, None)
    step = min(default_step(bound.model, method), times[-1] / (20 if method == "characteristics" else 400))

    def inputs(state: State) -> Array:
        return Simulation(bound.model, state, method=method, rtol=_RTOL, step=step).sample(times).inputs.T

    alone = inputs(point.state())
    response = inputs(nudged(bound, _seeded(point, size), size)) - alone
    # An input that the model holds fixed shows only noise.
    heard = np.abs(response).max(axis=1) > 1e-3 * size * np.abs(alone).max(axis=1)
    return np.asarray(response[heard])


def _seeded(point: Point, size: float) -> State:
    """The equilibrium with a trace of each absent species, without which none could show that it invades."""
    traces = sum((seed(point, species) - point.unknowns for species in point.absent), 0 * point.unknowns)
    return Point(point.steady, point.unknowns + size * traces, point.values).state()
