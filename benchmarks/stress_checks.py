"""What stress.py does with a case: each command, held against a second route to its answer."""

import json
import math
import re
import tempfile
import traceback
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np
from stress_cases import Case, number
from stress_routes import Disagreement, Undecided, compare_diagrams, compare_invasions, largest_gap, require

import structpop
from structpop.analysis.continuation.report import Findings
from structpop.analysis.equilibrium.steady import obstacle
from structpop.analysis.shared.result import Result, plain
from structpop.model.model import Problem
from structpop.simulate.defaults.scales import scales

CLEAN, UNDECIDED, FAILED = "clean", "undecided", "FAILED"

# The warnings that the manual promises. Any other has leaked.
_PROMISED = re.compile("the resident|grows without bound|becomes infinite|laid out with all 'feels' at 0")
_BUDGET = 2.0  # CPU seconds, for the commands that take a budget


class Outcome(NamedTuple):
    verdict: str
    detail: str = ""


class Trial:
    """One check of one case. `say` hears each command before it is run, as it would be typed."""

    def __init__(self, case: Case, check: str, say: Callable[[str], None] = lambda command: None) -> None:
        self.case, self.model, self.check, self.say = case, case.model, check, say
        self.random = Random(f"{case.seed} {check}")

    def outcome(self) -> Outcome:
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                CHECKS[self.check].function(self)
                outcome = Outcome(CLEAN)
            except Undecided as reason:
                outcome = Outcome(UNDECIDED, str(reason))
            except Disagreement as reason:
                return Outcome(FAILED, f"two routes disagree: {reason}")
            except (structpop.InputError, structpop.NumericalError) as error:
                return Outcome(FAILED, f"it stops: {error}")
            except Exception:
                return Outcome(FAILED, traceback.format_exc())
        for warning in heard:
            if not _PROMISED.search(str(warning.message)):
                return Outcome(
                    FAILED, f"a warning leaks from {warning.filename}:{warning.lineno}: {warning.message}"
                )
        return outcome

    def call(self, function: Callable[..., Any], *arguments: Any, at: Any = None, **options: Any) -> Any:
        """A public function of the model, with the parameters `at` changed."""
        words = [f"model.set({at})" if at else "model", *map(repr, arguments)]
        words += [
            f"{key}={value!r:.200}" if np.isscalar(value) else f"{key}=..." for key, value in options.items()
        ]
        self.say(f"{function.__name__}({', '.join(words)})")
        return function(self.model.set(at or {}), *arguments, **options)

    def deliver(self, result: Any) -> None:
        """As the command would: the report and the JSON, and now and then the file and the figure."""
        if isinstance(result, Result):
            str(result)
            json.dumps(plain(result.summary()), allow_nan=False)
        # A figure costs more than most commands.
        if self.random.random() > (0.08 if isinstance(result, Result) else 0.02):
            return
        self.say("save and plot")
        with tempfile.TemporaryDirectory() as folder:
            structpop.save(result, Path(folder, "result.nc"))
            structpop.plot(Path(folder, "result.nc"), Path(folder, "result.svg"))

    def span(self, name: str) -> tuple[float, float]:
        """A range of a parameter that takes in at least a fifth of its domain."""
        low, high = self.case.domains[name]
        while True:
            ends = sorted(
                self.random.choice([end, *[number(self.random, low, high)] * 3]) for end in (low, high)
            )
            if ends[1] - ends[0] > (high - low) / 5:
                return ends[0], ends[1]

    def ranges(self, count: int) -> dict[str, tuple[float, float]]:
        return {name: self.span(name) for name in self.random.sample(sorted(self.case.domains), count)}

    def run(self, **options: Any) -> Any:
        run = self.call(structpop.run, **options)
        if run.attrs["status"] == "unbounded":
            require(not self.case.bounded, f"a bounded model is called unbounded: {run.attrs['reason']}")
            raise Undecided("the run is unbounded")
        return run


