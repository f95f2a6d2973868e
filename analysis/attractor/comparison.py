"""The checks on a verdict: against the equilibrium and its spectrum, and against a finer simulation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.model import Model, Problem
from ..crosscheck.growth import CrossCheck, cross_check
from ..equilibrium.choice import choose
from ..equilibrium.point import Point
from ..equilibrium.search import from_values
from ..equilibrium.spectrum import Spectrum
from ..equilibrium.steady import Steady, obstacle
from ..orbit.noise import error_control
from ..shared.wording import listed
from .approach import invaders, usual_spectrum
from .attractor import Attractor
from .search import settle
from .series import Series

_MOVING = {"cycle": "cycle", "quasiperiodic": "oscillation", "chaos": "chaos"}
_SAME = 0.02  # the relative error that the coarser method may leave in a value or a period


class Comparison(NamedTuple):
    point: Point | None
    spectrum: Spectrum | None
    check: CrossCheck | None
    agrees: bool | None
    notes: list[str]


def compare(model: Model, attractor: Attractor) -> Comparison:
    """Find the equilibrium that belongs to a run, and see whether its spectrum fits what the run did."""
    if (reason := obstacle(Problem(model))) is not None:
        return Comparison(
            None, None, None, None, [f"The model has no spectrum to compare with: {reason.split('. ')[0]}."]
        )
    if attractor.point is None and attractor.kind == "equilibrium":
        words = "Newton's method did not find the state at which the run rests, so it has no spectrum."
        return Comparison(None, None, None, None, [words])
    try:
        point = attractor.point or _belonging(model, attractor)
        found = usual_spectrum(point)
    except (InputError, NumericalError) as error:
        words = (
            f"No equilibrium was found to compare the run with: {str(error).removeprefix(f'{model.name}: ')}"
        )
        return Comparison(None, None, None, None, [words])
    check = cross_check(point, found)
    contradiction, notes = _explain(attractor, point, found)
    return Comparison(point, found, check, False if contradiction else check.agrees, notes)


def _belonging(model: Model, attractor: Attractor) -> Point:
    """The equilibrium nearest to a run's means. One that lies within a cycle spares the search for others."""
    guess = _guess(attractor)
    if guess and attractor.kind == "cycle" and (point := from_values(Steady(Problem(model)), guess)):
        low, high, values = attractor.min, attractor.max, point.named()
        if not point.absent and all(low[name] <= values[name] <= high[name] for name in guess):
            return point
    return choose(model, guess)[0]


def _guess(attractor: Attractor) -> dict[str, float] | None:
    if attractor.kind == "unbounded":
        return None
    means = {name: x for name, x in attractor.mean.items() if np.isfinite(x)}
    # A value that swings about 0 is no species.
    centred = [name for name, x in means.items() if abs(x) < 0.01 * -attractor.tail.values[name].min()]
    peaks = {name: np.abs(attractor.series.values[name]).max() for name in means}
    faded = [name for name, x in means.items() if abs(x) < 1e-12 * peaks[name]]
    return means | dict.fromkeys([*attractor.extinct, *centred, *faded], 0.0)


def _explain(attractor: Attractor, point: Point, found: Spectrum) -> tuple[bool, list[str]]:
    """Whether run and spectrum contradict each other, and words on whatever only seems to."""
    if attractor.kind in _MOVING and found.stable:
        return False, [
            f"A stable equilibrium beside the {_MOVING[attractor.kind]} is no contradiction. The model has both "
            "attractors, and the initial state decides between them."
        ]
    if attractor.kind == "unbounded" and found.stable:
        return False, ["The stable equilibrium holds only runs that start near enough to it."]
    if attractor.kind not in ("equilibrium", "extinction") or attractor.point is None:
        return False, []
    if (name := _misplaced(attractor, point)) is not None:
        return True, [f"The run rests at another value of {name} than the equilibrium has."]
    if found.stable is not False:
        return False, []
    able = invaders(point)
    if crashed := [name for name in able if attractor.series.values.get(name, np.zeros(0)).any()]:
        return False, [
            f"The run lost the last of {listed(crashed)} in a crash, although a few would now increase. A start "
            "that brings on no such crash may end otherwise."
        ]
    if able:
        return False, [
            f"The run stays at this unstable equilibrium because it lacks {listed(able)}. That is no "
            f"contradiction: start it with some, as with --initial, to see the invasion."
        ]
    return True, [
        "The run returns to this equilibrium after a perturbation, though its spectrum says that it cannot."
    ]


def _misplaced(attractor: Attractor, point: Point) -> str | None:
    """A value that stands still in the run, and elsewhere than at the equilibrium."""
    for name, value in point.named().items():
        own = attractor.tail.values[name]
        if value and np.ptp(own) < 1e-4 * abs(value) and abs(own[-1] - value) > _SAME * abs(value):
            return name
    return None


def confirm(model: Model, attractor: Attractor, budget: float) -> tuple[Attractor, str]:
    """Go on at a finer resolution. A verdict that differs there stands only if a third resolution repeats it."""
    control, first = error_control(Problem(model), attractor.method), attractor
    seen = [f"{_described(first)} at first"]
    for _ in range(2):
        rtol, step = control.refined(attractor.settings)
        setting = control.resolution.format(rtol=rtol, step=step)
        if first.orbit is not None and not control.lumps_births:
            return first, f"The cycle was converged, and its stability found, at {setting}."
        # Only the sign of a Lyapunov exponent is wanted here, which three standard errors settle.
        finer = settle(
            model, attractor.state, budget=budget, method=first.method, rtol=rtol, step=step, precision=1 / 3
        )
        if finer.kind == "undecided" and attractor is first:
            return first, f"The verdict could not be confirmed at {setting} within the budget."
        if finer.kind == attractor.kind and abs((finer.period or 1) / (attractor.period or 1) - 1) < _SAME:
            other = f"The first resolution gave another verdict, {_described(first)}. "
            return attractor, f"{other * (attractor is not first)}The verdict holds at {setting} too."
        seen.append(f"{_described(finer)} at {setting}")
        attractor = replace(finer, series=Series.join([attractor.series, finer.series]))
        if finer.kind == "undecided":
            break
    reason = f"The verdict changes with the resolution: {listed(seen)}."
    return replace(attractor, kind="undecided", reason=reason, period=None, orbit=None, point=None), ""


def _described(attractor: Attractor) -> str:
    return attractor.kind if attractor.period is None else f"a cycle of period {attractor.period:.4g}"
