"""The range of a run that follows no converged orbit: on both sides of every event, and between its samples."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...model.definition import Array
from ...simulate.events.born import Born
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ..orbit.profile import profile
from .series import Series

TOLERANCE = 1e-4  # one stretch of a run that has not been converged stands for its attractor no better
_RIVALS = 3  # peaks of each value that are looked into
_FLAT = 1e-3  # of a value with a smaller relative range, the samples miss less than the tolerance


class WindowRecord(NamedTuple):
    """What is kept of a window of a run."""

    states: list[State]  # in order of time
    samples: Series  # the even ones, and those on both sides of each event
    at_events: Series  # what the events read
    born: Born


def extremes(
    simulate: Callable[[State], Simulation], tail: Series, record: WindowRecord
) -> tuple[Array, Array]:
    """The lowest and the highest of each value in the `tail`. The run is repeated around its highest peaks."""
    samples, instants = (
        own.at((tail.t[0] <= own.t) & (own.t <= tail.t[-1])) for own in (record.samples, record.at_events)
    )
    table = np.hstack([tail.table, samples.table, instants.table])
    lowest, highest = table.min(axis=1), table.max(axis=1)
    simulation = None
    for start, end in _around_peaks(samples, np.diff(tail.t).max(initial=0)):
        if not (earlier := [state for state in record.states if state.t <= start]):
            continue
        if simulation is None or simulation.t < earlier[-1].t:
            simulation = simulate(earlier[-1])
        simulation.advance(start)
        found = profile(simulation, end - start, TOLERANCE, fewest=2)
        lowest, highest = np.minimum(lowest, found.lowest), np.maximum(highest, found.highest)
    return lowest, highest


def _around_peaks(samples: Series, interval: float) -> list[tuple[float, float]]:
    """An `interval` either way from each sample that may lie next to an extreme, in order of time."""
    slots: set[int] = set()
    for values in samples.table if len(samples.t) > 2 else ():
        if not np.isfinite(values).all() or np.ptp(values) <= _FLAT * np.abs(values).max():
            continue
        for signed in (values, -values):
            before, middle, after = signed[:-2], signed[1:-1], signed[2:]
            peaks = np.flatnonzero((middle >= before) & (middle >= after))
            # A parabola through three samples rises above the middle one by up to a quarter of the longer drop.
            reach = (middle + (middle - np.minimum(before, after)) / 4)[peaks]
            slots.update(
                peaks[np.argsort(-reach)[:_RIVALS]].tolist(), peaks[np.argsort(-middle[peaks])[:1]].tolist()
            )
    centres = samples.t[1:-1][sorted(slots)].tolist()
    return [(max(t - interval, samples.t[0]), min(t + interval, samples.t[-1])) for t in centres]
