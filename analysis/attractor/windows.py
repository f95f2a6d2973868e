"""A simulation, sampled in windows at a rate of sampling that suits what it does."""

import math

import numpy as np

from ...base.progress import report
from ...model.definition import Array
from ...simulate.defaults.scales import scales
from ...simulate.recorder import new_recorder
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ..orbit.cohorts import has_pulsed_births
from ..orbit.noise import error_control
from ..orbit.profile import at_events
from ..orbit.year_classes import TRACE
from ..shared.forcing import event_times, forcing, just_before
from ..shared.perturbation import tallies
from .extremes import WindowRecord
from .lyapunov import Separation
from .returns import Returns, find_returns, is_resolved, varying
from .series import Series

# No model's period is likely to be a multiple of this share of its time scale, so no cycle will look constant.
_ODD_SHARE = (math.sqrt(5) - 1) / 8
_PROBES = 15  # samples at random times, which reveal aliasing
_STATES = 256  # at most are kept in a window, from which the run can be repeated around its extremes
_FINEST = 300  # refinement of the sampling
_RETURNS_PER_INTERVAL = 3  # between two renormalisations of the separation


class WindowedRun:
    def __init__(self, simulation: Simulation, history: Series | None) -> None:
        self.simulation, self.problem = simulation, simulation.problem
        self.scales, self.forcing = scales(self.problem.model), forcing(self.problem)
        # What is judged: outputs add nothing, and may be 0 / 0.
        ignored = {*self.problem.definition.outputs, *tallies(self.problem)}
        first = simulation.sample([simulation.t])
        self.names = [name for name in first.values if name not in ignored]
        self.separation: Separation | None = None
        self.aliased = False  # whether the last window's samples were too far apart
        self._preferred = ""
        self.record = WindowRecord(
            [], Series(first.t, first.values), Series(*at_events(simulation)), simulation.born
        )  # of the last window
        self._parts = [history or Series(first.t, first.values)]
        self.peaks = {name: float(np.abs(self._parts[0].values[name]).max()) for name in self.names}
        self._interval, self._return_time, self._refinement = (
            _ODD_SHARE * self.scales.time_scale / 2,
            self._forcing_period,
            1,
        )

    @property
    def t(self) -> float:
        return self.simulation.t

    @property
    def series(self) -> Series:
        return Series.join(self._parts)

    @property
    def noise(self) -> float:
        """The relative ripple that the stepper may leave on a value at rest."""
        floor = error_control(self.problem, self.simulation.method).noise_floor
        return min(max(20 * self.simulation.settings.rtol, floor), 3e-3)

    @property
    def _forcing_period(self) -> float | None:
        return self.forcing.period or max(self.forcing.periods, default=None)

    def restart(self, state: State) -> None:
        self.simulation = self.simulation.restarted(state)
        self.simulation.born = self.record.born
        self.separation = None

    def measure_separation(self, window: Series) -> None:
        inputs = [window.values.get(name, np.zeros(1)) for name in self.problem.definition.inputs]
        floors = np.array([x.std() * (x.min() <= 0) for x in inputs])
        self.separation = Separation(
            self.simulation, floors, _RETURNS_PER_INTERVAL * (self._return_time or self.scales.lifetime)
        )

    def next_window(self, end: float) -> Series:
        """Go on to `end`, and give the even samples on the way. After a failure `series` still has them."""
        even, first = self._times(end), len(self._parts)
        # Probes between the samples show whether anything happens there that the samples miss.
        slots = np.linspace(len(even) // 2, len(even) - 3, _PROBES).astype(int)
        times = np.union1d(
            even, even[slots] + (even[1] - even[0]) * np.random.default_rng(0).uniform(0.1, 0.9, _PROBES)
        )
        events = event_times(self.problem, max(self.t, even[0]), even[-1])
        times, between = np.union1d(times, [just_before(events), events]), np.setdiff1d(times, even)
        start, task, left = self.t, f"Simulating to t = {end:.6g}", times
        self.record, self.simulation.read_by_events = self.record._replace(states=[]), []
        try:
            while len(left):
                size = (
                    len(left)
                    if self.separation is None
                    else math.ceil(self.separation.interval / (even[1] - even[0]))
                )
                chunk, left = np.split(left, [size if 2 * len(left) > 3 * size else len(left)])
                self._record(chunk, task, start, end)
                if self.separation is not None:
                    self.separation.follow(self.simulation.state())
            seen = Series.join(self._parts[first:])
            window, probes = seen.at(np.isin(times, even)), seen.at(np.isin(times, between))
            self.record = self.record._replace(samples=seen, at_events=Series(*at_events(self.simulation)))
            self._parts[first:] = [window]
            self.aliased = self._misses(window, probes)
            if self.t < end:
                self._record(np.array([end]), task, start, end)
        finally:
            report(task, 1)
        self.peaks = {name: max(peak, np.abs(window.values[name]).max()) for name, peak in self.peaks.items()}
        return window

    def _misses(self, window: Series, probes: Series) -> bool:
        """Whether some value is mostly far from where the samples on either side put it."""
        for name in self.names:
            values, probed = window.values[name], probes.values[name]
            error = np.median(np.abs(probed - np.interp(probes.t, window.t, values)))
            both = np.append(values[len(values) // 2 :], probed)
            if error > max(0.1 * np.ptp(both), 10 * self.noise * np.abs(both).max(), 1e-9 * self.peaks[name]):
                return self._refinement < _FINEST
        return False

    def returns(self, window: Series) -> Returns | None:
        """The returns of a window's later part. They set the rate at which the next window is sampled."""
        moving = varying(window.last(0.75), 3 * self.noise)
        if self.aliased or (
            self._forcing_period is None and not is_resolved(moving) and self._refinement < _FINEST
        ):
            self._refinement, self._return_time = 7 * self._refinement, self._forcing_period
            return None
        if has_pulsed_births(self.problem):
            # A year class that is dying out never repeats in the logarithm. The multipliers tell its fate.
            floored = {k: np.where(x > 0, x.clip(TRACE * x.max()), x) for k, x in moving.values.items()}
            moving = Series(moving.t, floored)
        found = find_returns(moving, self._forcing_period, self._preferred)
        self._preferred = found.name if found else ""
        # Swings that have died away need no close sampling.
        lasts = found and varying(window.since(window.t[-1] - found.duration), 3 * self.noise).values
        self._return_time = self._forcing_period or (found.duration if found and lasts else None)
        return found

    def _times(self, end: float) -> Array:
        """With a whole number of samples between two returns, errors of interpolation are the same in each."""
        span = end - self.t
        if self._return_time is None:
            interval = max(self._interval / self._refinement, span / 2000 / self._refinement)
        else:
            needed = max(48, self._return_time * self._refinement / self._interval / 2)
            turns = 1 if self._forcing_period is None else self._forcing_period / min(self.forcing.periods)
            interval = self._return_time / math.ceil(
                max(
                    (16 if self._forcing_period is None else 10) * turns,
                    min(needed, 6000 * self._refinement * self._return_time / span),
                )
            )
        interval /= math.ceil(40 * interval / span)
        # Sampled off the whole numbers, where events and seasons begin and a rounding error picks the side.
        return np.asarray(self.t + interval * (np.arange(int(span / interval)) + _ODD_SHARE))

    def _record(self, times: Array, task: str, start: float, end: float) -> None:
        recorder = new_recorder(self.problem.definition, times)
        states = self.record.states
        try:
            if not states or self.t - states[-1].t > (end - start) / _STATES:
                states.append(self.simulation.state())
            for _ in self.simulation.march(float(times[-1]), recorder):
                if self.t - states[-1].t > (end - start) / _STATES:
                    states.append(self.simulation.last_good_state())
                report(task, min((self.t - start) / (end - start), 0.999))
        finally:
            self._parts.append(Series(*self.simulation.recorded(recorder)[:2]))
