"""One population's demography in a periodic environment, beyond its growth rate r.

R0 is the number by which all births must be divided for r to be 0 (Bacaër 2007). With all births multiplied by s,
dr / d log s is 1 over the mean age of parents: in the stable population at s = 1, and in a cohort at s = 1 / R0.

With births in events alone, all of this follows exactly from a few lives. Otherwise each r takes a lineage's run.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import islice, tee
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Definition
from ...numerics.work import nominal_time
from ...simulate.simulation import OutOfTime
from ..orbit.noise import is_noisy
from ..shared.forcing import forcing
from ..shared.perturbation import at_time
from ..shared.wording import listed
from .differences import slope
from .environment import Varying
from .lineage import DOUBLINGS, Lineages
from .phases import PHASES, cohort_curves, stable_phases
from .renewal import dominant
from .seasonal_lives import SeasonalMaternity, Sterile
from .variants import Trial, Unshared, bound, with_variant
from .vitals import TimeSeries, Vitals, generation_times, is_stationary

_BUDGET = 30.0  # nominal seconds for one population, after its growth rate
_ODD_PHASE = (3 - math.sqrt(5)) / 2  # of a period, at which no event is likely to happen
_ROUGH = 1e-4  # a relative error above which a note gives it
_NO_DIGIT = 0.1  # and one above which a value is left out


class _Precision(NamedTuple):
    rtol: float
    step: float  # of a difference, relative. It balances the polynomial's error, step⁴, against noise / step.
    noise: float  # in the log growth over one interval of counting


# For a few cohorts; for a continuum of them; and for one that the method lumps.
_COHORTS, _CONTINUUM = _Precision(1e-10, 1e-3, 1e-9), _Precision(1e-8, 4e-3, 1e-8)
_NOISY = _Precision(1e-6, 2e-2, 1e-4)
_DEAR = _Precision(1e-5, 2e-2, 1e-5)  # for a continuum whose finer runs would not fit the budget


class Periodic:
    """`lineage` has been run until it grows at the rate in `vitals`, counted at each `interval`."""

    def __init__(
        self, environment: Varying, index: int, lineage: Lineages, interval: float, vitals: Vitals
    ) -> None:
        assert environment.period is not None and vitals.growth_rate is not None
        host, period, run = environment.problem, environment.period, lineage.simulation
        self._lineage, self._periods, self._interval = lineage, round(interval / period), interval
        is_few = not any(own.lineage.size for own in run.state().members)
        self._precision = _NOISY if is_noisy(run.problem, run.method) else _COHORTS if is_few else _CONTINUUM
        began, spent = run.t, nominal_time()
        run.advance((math.ceil(run.t / period) + _ODD_PHASE) * period)
        # Each derivative takes four runs of some 16 intervals, and R0 with its two about as many as three.
        needed = (nominal_time() - spent) / (run.t - began) * 64 * interval * (3 + len(host.values))
        if self._precision is _CONTINUUM and needed > 2 * _BUDGET:
            self._precision = _DEAR
        run.deadline = nominal_time() + _BUDGET
        settings = {
            "method": run.method,
            "rtol": self._precision.rtol,
            "step": run.settings.step,
            "deadline": run.deadline,
        }
        # At the earliest such time, a change of the period hardly moves the events against the start.
        state = at_time(run.state(), (math.ceil(forcing(host).begins / period) + _ODD_PHASE) * period)
        start = replace(state, inputs=state.inputs[: len(host.definition.inputs)], members=state.members[:-1])
        self._trial = Trial(host, host.values, start, period, environment.follows, settings)
        self._members, self._joint = state.members[-1], run.problem.definition
        self._variant: Definition = with_variant(environment, index)
        self._sterile = Sterile(self._trial, self._variant)
        self._rate = vitals.growth_rate
        self._lives: SeasonalMaternity | None = None  # if they are all that there are
        self._found: dict[str, Any] = {}
        self._errors, self.notes = dict(vitals.errors or {}), list[str]()
        self._vitals = vitals

    def results(self, series: TimeSeries) -> tuple[Vitals, TimeSeries]:
        with self._attempt("Only the growth rate is known"):
            self._trial = self._trial.settled(10 * self._precision.noise if self._trial.follows else 1e-3)
            if self._sterile.is_pulsed:
                with self._attempt("The reproductive value is unknown"):
                    series = self._with_cohorts(series, self._exact_lives())
            with self._attempt("The stable distribution is unknown"):
                series = self._with_distribution(series)
            with self._attempt("R0 and the generation times are unknown"):
                if self._lives is None:
                    self._simulated_generations()
                else:
                    self._exact_generations(self._lives)
            self._sensitivities()
            if not self._sterile.is_pulsed:
                with self._attempt("The reproductive value is unknown"):
                    series = self._with_cohorts(series, self._sampled_lives())
        if self._precision is _DEAR:
            self.notes.append(
                f"To fit the budget, R0 and the derivatives may be off by a further {_DEAR.rtol:g} of themselves."
            )
        if self._precision is _NOISY:
            self.notes.append("The errors of R0 and the derivatives leave out the bias of the method's step.")
        notes = self._vitals.notes + self.notes
        return replace(
            self._vitals, growth_rate=self._rate, **self._found, errors=self._errors, notes=notes
        ), series

    @contextmanager
    def _attempt(self, otherwise: str) -> Iterator[None]:
        try:
            yield
        except OutOfTime:
            self.notes.append(f"{otherwise}: its budget of work is spent.")
        except (InputError, NumericalError) as error:
            self.notes.append(f"{otherwise}: {str(error).removesuffix('.')}.")

    def _exact_lives(self) -> SeasonalMaternity:
        """Followed until their births count neither for the growth rate nor for R0."""
        lives = SeasonalMaternity(
            self._sterile, self._trial, min(self._rate, 0), step=self._trial.period / PHASES
        )
        self._lives, self._rate = lives, lives.root()
        return lives

    def _sampled_lives(self) -> SeasonalMaternity:
        """They give only curves, so fewer digits will do. The root of their Lotka's equation shows how many."""
        settings = {"rtol": max(self._precision.rtol, 1e-7), "deadline": nominal_time() + _BUDGET / 3}
        trial, lives, error = self._trial._replace(settings=self._trial.settings | settings), None, math.inf
        for panels in (6, 18):
            try:
                lives = SeasonalMaternity(self._sterile, trial, self._rate, panels, trial.period / 4 / panels)
            except OutOfTime:
                if not error < _NO_DIGIT:
                    raise
                break
            root = lives.root()
            if (error := abs(root - self._rate) * lives.mean_age(root - self._rate)) < 30 * _ROUGH:
                break
        if lives is None or not error < _NO_DIGIT:
            raise NumericalError("it changes too fast with the time of birth")
        if error > _ROUGH:
            self.notes.append(f"The reproductive value is good to about {error:.1g} of itself, on average.")
        self._errors["reproductive_value"] = error
        return lives

    def _with_cohorts(self, series: TimeSeries, lives: SeasonalMaternity) -> TimeSeries:
        return series._replace(cohorts=cohort_curves(lives, self._variant.populations[-1].states))

    def _with_distribution(self, series: TimeSeries) -> TimeSeries:
        assert self._vitals.growth_rate is not None
        if (self._vitals.growth_rate - self._rate) * self._interval > _ROUGH:
            raise NumericalError("births decline faster than the old die")
        stable, error = stable_phases(self._lineage, self._trial.period, self._precision.noise)
        self._errors["stable_distribution"] = error
        if error > _ROUGH:
            self.notes.append(f"About {error:.1g} of the stable distribution may be in the wrong bins.")
        return series._replace(phases=self._trial.period * np.arange(PHASES) / PHASES, stable=stable)

    def _exact_generations(self, lives: SeasonalMaternity) -> None:
        def numbers(lives: SeasonalMaternity) -> list[float]:
            rate, none = lives.root(), -lives.discount
            R0 = dominant(lives.matrix(none)).value
            return [R0, rate, lives.mean_age(none), lives.mean_age(rate - lives.discount)]

        rougher = {"rtol": 10 * self._precision.rtol, "step": 1.3 * self._trial.settings["step"]}
        trial = self._trial._replace(settings=self._trial.settings | rougher)
        fine, rough = (
            numbers(lives),
            numbers(SeasonalMaternity(self._sterile, trial, min(self._rate, 0))),
        )
        self._keep_generations(fine, np.abs(np.subtract(fine, rough)).tolist())

    def _keep_generations(self, values: list[float], errors: list[float]) -> None:
        self._found |= {"R0": values[0], "generation_times": generation_times(*values)}
        self._errors |= zip(("R0", "growth_rate", "cohort_mean_age", "stable_mean_age"), errors, strict=True)
        if (worst := max(errors[k] / values[k] for k in (0, 2, 3))) > _ROUGH:
            self.notes.append(f"R0 and the generation times are good to about {worst:.1g} of themselves.")

    def _simulated_generations(self) -> None:
        """By the secant method in log s, on which r depends smoothly and rises."""
        noise = self._precision.noise / self._interval
        stable, stable_error = self._by_births(0.0)
        if not stable > 10 * stable_error or not stable * self._interval > _ROUGH:
            raise NumericalError(
                "the growth rate is that at which the old die, as births are none or fall faster"
            )
        place, rate, error, gain = 0.0, self._rate, self._errors["growth_rate"], stable
        for _ in range(30):
            if abs(move := -rate / gain) < self._precision.step / 10:
                break
            last, place = rate, place + float(np.clip(move, -10, 10))
            rate, error = _limit(self._runs(self._trial, place), max(noise, 1e-4 * abs(last)))
            gain = (rate - last) / float(np.clip(move, -10, 10))
            if not gain > 0:
                raise NumericalError("no factor on the births brings the growth rate to 0")
        else:
            raise NumericalError("no factor on the births brings the growth rate to 0")
        if place:
            place -= rate / gain
            rate, error = _limit(self._runs(self._trial, place), noise)
        cohort, cohort_error = self._by_births(place) if place else (stable, stable_error)
        R0 = math.exp(rate / cohort - place)
        errors = [
            R0 * error / cohort,
            self._errors["growth_rate"],
            cohort_error / cohort**2,
            stable_error / stable**2,
        ]
        self._keep_generations([R0, self._rate, 1 / cohort, 1 / stable], errors)

    def _by_births(self, place: float) -> tuple[float, float]:
        """dr / d log s at log s = `place`, and its error."""

        def rates(change: float) -> Iterator[float]:
            return self._runs(self._trial, place + change)

        return slope(rates, rates(0), self._precision.step, self._precision.noise / self._interval)

    def _runs(self, trial: Trial, log_factor: float = 0.0) -> Iterator[float]:
        """Ever better estimates of the growth rate, from the stable state of the unchanged lineage."""
        joint = bound(trial.host, self._joint, trial.own, births=math.exp(log_factor))
        lineage = Lineages(joint, trial.start, [self._members], **trial.settings)
        return (
            float(rates[-1]) for rates in islice(lineage.estimates(self._periods * trial.period), DOUBLINGS)
        )

    def _rates(self, trial: Trial) -> Iterator[float]:
        if self._lives is None:
            return self._runs(trial)
        trial = trial.settled(self._precision.rtol) if trial.follows else trial
        return iter([SeasonalMaternity(self._sterile, trial, self._rate).root()])

    def _changed_rates(self, parameter: int, step: float) -> Iterator[float]:
        return self._rates(self._trial.changed(parameter, step))

    def _sensitivities(self) -> None:
        host, acting = self._trial.host, self._trial.acting(self._variant)
        found, errors = (
            dict.fromkeys(host.definition.parameters, 0.0),
            dict.fromkeys(host.definition.parameters, 0.0),
        )
        missing: dict[str, list[str]] = {}
        unchanged = None
        for i, name in ((i, host.definition.parameters[i]) for i in sorted(acting)):
            found[name] = errors[name] = math.nan
            try:
                unchanged = unchanged or tee(self._rates(self._trial), 1)[0]
                rates, unchanged = unchanged, None  # a run that fails cannot be taken up again
                found[name], errors[name] = self._sensitivity(i, rates)
                unchanged = rates
            except OutOfTime:
                missing.setdefault("its budget of work is spent", []).append(name)
            except Unshared:
                missing.setdefault(
                    "a change puts its seasons or events out of step with the rest", []
                ).append(name)
            except (InputError, NumericalError) as error:
                missing.setdefault(str(error).removesuffix("."), []).append(name)
        for cause, names in missing.items():
            self.notes.append(f"The sensitivity to {listed(names)} is unknown: {cause}.")
        self._errors["sensitivities"] = errors
        self._found["sensitivities"] = found
        age = self._found.get("generation_times", {}).get("stable_mean_age", self._interval)
        # On a cycle a resident's growth rate is 0 only to the accuracy of the cycle.
        if (
            not is_stationary(self._rate / (1 if self._trial.follows else 1e3), age)
            and abs(self._rate) > 10 * self._errors["growth_rate"]
        ):
            values = host.model.parameters
            self._found["elasticities"] = {
                name: x * values[name] / self._rate + 0.0 for name, x in found.items()
            }

    def _sensitivity(self, parameter: int, unchanged: Iterator[float]) -> tuple[float, float]:
        """A second and shorter step is tried where the first leaves few digits, as beside a threshold."""
        value, noise = float(self._trial.own[parameter]), self._precision.noise / self._interval
        step, best = self._precision.step * (abs(value) or 0.1), (math.nan, math.inf)
        for size in (step, step / 30):
            found = slope(partial(self._changed_rates, parameter), copy(unchanged), size, noise, not value)
            if abs(found[0]) < (rounding := 1e-13 * (abs(self._rate) + 1 / self._interval) / size):
                found = 0.0, max(found[1], rounding)
            best = found if found[1] < best[1] else best
            if best[1] <= max(_ROUGH * abs(best[0]), 3 * noise / step):
                return best
        if not best[1] < _NO_DIGIT / 10 * abs(best[0]):
            raise NumericalError("the growth rate jumps or bends at its value")
        return best


def _limit(rates: Iterator[float], tolerance: float) -> tuple[float, float]:
    """The first estimate that differs by no more than that from the one before, or else the last, and the change."""
    rate, change = next(rates), math.inf
    for new in rates:
        rate, change = new, abs(new - rate)
        if not change > tolerance:
            break
    return rate, change
