"""Extremes and means over a stretch of time, by adaptive piecewise Chebyshev interpolation (Trefethen 2000).

The pieces end at events, and are cut until they resolve every value.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ...model.definition import Array
from ...numerics.polynomials import chebyshev_extrema
from ...simulate.defaults.scales import scales
from ...simulate.simulation import Simulation
from ...simulate.values import named_values
from ..shared.forcing import event_times, just_before
from .monodromy import sampled_until

_RULE = chebyshev_extrema(9)  # its nodes include both ends, so that no jump can hide between two pieces
_PARTS = 8  # into which a piece is cut
_MOST_CUTS = 40  # in one pass


class Profile(NamedTuple):
    lowest: Array
    highest: Array
    mean: Array


def profile(simulation: Simulation, period: float, tolerance: float, fewest: int = 12) -> Profile:
    """Of each of a run's values over the next `period`, cut into the `fewest` pieces or more.

    The simulation is left where it is.
    """
    state = simulation.state()
    pieces = int(np.clip(period / scales(simulation.problem.model).time_scale, fewest, 200))
    pending, spans = _first_pieces(simulation, period, pieces), np.zeros((0, 2))
    values = None
    for _ in range(2 + max(0, int(np.log(1 / (pieces * tolerance)) / np.log(_PARTS)))):
        times, places = np.unique(pending[:, :1] + np.diff(pending) * _RULE.nodes, return_inverse=True)
        run = simulation.restarted(state)
        run.read_by_events = []
        samples = sampled_until(run, times, state.t + period)
        new = np.array([*samples.values.values()])[:, places.reshape(-1, len(_RULE.nodes))]
        values = new if values is None else np.concatenate([values, new], axis=1)
        spans = np.vstack([spans, pending])
        faults = _faults(values, np.diff(spans)[:, 0] / period) / tolerance
        worst = np.argsort(-faults)[: min(_MOST_CUTS, int((faults > 1).sum()))]
        lowest, highest = -_highest(-values, tolerance), _highest(values, tolerance)
        mean = values @ _RULE.weights @ np.diff(spans)[:, 0] / period
        if not len(worst):
            break
        cuts = spans[worst, :1] + np.diff(spans[worst]) * np.linspace(0, 1, _PARTS + 1)
        pending = np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
        spans, values = np.delete(spans, worst, axis=0), np.delete(values, worst, axis=1)
    instants = np.array([*at_events(run)[1].values()])
    lowest = np.minimum(lowest, instants.min(axis=1, initial=np.inf))
    return Profile(lowest, np.maximum(highest, instants.max(axis=1, initial=-np.inf)), mean)


def at_events(simulation: Simulation) -> tuple[Array, dict[str, Array]]:
    """The times and the values that events have read. An integral of `age == 3` is 0 at all other times."""
    read = simulation.read_by_events or []
    t = np.array([time for time, _ in read])
    inputs = np.array([own for _, own in read]).reshape(len(t), len(simulation.problem.definition.inputs))
    return t, named_values(simulation.problem, t, inputs)


def _first_pieces(simulation: Simulation, period: float, count: int) -> Array:
    """About so many spans of time, [piece, 2]. One ends just before each event, and the next begins at it."""
    start, end = simulation.t, simulation.t + period
    events = event_times(simulation.problem, start, end)
    pieces = []
    for low, high in zip([start, *events], [*just_before(events), end], strict=True):
        if just_before(high) > low:
            edges = np.linspace(low, high, 1 + max(1, round(count * (high - low) / period)))
            pieces.append(np.column_stack([edges[:-1], edges[1:]]))
    return np.vstack(pieces)


def _errors(values: Array) -> Array:
    return np.asarray(np.abs(values @ _RULE.to_series[-2:].T).sum(axis=2))


def _faults(values: Array, widths: Array) -> Array:
    """For each piece, the largest relative error that it may cause in a mean or an extreme."""
    values = np.where(np.isfinite(values).all(axis=(1, 2), keepdims=True), values, 0)
    errors, size = _errors(values), np.abs(values).max(axis=(1, 2))[:, None] + 1e-300
    faults = errors * np.sqrt(widths) / 10 / size
    for signed in (values, -values):
        tops = signed.max(axis=2)
        top = tops.max(axis=1, keepdims=True)
        # Between two points a curve may rise above both by a part of the piece's range.
        rival = tops + errors + np.ptp(values, axis=2) / 20 >= top
        faults = np.maximum(faults, rival * errors / np.maximum(np.abs(top), 0.01 * size))
    return np.asarray(faults.max(axis=0))


def _highest(values: Array, tolerance: float) -> Array:
    """The top of the polynomials where they can be trusted, and elsewhere of the values."""
    highest = values.max(axis=(1, 2))
    for row, (own, errors) in enumerate(zip(values, _errors(values), strict=True)):
        trusted = errors <= 10 * tolerance * np.abs(own).max(axis=1)
        for piece in own[trusted & (own.max(axis=1) + np.ptp(own, axis=1) / 20 > highest[row])]:
            curve = _RULE.to_series @ piece
            turns = chebyshev.chebroots(chebyshev.chebder(curve)).real.clip(-1, 1)
            highest[row] = chebyshev.chebval(turns, curve).max(initial=highest[row])
    # A rate that rests at 0 does not pass it by rounding.
    return np.asarray(np.where(values.max(axis=(1, 2)) <= 0, np.minimum(highest, 0), highest))
