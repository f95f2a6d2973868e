"""The checks of our own diagram or chart. All that is predicted is read from its Dataset."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby

import numpy as np
import xarray as xr

from ...base.errors import InputError, NumericalError
from ...model.model import Model, Problem
from ...simulate.simulation import Simulation
from ..continuation.report import special_points
from ..equilibrium.point import Point
from ..equilibrium.search import from_values
from ..equilibrium.steady import Steady
from ..orbit import near_hopf
from ..shared.perturbation import perturbed
from ..shared.records import Record, column, records
from ..shared.result import number
from .checks import (
    CheckResult,
    Experiment,
    Values,
    described,
    fate_check,
    gap,
    outcome,
    ranges_of,
    rate_check,
)

_SWING = 0.1  # the relative amplitude at which a Hopf point's small cycle is tried
_PERIODS = 8  # periods at each orbit on the way along a branch of cycles


class Predictions:
    def __init__(self, model: Model, dataset: xr.Dataset) -> None:
        self._model, self._dataset = model, dataset
        self._names: list[str] = dataset["parameter"].values.tolist()
        self._variables: list[str] = dataset["variable"].values.tolist()
        self._name, self._points = self._names[0], special_points(dataset)
        self._ends = float(dataset["parameter_low"][0]), float(dataset["parameter_high"][0])

    def experiments(self) -> Iterator[tuple[int, Experiment]]:
        """Each with the number of its branch or region."""
        if len(self._names) == 2:
            regions = records(self._dataset, "region")
            for sample in (own for own in records(self._dataset, "sample") if not math.isnan(own["stable"])):
                sample["parameters"] = regions[sample["region"] - 1]["parameters"]
                yield sample["region"], partial(self._equilibrium, sample)
            return
        steps = self._steps()
        for branch, stretch in stretches_of(steps):
            yield branch, partial(self._equilibrium, middle_of(stretch))
        for point in self._points:
            if point["kind"] == "hopf" and point["changes_stability"] and point["direction"]:
                yield point["branch"], partial(self._small_cycle, point)
            elif point["kind"] == "fold":
                yield point["branch"], partial(self._hysteresis, point, steps)
        orbits = records(self._dataset, "orbit")
        for branch, stretch in stretches_of(orbits):
            if stretch[0]["stable"]:
                own = [orbit for orbit in orbits if orbit["branch"] == branch]
                last = next(i for i, orbit in enumerate(own) if orbit is middle_of(stretch))
                yield branch, partial(self._cycle, self._leading_to(own[: last + 1], orbits))

    def _leading_to(self, way: list[Record], orbits: list[Record]) -> list[Record]:
        """The orbits from a Hopf point on, if the way starts at a period doubling."""
        for point in (own for own in self._points if own["kind"] == "period-doubling"):
            if point["parameters"] == way[0]["parameters"] and point["branch"] < way[0]["branch"]:
                parent = [orbit for orbit in orbits if orbit["branch"] == point["branch"]]
                end = next(i for i, orbit in enumerate(parent) if orbit["parameters"] == point["parameters"])
                return self._leading_to(parent[:end], orbits) + way
        return way

    def _steps(self) -> list[Record]:
        columns = {name: self._dataset[column(name)].values for name in [self._name, *self._variables]}
        own = {key: self._dataset[key].values for key in ("stable", "growth_rate", "frequency")}
        return [
            {key: float(values[i]) for key, values in own.items()}
            | {"branch": int(branch), "parameters": {self._name: float(columns[self._name][i])}}
            | {"values": {name: float(columns[name][i]) for name in self._variables}}
            for i, branch in enumerate(self._dataset["step_branch"].values)
        ]

    def _value(self, record: Record) -> float:
        return float(record["parameters"][self._name])

    def _point(self, parameters: Values, values: Values) -> Point | None:
        known = {name: x for name, x in values.items() if math.isfinite(x)}
        return from_values(Steady(Problem(self._model.set(parameters))), known)

    def _required(self, parameters: Values, values: Values) -> Point:
        if (point := self._point(parameters, values)) is None:
            raise NumericalError("the equilibrium from which it starts was not found")
        return point

    def _room(self, point: Record, side: float) -> float:
        """The distance to the next bifurcation or the edge of the range, on one side."""
        others = [*(self._value(other) for other in self._points if other is not point), *self._ends]
        return min((d for value in others if (d := side * (value - self._value(point))) > 0), default=0.0)

    def _equilibrium(self, record: Record) -> list[CheckResult]:
        point = self._point(record["parameters"], record["values"])
        if point is None or gap(point.named(), record["values"], _floors(record["values"]))[0] > 1e-5:
            return [
                CheckResult(
                    "equilibrium", record["parameters"], "an equilibrium", "none has these values", False
                )
            ]
        rate = complex(record["growth_rate"], record["frequency"])
        return [fate_check(point, bool(record["stable"]), rate), rate_check(point, rate)]

    def _small_cycle(self, hopf: Record) -> list[CheckResult]:
        """On its unstable side a supercritical point has a small cycle, and a subcritical one none."""
        gentle, small = hopf["direction"] == "supercritical", hopf["cycle"]
        side, values = small["side"] * (1 if gentle else -1), hopf["values"]
        at_hopf = self._required(hopf["parameters"], values)
        sizes = values | dict(zip(at_hopf.steady.definition.inputs, at_hopf.sizes.tolist(), strict=False))
        swings = {
            name: small["amplitude"][name] / abs(sizes[name]) for name in values if abs(sizes[name]) > 0
        }
        name = max(swings, key=lambda name: np.nan_to_num(swings[name]))
        # A variable that rests at 0 has no size of its own, and too near the point no run would settle.
        room = self._room(hopf, side)
        distance = min(max((_SWING / swings[name]) ** 2, 0 if values[name] else room / 300), room / 3)
        parameters = {self._name: self._value(hopf) + side * distance}
        point = self._required(parameters, values)
        start = near_hopf(point, hopf["frequency"], 0.7 * swings[name] * math.sqrt(distance))
        reached = outcome(point.problem.model, start)
        amplitude = small["amplitude"][name] * math.sqrt(distance)
        period = small["period"] + small["period_slope"] * side * distance
        predicted = _cycle_words(name, amplitude, period) if gentle else "no small cycle"
        observed, agrees = described(reached), None
        if reached is not None and reached.kind == "cycle" and reached.period:
            found = (reached.max[name] - reached.min[name]) / 2
            observed = _cycle_words(name, found, reached.period)
            close = (
                abs(found / amplitude - 1) < 0.1 + 2 * small["error"]
                and abs(reached.period / period - 1) < 0.01
            )
            agrees = close if gentle else found > 1.5 * amplitude
        elif reached is not None and reached.kind != "undecided":
            agrees = not gentle
        return [CheckResult("small cycle", parameters, predicted, observed, agrees, *ranges_of(reached))]

    def _cycle(self, orbits: list[Record]) -> list[CheckResult]:
        """Lead a run from the Hopf point along the branch, and see whether it settles on the last orbit."""
        target, first = orbits[-1], orbits[0]
        point = self._required(first["parameters"], first["mean"])
        state = near_hopf(point, 2 * math.pi / first["period"], _SWING)
        try:
            for orbit in orbits[1:]:
                run = Simulation(self._model.set(orbit["parameters"]), state, rtol=1e-5)
                run.advance(run.t + _PERIODS * orbit["period"])
                state = run.state()
        except (InputError, NumericalError) as error:
            return [
                CheckResult(
                    "cycle", target["parameters"], "a stable cycle", f"the run to it fails: {error}", None
                )
            ]
        reached = outcome(self._model.set(target["parameters"]), state)
        widths = {name: target["max"][name] - target["min"][name] for name in self._variables}
        name = max(widths, key=lambda name: np.nan_to_num(widths[name] / (abs(target["max"][name]) + 1e-300)))
        observed, agrees = described(reached), None
        if reached is not None and reached.kind != "undecided":
            agrees = False
            if reached.kind == "cycle" and reached.period:
                width = reached.max[name] - reached.min[name]
                observed = _cycle_words(name, width / 2, reached.period)
                agrees = (
                    abs(reached.period / target["period"] - 1) < 2e-3 and abs(width / widths[name] - 1) < 0.02
                )
        # Past an unstable stretch the run may have fallen onto some other attractor.
        if not agrees and any(orbit["stable"] == 0 for orbit in orbits):
            agrees = None
        predicted = _cycle_words(name, widths[name] / 2, target["period"])
        return [CheckResult("cycle", target["parameters"], predicted, observed, agrees, *ranges_of(reached))]

    def _hysteresis(self, fold: Record, every: list[Record]) -> list[CheckResult]:
        """Take a stable equilibrium past its fold, and then take the parameter back."""
        value = self._value(fold)
        steps = [step for step in every if step["branch"] == fold["branch"]]
        index = int(np.argmin([abs(self._value(step) - value) for step in steps]))
        near = [step for step in steps[max(0, index - 4) : index + 5] if step["stable"] == 1]
        if not any(step["stable"] == 1 for step in steps[max(0, index - 1) : index + 2]):
            return []
        side = math.copysign(1, self._value(near[0]) - value)
        inner = min(near, key=lambda step: abs(abs(self._value(step) - value) - self._room(fold, side) / 3))
        beyond = {
            self._name: value - side * min(0.05 * (abs(value) or math.inf), self._room(fold, -side) / 2)
        }
        point = self._required(inner["parameters"], inner["values"])
        there = outcome(self._model.set(beyond), perturbed(point.problem, point.state(), 1e-3))
        if there is None or there.kind == "undecided":
            return [CheckResult("hysteresis", beyond, "jumps past the fold", described(there), None)]
        jumped = (
            there.kind != "equilibrium" or gap(there.mean, fold["values"], _floors(fold["values"]))[0] > 0.02
        )
        words = f"jumps to {described(there)}" if jumped else "stays"
        checks = [CheckResult("hysteresis", beyond, "jumps past the fold", words, jumped, *ranges_of(there))]
        if jumped and there.kind != "unbounded" and self._stable_count(every, self._value(inner)) > 1:
            back = outcome(point.problem.model, there.state)
            apart = None
            if back is not None and back.kind != "undecided":
                apart = gap(back.mean, inner["values"], _floors(inner["values"]))[0] > 1e-3
            words = "comes back" if apart is False else f"stays at {described(back)}"
            checks.append(
                CheckResult(
                    "hysteresis", inner["parameters"], "does not come back", words, apart, *ranges_of(back)
                )
            )
        return checks

    def _stable_count(self, steps: list[Record], value: float) -> int:
        spans = [[self._value(step) for step in own] for _, own in stretches_of(steps) if own[0]["stable"]]
        return sum(min(span) <= value <= max(span) for span in spans)


def stretches_of(rows: list[Record]) -> Iterator[tuple[int, list[Record]]]:
    """The runs of one stability on one branch. At a bifurcation it is undecided, which ends a run."""
    for (branch, flag), run in groupby(rows, key=lambda row: (row["branch"], str(row["stable"]))):
        if flag != "nan":
            yield branch, list(run)


def middle_of(stretch: list[Record]) -> Record:
    values = np.array([next(iter(record["parameters"].values())) for record in stretch])
    values = np.log(values) if (values > 0).all() else values
    return stretch[int(np.argmin(np.abs(values - (values.min() + values.max()) / 2)))]


def _floors(values: Values) -> Values:
    return dict.fromkeys(values, 1e-12 * float(np.nanmax(np.abs(list(values.values())))))


def _cycle_words(name: str, amplitude: float, period: float) -> str:
    return f"{name} ± {number(amplitude, 3)}, period {number(period, 5)}"