def steppers(trial: Trial) -> None:
    """The default stepper against the EBT, whose error is measured by shortening its step."""
    own = scales(trial.model)
    # An end that is not round keeps the saved times off the jumps, where either side would be right.
    until = min(own.lifetime * trial.random.uniform(2, 6), own.time_scale * trial.random.uniform(20, 40))
    times = {"until": until, "save_every": until / 23}
    first = trial.run(**times, rtol=trial.random.choice([1e-5, 1e-6, 1e-6, 1e-8]))
    trial.deliver(first)
    if first.attrs["method"] == "ebt":
        return
    step = own.time_scale / 8
    coarse = trial.run(**times, method="ebt", step=step, bins=0)
    for _ in range(3):
        fine = trial.run(**times, method="ebt", step=(step := step / 3), bins=0)
        (gap, name), error = largest_gap(first, fine), largest_gap(coarse, fine)[0]
        # At second order the finer run errs by an eighth of `error`, and at first order by half.
        if gap < min(error + 3e-4, 0.01):
            return
        coarse = fine
    require(
        gap < 3 * error + 1e-3, f"the steppers differ by {gap:.2g} in {name}, and the EBT errs by {error:.2g}"
    )
    raise Undecided(f"the EBT still errs by {error:.2g}")


def resumption(trial: Trial) -> None:
    """A run that is broken off and resumed against an unbroken one."""
    until = scales(trial.model).lifetime * trial.random.uniform(1, 3)
    half = trial.run(until=until / 2, save_every=until / 20)
    whole = trial.run(until=until, save_every=until / 20, estimate_error=True)
    gap, name = largest_gap(trial.run(until=until, resume=half), whole)
    require(gap < 10 * whole.attrs["error"] + 1e-4, f"a resumed run differs by {gap:.2g} in {name}")


def equilibrium(trial: Trial) -> None:
    """A run that starts at the equilibrium must stay there."""
    found = trial.call(structpop.equilibrium)
    trial.deliver(found)
    growth = max([0, *found.eigenvalues.real])
    until = min(scales(trial.model).lifetime, 1 / (growth + 1e-300))
    # Starved individuals may level off within 1e-8 of the size at which they mature, and the run must see that.
    run = trial.run(start=found, until=until, save_every=until / 7, bins=0, rtol=1e-9)
    gap, name = largest_gap(run, found.values)
    require(
        gap < (1e-2 if run.attrs["method"] == "ebt" else 1e-4), f"{name} leaves its equilibrium by {gap:.2g}"
    )
    if found.stable is None:
        raise Undecided(" ".join(found.summary()["notes"]))


def analysis(trial: Trial) -> None:
    """The spectrum against the perturbed run."""
    found = trial.call(structpop.analyse, budget=_BUDGET)
    trial.deliver(found)
    require(found.agrees is not False, f"the spectrum and the run: {found.cross_check}")
    require(
        found.attractor != "unbounded" or not trial.case.bounded, f"it is called unbounded: {found.reason}"
    )
    if found.attractor == "undecided":
        raise Undecided(found.reason)


def diagram(trial: Trial, vary: dict[str, tuple[float, float]], at: Any = None, **options: Any) -> Any:
    found = trial.call(structpop.continuation, vary, at=at, **options)
    trial.deliver(Findings(found))
    return found


def overlap(trial: Trial) -> None:
    """Two ranges of one diagram. The second often has a bifurcation at its middle, its end or the model's value."""
    ((name, (low, high)),) = trial.ranges(1).items()
    first = diagram(trial, {name: (low, high)}, cycles=False)
    compare_invasions(trial.model, first)
    points = [x for x in first["point_parameters"].values[:, 0].tolist() if low < x < high]
    if points and trial.random.random() < 0.7:
        centre = float(f"{trial.random.choice(points):.{trial.random.choice([8, 10, 17])}g}")
    else:
        centre = trial.random.uniform(low, high)
    least, most = trial.case.domains[name]
    reach = trial.random.uniform(0.2, 1) * min(centre - least, most - centre)
    ends = trial.random.choice([(centre - reach, centre + reach)] * 2 + [(centre, most), (least, centre)])
    at = trial.random.choice([None, {name: centre}])
    compare_diagrams(first, diagram(trial, {name: ends}, at, cycles=False))
    if centre in points:
        trial.deliver(trial.call(structpop.equilibrium, at={name: centre}))


def validation(trial: Trial) -> None:
    """A diagram with its cycles against simulation."""
    found = diagram(trial, trial.ranges(1), budget=_BUDGET / 2)
    trial.say("validate")
    trial.deliver(findings := Findings(structpop.validate(found)))
    checks = findings.summary()["validation"]
    require(not checks["disagreements"], f"the diagram and the runs: {checks['disagreements']}")
    if not checks["checked"]:
        raise Undecided("no run could tell")


