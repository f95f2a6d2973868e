"""The verdict on the last window of a run."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array
from ..orbit import Orbit, can_converge, converge
from ..orbit.cohorts import has_pulsed_births
from ..orbit.noise import is_noisy
from ..orbit.year_classes import has_other_year_classes
from ..shared.perturbation import parts, perturbed, without
from ..shared.wording import duration
from .approach import Rest, Rests, approaches, distances
from .attractor import Attractor, Kind
from .laps import Laps
from .series import Series
from .trends import accumulating, falling, growing, grows_at_any_size, is_flat, is_level, log_steps, vanishing
from .watch import Watch

_REPEATS = 1e-3  # the relative mismatch of laps that counts as none
_NEARLY_REPEATS = 0.03  # and that from which Newton's method is tried
_IRREGULAR_LAPS = 24
_TORUS_LAPS = 100
_SEPARATION = 10  # the logarithm of the growth of a difference, beyond any that shear alone brings about
_KICK = 1e-3
_RIPPLE = 1e-3
_REPEATING = "The run repeats itself."
_NEAR = 0.03  # to an equilibrium, for a run at rest


class Judge:
    def __init__(self, watch: Watch, precision: float, budget: float) -> None:
        self._budget = budget
        self._watch, self._precision, self._rests = watch, precision, Rests(watch.problem)
        self._laps: Laps | None = None
        self._earlier_laps: Laps | None = None
        self._gone: list[str] = []
        self._kicked = False
        self._failures = 0  # of Newton's method

    @property
    def wants_twin(self) -> bool:
        return self._watch.twin is None and self._laps is not None and self._laps.size >= _IRREGULAR_LAPS

    def attractor(self, kind: Kind, reason: str, tail: Series, **more: Any) -> Attractor:
        watch, point = self._watch, more.get("point")
        gone = self._gone if point is None else [name for name, x in point.named().items() if not x]
        extinct, simulation = tuple(name for name in parts(watch.problem) if name in gone), watch.simulation
        state, exponent = simulation.last_good_state(), None if watch.twin is None else watch.twin.exponent
        means = (simulation.method, simulation.settings, watch.problem.model)
        found = Attractor(kind, reason, watch.series, tail, state, *means, watch.trail)
        measured = exponent if kind in ("chaos", "quasiperiodic", "undecided") else None
        return replace(found, extinct=extinct, laps=self._laps, lyapunov=measured, **more)

    def glance(self, window: Series) -> Series:
        """Take note of a window, and give the values in it that are not dying away."""
        watch, judged = self._watch, window.only(self._watch.names)
        self._gone = vanishing(watch.problem, judged, watch.peaks, watch.noise)
        living = judged.only(name for name in watch.names if name not in self._gone)
        self._earlier_laps, self._laps = self._laps, watch.laps(living)
        if self._laps is None or self._laps.repetition(_NEARLY_REPEATS / 3, throughout=False):
            watch.twin = None
        elif self.wants_twin and not any(_fades(values) for values in living.values.values()):
            watch.start_twin(window)
        return living

    def verdict(self, window: Series, last: bool) -> Attractor:
        """Unless the window is the `last`, an undecided verdict may have helped the run on."""
        watch, living = self._watch, self.glance(window)
        if window.t[0] < watch.forcing.begins:
            return self.attractor("undecided", _still_driven(watch), window)
        if window.span < 2 * watch.scales.lifetime:
            return self.attractor("undecided", "The run is too short: it lasts only a few lifetimes.", window)
        if watch.aliased:
            return self.attractor("undecided", "The run swings faster than it was sampled.", window)
        return (
            self._renewed_unchanged(window, living, last)
            or self._at_rest(window, living, last)
            or self._rippling(window, living)
            or self._coming_to_rest(window, living)
            or self._unbounded(window, living, last)
            or self._cycle(window, living, last)
            or self._irregular(window, last)
            or self._undecided(window, living, last)
        )

    def _all_gone(self) -> bool:
        return all(population.name in self._gone for population in self._watch.problem.definition.populations)

    def _renewed_unchanged(self, window: Series, living: Series, last: bool) -> Attractor | None:
        """Births in events may leave every total as it was. The cohorts still go round a cycle."""
        watch, period = self._watch, self._watch.forcing.period
        if period is None or self._all_gone() or not has_pulsed_births(watch.problem):
            return None
        if not is_flat(living.last(0.5), watch.noise) or (orbit := self._converge(period, 1)) is None:
            return None
        return self._on_orbit(orbit, window.last(0.5), True, last)

    def _at_rest(self, window: Series, living: Series, last: bool) -> Attractor | None:
        watch, late = self._watch, window.last(0.5)
        if not is_flat(living.last(0.5), watch.noise):
            if self._all_gone() and is_level(living) and self._laps is not None:
                return self.attractor(
                    "extinction", "Every population dies out, in a varying environment.", late
                )
            return None
        rest, rate = self._resting_place(late.only(watch.names))
        # A rate that the window is too short to show leaves the run's stillness meaningless.
        if rest is not None and distances(late.only(watch.names), rest.point, watch.peaks)[-1] > _NEAR:
            if rate is not None and abs(rate) * window.span < 3:
                return self.attractor("undecided", "The run still creeps, too slowly to see where to.", late)
            rest = None
        if rest is None:
            unmoved = is_flat(watch.series.only(living.values), _KICK)
            unsure = unmoved and not self._kicked and not self._all_gone()
        else:
            unsure = rate is None and (not self._kicked or rest.growth_rate * window.span < 10)
        if unsure:
            return self._kick(
                "The run sits on an equilibrium that the least disturbance may end.", late, last
            )
        point = rest and rest.point
        if not self._all_gone():
            return self.attractor("equilibrium", "The run has come to rest.", late, point=point)
        if any(watch.peaks[population.name] for population in watch.problem.definition.populations):
            return self.attractor("extinction", "Every population dies out.", late, point=point)
        return self.attractor("extinction", "There are no individuals, and none arrive.", late, point=point)

    def _rippling(self, window: Series, living: Series) -> Attractor | None:
        """A slight unrest that outlasts every mode of a stable equilibrium is the stepper's own."""
        watch, late = self._watch, window.last(0.5)
        ripple = max(_RIPPLE, 3 * watch.noise)
        if self._all_gone() or not is_flat(living.last(0.5), ripple):
            return None
        rest, rate = self._resting_place(late.only(watch.names))
        if rest is None or rate is None or not rate * window.span < -6:
            return None
        if distances(living.last(0.5), rest.point, watch.peaks).max() > ripple:
            return None
        return self.attractor("equilibrium", "The run has come to rest.", late, point=rest.point)

    def _resting_place(self, window: Series) -> tuple[Rest | None, float | None]:
        """The equilibrium with the species of a run that stands still, and the rate at which it attracts."""
        rest = self._rests.near(window.last(0.2).means(), self._gone)
        if rest is None or any(
            s.name not in self._gone and s.name in window.values for s in rest.point.absent
        ):
            return None, None
        return rest, rest.decay_rate(window)

    def _kick(self, reason: str, tail: Series, last: bool) -> Attractor:
        found, watch = self.attractor("undecided", reason, tail), self._watch
        if not last:
            self._kicked = True
            watch.restart(perturbed(watch.problem, watch.simulation.state(), _KICK))
        return found

    def _coming_to_rest(self, window: Series, living: Series) -> Attractor | None:
        watch, judged = self._watch, window.only(self._watch.names)
        if (
            self._laps is not None
            and not any(_fades(x, 2e-3) for x in living.values.values())
            and not self._gone
        ):
            return None
        means = judged.last(0.6).means()
        for absent in dict.fromkeys([tuple(self._gone), (*self._gone, *falling(living))]):
            rest = self._rests.near(means, absent)
            if rest is not None and approaches(judged, rest, watch.peaks):
                kind: Kind = "equilibrium" if rest.point.present else "extinction"
                return self.attractor(
                    kind, _approach(watch, rest, judged), window.last(0.5), point=rest.point
                )
        return None

    def _unbounded(self, window: Series, living: Series, last: bool) -> Attractor | None:
        watch = self._watch
        if rates := growing(watch.problem, living, watch.peaks):
            beat = watch.forcing.period or watch.scales.lifetime
            stretch = beat * math.ceil(2 * watch.scales.lifetime / beat)
            if grows_at_any_size(watch.simulation, rates, stretch):
                name = next(iter(rates))
                reason = f"{name} grows at the rate {rates[name]:.3g}, and does so however large it is made."
                return self.attractor("unbounded", reason, window)
        long_enough = window.span > (25 if last else 400) * watch.scales.lifetime
        if long_enough and (names := accumulating(watch.series.only(living.values))):
            return self.attractor("unbounded", f"{names[0]} keeps piling up, and does not slow down.", window)
        return None

    def _cycle(self, window: Series, living: Series, last: bool) -> Attractor | None:
        watch, laps = self._watch, self._laps
        if laps is None or (watch.forcing.periods and watch.forcing.period is None):
            return None
        settled = laps.repetition(max(_REPEATS, 10 * watch.noise), throughout=True)
        if (length := settled or laps.repetition(_NEARLY_REPEATS, throughout=False)) is None:
            return None
        period = laps.period(length) if watch.forcing.period is None else length * watch.forcing.period
        tail = window.since(window.t[-1] - period * max(1, laps.size // length // 3) * (1 - 1e-9))
        spiral, unseen = self._spirals(window, living)
        hopeless = spiral or (self._failures > 1 and not settled) or not can_converge(watch.problem)
        orbit = None if hopeless else self._converge(period, length)
        if orbit is not None and _is_near(orbit, window, laps.name):
            follows = bool(settled) and not (unseen and orbit.stable is None)
            if (found := self._on_orbit(orbit, tail, follows, last)) is not None:
                return found
        self._failures += not spiral
        if settled and not spiral and not unseen:
            return self.attractor("cycle", _REPEATING, tail, period=period)
        return None

    def _on_orbit(self, orbit: Orbit, tail: Series, follows: bool, last: bool) -> Attractor | None:
        """The verdict on a run that is near an orbit, or even `follows` it."""
        if orbit.stable or (follows and (orbit.stable is None or self._lacks_invaders(orbit))):
            return self.attractor("cycle", _REPEATING, tail, period=orbit.period, orbit=orbit)
        return self._kick("The run follows a cycle that is unstable.", tail, last) if follows else None

    def _lacks_invaders(self, orbit: Orbit) -> bool:
        """Whether only year classes that are empty in the run could upset an orbit. No perturbation fills those."""
        if not orbit.floquet.vacant or (np.abs(orbit.multipliers[orbit.floquet.vacant :]) > 1).any():
            return False
        problem, state = self._watch.problem, self._watch.simulation.state()
        return not has_other_year_classes(problem, state, orbit.state, orbit.period, orbit.shooter.tolerance)

    def _spirals(self, window: Series, living: Series) -> tuple[bool, bool]:
        """Whether the swings die away as a stable equilibrium inside says, and whether they might, unseen."""
        assert self._laps is not None
        steps = log_steps(living.values[self._laps.name] - living.means()[self._laps.name])
        rest = self._rests.near(living.last(0.6).means(), self._gone) if steps[-1] < 1e-3 else None
        if rest is None or (rate := rest.decay_rate(window)) is None or not rate < 0:
            return False, False
        expected = rate * window.span / 5
        return bool(steps[-1] < min(expected / 2, -1e-3)), expected > -4e-3

    def _converge(self, period: float, length: int) -> Orbit | None:
        watch = self._watch
        simulation, state = watch.simulation, without(watch.problem, watch.simulation.state(), self._gone)
        rtol, step = simulation.settings
        # The EBT's error lies in its step, and it is given less time since its ragged map seldom converges late.
        rtol, attempts = (rtol, 1) if is_noisy(watch.problem, simulation.method) else (rtol / 10, 3)
        near = partial(
            converge,
            watch.problem.model,
            rtol=rtol,
            method=simulation.method,
            step=step,
            attempts=attempts,
            # A list of cohorts converges in a few steps, but its cycle may last many years.
            seconds=self._budget / (1 if has_pulsed_births(watch.problem) else 3),
        )
        with suppress(NumericalError):
            orbit = near(state, period)
            # An alternation that is still dying away makes the run seem to need several turns of its orbit.
            return orbit if (turns := _turns(orbit, length)) == 1 else near(orbit.state, orbit.period / turns)
        return None

    def _irregular(self, window: Series, last: bool) -> Attractor | None:
        watch, laps, earlier = self._watch, self._laps, self._earlier_laps
        if laps is None or watch.twin is None or (exponent := watch.twin.exponent) is None:
            return None
        value, error, length = exponent
        if value > 3 * error and value * length > _SEPARATION:
            if error > self._precision * value and not last:
                return None
            return self.attractor(
                "chaos", "The run never repeats, and runs that start close drift apart.", window
            )
        unlocked = bool(watch.forcing.periods) and watch.forcing.period is None
        neutral = abs(value) * length < _SEPARATION / 2 or (unlocked and value < 0)
        if neutral and earlier is not None and laps.size >= _TORUS_LAPS and laps.resembles(earlier, 0.02):
            reason = "The run never repeats, yet runs that start close stay close."
            return self.attractor("quasiperiodic", reason, window)
        return None

    def _undecided(self, window: Series, living: Series, last: bool) -> Attractor:
        watch = self._watch
        found = self.attractor("undecided", _unsettled(living, self._laps), window)
        dying = [name for name in found.extinct if window.values[name][-1]]
        if dying and not last and is_level(living):  # to wait for their end could take for ever
            watch.restart(without(watch.problem, found.state, dying))
        return replace(found, extinct=())


def _fades(values: Array, by: float = 0.1) -> bool:
    """Whether the swings of a series shrink all through a window."""
    return bool((log_steps(values - values[len(values) // 2 :].mean()) < -by).all())


def _is_near(orbit: Orbit, window: Series, name: str) -> bool:
    """Whether the run follows an orbit or closes in on it. Newton's method may have come upon another."""
    own = orbit.sample(orbit.period * np.linspace(0, 1, 65)).values[name]

    def gap(seen: Array) -> float:
        return float(
            (abs(own.max() - seen.max()) + abs(own.min() - seen.min())) / max(np.ptp(seen), np.ptp(own))
        )

    count = len(window.since(window.t[-1] - 1.1 * orbit.period).t)
    first, last = gap(window.values[name][:count]), gap(window.values[name][-count:])
    return last < 0.25 or last < min(0.6, first)


def _turns(orbit: Orbit, length: int) -> int:
    """How many times an orbit of some laps runs through the same values."""
    if length == 1:
        return 1
    inputs = orbit.sample(orbit.period * (np.arange(5 * length) + 0.31) / (5 * length)).inputs
    allowed = max(100 * orbit.error, 1e-5) * np.abs(inputs).max(axis=0)
    return next(
        turns
        for turns in range(length, 0, -1)
        if length % turns == 0
        and (np.ptp(inputs.reshape(turns, -1, inputs.shape[1]), axis=0) <= allowed).all()
    )


def _still_driven(watch: Watch) -> str:
    if math.isinf(watch.forcing.begins):
        return "The model's rates keep changing with the time, and do not repeat, so it has no attractor."
    return f"The model's rates or events change until t = {watch.forcing.begins:.4g}. Run well beyond that."


def _approach(watch: Watch, rest: Rest, window: Series) -> str:
    rate = rest.decay_rate(window) or -math.inf
    goal = "the equilibrium" if rest.point.present else "extinction"
    interval = duration(watch.problem.definition, math.log(2) / -rate)
    return f"The run is closing in on {goal} as the spectrum predicts: the distance halves every {interval}."


def _unsettled(living: Series, laps: Laps | None) -> str:
    if not living.values:
        return "The run has not settled."
    if laps is not None:
        values = living.values[laps.name]
        steps = log_steps(values - living.means()[laps.name])
        if (steps > 0.01).all() or (steps < -0.01).all():
            return f"The oscillation of {laps.name} is still {'growing' if steps[0] > 0 else 'dying down'}."
        if laps.repetition(_NEARLY_REPEATS, throughout=False):
            return f"The oscillation of {laps.name} nearly repeats, but is still changing."
        if abs(log_steps(values).sum()) < 0.3:
            return f"{laps.name} oscillates without repeating, and the run is too short to tell how."
    name = max(living.values, key=lambda name: abs(log_steps(living.values[name]).sum()))
    return f"{name} is still {'rising' if log_steps(living.values[name]).sum() > 0 else 'falling'}."
