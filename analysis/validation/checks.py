"""One prediction beside one observation, and the experiments that make such pairs at an equilibrium."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.model import Model
from ...numerics.work import nominal_time
from ...simulate.defaults.scales import scales
from ...simulate.simulation import BlowUp, Simulation
from ...simulate.state import State
from ..attractor import Attractor, settle
from ..continuation.spectra import Residents, resident_spectrum, stability_at
from ..crosscheck.growth import cross_check
from ..equilibrium.point import Point
from ..equilibrium.reduced import traces
from ..shared.perturbation import perturbed
from ..shared.result import number

Values = Mapping[str, float]

_DISTURBANCE = 3e-3  # relative
_FAR = 0.3  # the relative distance at which a run has left an equilibrium
_SECONDS = 4.0  # nominal, for one simulation
_NOTHING: Values = {}
_NAN = complex(math.nan, math.nan)


class CheckResult(NamedTuple):
    kind: str
    parameters: Values
    predicted: str
    observed: str
    agrees: bool | None
    low: Values = _NOTHING  # the range in which the simulation ended
    high: Values = _NOTHING
    rates: tuple[complex, complex, complex] = (_NAN, _NAN, _NAN)  # predicted, measured, and the tolerance
    branch: int = 0
    row: int = 0


Experiment = Callable[[], list[CheckResult]]


def gap(found: Values, claimed: Values, floors: Values) -> tuple[float, str]:
    """The largest relative difference, and whose it is. Below its floor a variable is as good as 0."""
    gaps = [
        (abs(found[name] - x) / (max(abs(found[name]), abs(x), floors.get(name, 0)) or 1), name)
        for name, x in claimed.items()
        if math.isfinite(found[name] - x)
    ]
    return max(gaps, default=(0.0, ""))


def outcome(model: Model, start: State) -> Attractor | None:
    try:
        return settle(model, start, budget=_SECONDS, precision=0.5)
    except (InputError, NumericalError):  # the check is then undecided, and reports a failed run
        return None


def described(attractor: Attractor | None) -> str:
    if attractor is None:
        return "a failed run"
    if attractor.kind == "cycle":
        return f"a cycle of period {number(attractor.period, 4)}"
    words = {
        "equilibrium": "another equilibrium",
        "unbounded": "unbounded growth",
        "undecided": "an unsettled run",
    }
    return words.get(attractor.kind, attractor.kind.replace("quasiperiodic", "a torus"))


def ranges_of(attractor: Attractor | None) -> tuple[Values, Values]:
    return ({}, {}) if attractor is None or attractor.kind == "unbounded" else (attractor.min, attractor.max)


def rate_check(point: Point, predicted: complex) -> CheckResult:
    """The growth rate and frequency of a perturbation. Where no eigenvalue was found, only a bound is predicted."""
    found = resident_spectrum(point)
    # Unless it is what leads, the trace of an absent population would only hide the residents' response.
    rightmost = stability_at(point, found).rightmost
    theirs = not math.isnan(rightmost.real) and rightmost not in found.eigenvalues
    start = point if theirs else Residents(point)
    if math.isnan(predicted.real):
        result, words = cross_check(start, found), f"below {number(found.line, 3)}"
    else:
        result, words = cross_check(start, predicted), number(predicted, 4)
    observed = result.note
    if result.measured is not None and result.tolerance is not None:
        doubt = "unclear" if result.agrees is None else f"to {number(result.tolerance.real, 1)}"
        observed = f"{number(result.measured, 4)} ({doubt})"
    rates = (predicted, result.measured or _NAN, result.tolerance or _NAN)
    return CheckResult("rate", point.problem.model.parameters, words, observed, result.agrees, rates=rates)


def fate_check(point: Point, stable: bool, rate: complex) -> CheckResult:
    """Whether a perturbed run comes back. `rate` only sets how long the run must be watched."""
    model, predicted = point.problem.model, "returns" if stable else "leaves"
    try:
        returns, state = _returns(point, rate, _DISTURBANCE)
        if stable and returns is False:  # its basin may be small
            returns, state = _returns(point, rate, _DISTURBANCE / 30)
    except BlowUp:
        return CheckResult("fate", model.parameters, predicted, "leaves for unbounded growth", not stable)
    except (InputError, NumericalError) as error:
        return CheckResult("fate", model.parameters, predicted, f"the run fails: {error}", None)
    if returns is None:
        return CheckResult("fate", model.parameters, predicted, "too slow to tell", None)
    if returns:
        return CheckResult(
            "fate", model.parameters, predicted, "returns", stable, point.named(), point.named()
        )
    reached = outcome(model, state)
    words = f"leaves for {described(reached)}"
    return CheckResult("fate", model.parameters, predicted, words, not stable, *ranges_of(reached))


def _returns(point: Point, rate: complex, size: float) -> tuple[bool | None, State]:
    """Whether a perturbation, with a trace of each absent species, dies out. And the last state."""
    added = traces(point, point.arrivals)
    unknowns = point.unknowns + size * added
    # No sum of the trace is exactly 0, where a rate such as catch / adults has no value.
    empty = [i for species in point.arrivals for i in species.core if not unknowns[i]]
    unknowns[empty] = 1e-30 * np.abs(added).max()
    start = Point(point.steady, unknowns, point.values).state()
    model, deadline = point.problem.model, nominal_time() + _SECONDS
    run = Simulation(model, perturbed(point.problem, start, size), rtol=size * 1e-4)
    levels = np.abs(point.inputs) + np.abs(added[: len(point.inputs)]) * (point.inputs == 0)
    lifetime = scales(model).lifetime
    window = max(2 * lifetime, min(2 * math.pi / rate.imag if rate.imag > 0 else 0, 200 * lifetime))
    # Quick modes die out first, and could pass for a return while a slow one is still small.
    patience = 10 / rate.real if rate.real > 0 else 0.0
    distances: list[float] = []
    while len(distances) < 3 or nominal_time() < deadline:
        inputs = run.sample(run.t + window * np.linspace(0.02, 1, 50)).inputs
        distances.append(float((np.abs(inputs - point.inputs) / np.where(levels, levels, np.inf)).max()))
        # A run may come back from far away, as when an invader starves after its outbreak.
        if distances[-1] > _FAR:
            return False, run.state()
        if len(distances) > 2 and min(distances[-2:]) > 5 * min(distances[0], 10 * size):
            return False, run.state()
        if len(distances) > 2 and run.t > patience and distances[-1] <= 0.03 * min(max(distances), 3 * size):
            return True, run.state()
    return None, run.state()