def chart(trial: Trial) -> None:
    """The verdict on a region against the equilibrium that a run reaches there."""
    found = diagram(trial, trial.ranges(2))
    regions = Findings(found).summary()["regions"]
    index = trial.random.randrange(len(regions))
    reached = trial.call(structpop.equilibrium, at=regions[index]["parameters"])
    own = found.isel(sample=found["sample_region"].values == index + 1)
    for values, stable in zip(own["sample_values"].values, own["sample_stable"].values, strict=True):
        if np.allclose(values, list(reached.values.values()), rtol=1e-5, atol=1e-12, equal_nan=True):
            if math.isnan(stable) or reached.stable is None:
                raise Undecided(f"the stability in region {index + 1} is unknown")
            return require(bool(stable) == reached.stable, f"the stability in region {index + 1}")
    raise Disagreement(f"region {index + 1} lacks the equilibrium {reached.values}")


def demography(trial: Trial) -> None:
    """R0 against the growth rate, and at an equilibrium against 1."""
    trial.deliver(found := trial.call(structpop.demography))
    for name, own in found.populations.items():
        if own.R0 is not None and own.growth_rate is not None and abs(own.R0 - 1) > 1e-6:
            require((own.R0 > 1) == (own.growth_rate > 0), f"{name}: R0 = {own.R0}, r = {own.growth_rate}")
    if not is_steady(trial.case) or "immigrants" in trial.case.parts:
        return
    steady = trial.call(structpop.equilibrium)
    trial.say("demography at that equilibrium")
    for name, own in structpop.demography(trial.model, at=steady).populations.items():
        if steady.values[name] > 0 and own.R0 is not None:
            require(abs(own.R0 - 1) < 1e-5, f"{name} has R0 = {own.R0} at its equilibrium")


def evolution(trial: Trial) -> None:
    """The fitness of a mutant against its growth in a run."""
    name = str(trial.case.trait)
    options = {"population": "predators"} if "predator-prey" in trial.case.parts else {}
    try:
        found = trial.call(structpop.evolve, {name: trial.span(name)}, points=4, cycles=False, **options)
    except structpop.InputError as error:
        if "no resident to invade" not in str(error):
            raise
        raise Undecided("there is no resident") from None
    trial.deliver(found)
    require(found.invasion.agrees is not False, f"fitness and the run: {found.invasion}")
    if found.invasion.agrees is None:
        raise Undecided("the run cannot tell the mutant's growth")


def sweep(trial: Trial) -> None:
    ((name, ends),) = trial.ranges(1).items()
    until = 4 * scales(trial.model).lifetime
    trial.deliver(found := trial.call(structpop.sweep, {name: (*ends, 2)}, until=until, workers=1))
    for kind, reason in zip(found["attractor"].values, found["reason"].values, strict=True):
        if kind == "failed" or (kind == "unbounded" and trial.case.bounded):
            raise structpop.NumericalError(reason)


def is_steady(case: Case) -> bool:
    return obstacle(Problem(case.model)) is None


class Check(NamedTuple):
    function: Callable[[Trial], None]
    weight: float  # how often it is drawn; the costly ones are drawn less
    applies: Callable[[Case], bool] = lambda case: True


CHECKS = {
    "steppers": Check(steppers, math.inf),
    "resume": Check(resumption, 1),
    "analyse": Check(analysis, 3),
    "demography": Check(demography, 2),
    "sweep": Check(sweep, 0.25),
    "equilibrium": Check(equilibrium, 3, is_steady),
    "overlap": Check(overlap, 3.5, is_steady),
    "validate": Check(validation, 1, is_steady),
    "chart": Check(chart, 0.5, is_steady),
    "evolve": Check(evolution, 2, lambda case: case.trait is not None and is_steady(case)),
}


def checks_of(case: Case, names: Sequence[str], count: int | None = None) -> list[str]:
    """Those of the named checks that apply. With a `count`, the steppers' and so many others drawn by weight."""
    random, fitting = Random(f"{case.seed} checks"), [name for name in names if CHECKS[name].applies(case)]
    fitting.sort(key=lambda name: random.expovariate(1) / CHECKS[name].weight)
    return fitting if count is None else fitting[: count + ("steppers" in fitting)]
