"""When events happen."""

import math
from typing import NamedTuple

from ...base.errors import InputError
from ...model.model import Problem

# Times this close, relative to their size, are one: 3 * 0.1 is not 0.3 to a computer.
SAME_TIME = 1e-12


class _Series(NamedTuple):
    event: int
    first: float
    every: float  # infinite for a single time
    last: float

    def after(self, t: float) -> float:
        time = self.first
        if time <= t and math.isfinite(self.every):
            count = math.floor((t - self.first) / self.every)
            times = (self.first + (count + k) * self.every for k in range(3))
            time = next((time for time in times if time > t), math.inf)
        return time if t < time <= self.last + SAME_TIME * abs(self.last) else math.inf


class Schedule:
    def __init__(self, problem: Problem) -> None:
        self._series: list[_Series] = []
        for number, event in enumerate(problem.definition.events):
            where = f"{problem.definition.origin}, {event.key}"
            every, last = (
                math.inf if node is None else float(problem.evaluate([node])[0])
                for node in (event.every, event.last)
            )
            times = problem.evaluate(event.at).tolist()
            if not every > 0:
                raise InputError(f"{where}.every: the interval is {every:g}. Make it greater than 0.")
            if not all(map(math.isfinite, times)) or math.isnan(last):
                raise InputError(f"{where}: a time is not a finite number. Check 'at' and 'last'.")
            self._series += [_Series(number, first, every, last) for first in times]

    def after(self, t: float, including: bool = False) -> tuple[float, list[int]]:
        """The next time of an event, or infinity, and the events of that time in the model's order."""
        slack = SAME_TIME * abs(t) + 1e-300
        times = [series.after(t - slack if including else t + slack) for series in self._series]
        first = min(times, default=math.inf)
        due = (
            s.event
            for s, time in zip(self._series, times, strict=True)
            if time - first <= SAME_TIME * abs(first)
        )
        return first, sorted(set(due))

    def count(self, start: float, end: float) -> float:
        """About how many events lie between two times."""
        return sum(1 + max(0.0, min(end, s.last) - max(start, s.first)) / s.every for s in self._series)

    @property
    def shortest_interval(self) -> float:
        return min((series.every for series in self._series), default=math.inf)

    @property
    def last_beginning(self) -> float:
        """The time by which every event has happened once."""
        return max((series.first for series in self._series), default=0.0)
