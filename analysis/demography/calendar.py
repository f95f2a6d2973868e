"""The times in a period at which newborns are followed, and at which their births are read.

A kind of newborn is a `births` entry at one time in the period. Births in events have a few such times, so the
next-generation operator is a matrix. For other births the times are Gauss points on panels that end at events and
seasons, and each later birth is shared among the points of its panel by interpolation. That is collocation for the
reproductive value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.definition import TIME, Array, Birth
from ...numerics.polynomials import gauss
from ...simulate.events.schedule import Schedule
from .variants import Trial

Entries = Sequence[tuple[int | None, Birth]]  # each with the number of its event, if it has one

_NEWBORNS, CELL = gauss(6), gauss(4)  # in a panel; and for the births between two of their times
SAME = 1e-9  # of a period: far above the rounding in a time, and far below any step of a difference
_SCANNED = 2000  # times in a period, between two of which a season is taken to switch once at most
_MOST_SWITCHES = 24  # a table with more knots is as good as smooth


class Kind(NamedTuple):
    birth: Birth
    entry: int
    t: float


class Calendar:
    """One period from a trial's start: the kinds of newborn, and the slots at which births are read."""

    def __init__(self, entries: Entries, trial: Trial, panels: int) -> None:
        self.period, start = trial.period, trial.start.t
        schedule, self.events, t = Schedule(trial.host), list[tuple[float, int]](), start
        while (due := schedule.after(t))[0] <= start + trial.period:
            t = due[0]
            self.events += [(t, number) for number in due[1]]
        # A slot of an event has the place of that event in the period, and the entry.
        self.pulses = [
            (place, entry)
            for place, (_, number) in enumerate(self.events)
            for entry, (event, _) in enumerate(entries)
            if event == number
        ]
        self.kinds = [Kind(entries[k][1], k, self.events[place][0]) for place, k in self.pulses]
        self.flowing = [k for k, (event, _) in enumerate(entries) if event is None]
        ends = self._panels(start, _switches(trial), panels) if self.flowing else np.array([start])
        nodes = (ends[:-1, None] + np.diff(ends)[:, None] * _NEWBORNS.nodes).ravel()
        self.kinds += [Kind(entries[k][1], k, t) for k in self.flowing for t in nodes.tolist()]
        self.cells = np.union1d(ends, nodes)
        self.times = (self.cells[:-1, None] + np.diff(self.cells)[:, None] * CELL.nodes).ravel()
        self.weights = (np.diff(self.cells)[:, None] * CELL.weights).ravel()
        panel = np.searchsorted(ends, self.times) - 1
        within = _NEWBORNS.at((self.times - ends[panel]) / np.diff(ends)[panel])
        shares = (np.eye(len(ends) - 1)[panel][:, :, None] * within[:, None]).reshape(len(panel), len(nodes))
        # [slot, kind]: how the births of each slot are shared among the kinds
        self.shares = _block_diagonal([np.eye(len(self.pulses)), *[shares] * len(self.flowing)])
        self.slot_times = np.concatenate(
            [[kind.t for kind in self.kinds[: len(self.pulses)]], *[self.times] * len(self.flowing)]
        )

    def _panels(self, start: float, switches: Array, count: int) -> Array:
        events = np.array([start, *(t for t, _ in self.events), start + self.period])
        apart = np.abs(switches[:, None] - events).min(axis=1) > 1e3 * SAME * self.period
        fixed = np.union1d(events, switches[apart])
        parts = np.ceil(np.diff(fixed) / self.period * count - SAME).astype(int).clip(1)
        cuts = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(fixed, fixed[1:], parts, strict=False)]
        return np.concatenate([[start], *cuts])


def _switches(trial: Trial) -> Array:
    """The times in the period at which a formula jumps or bends with the time alone, by bisection."""
    system, context = trial.host.system, trial.host.context()
    flags = [flag for flag in system.equations.read_flags if flag.kinds <= {"time", "parameter", "data"}]
    if not flags:
        return np.zeros(0)
    kernel, times = system.kernel(flags, [TIME]), trial.start.t + trial.period * np.linspace(0, 1, _SCANNED)
    sides = kernel(context, times[None])
    changes = np.flatnonzero((sides[:, 1:] != sides[:, :-1]).any(axis=0))
    if not 0 < len(changes) <= _MOST_SWITCHES:
        return np.zeros(0)
    low, high = times[changes], times[changes + 1]
    for _ in range(30):
        middle = (low + high) / 2
        is_before = (kernel(context, middle[None]) == sides[:, changes]).all(axis=0)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return high


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))
