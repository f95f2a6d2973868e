"""Diagrams and charts as Datasets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...model.definition import Definition
from ...simulate.io.stamp import attributes, describe, label_of, stamp
from ...simulate.io.units import per
from ...simulate.values import value_names
from ..shared.records import Variables, column, counts, named, numbers, placed, texts
from .branch import Branch, SpecialPoint
from .cycles.cycle_branch import CycleBranch
from .cycles.rows import CycleRow, Values
from .cycles.season_chart import PointBranch
from .manifold import Window
from .regions import CELLS, Region
from .spectra import Stability

_STABLE = "1 if stable, 0 if unstable, missing if undecided"


def rate_units(definition: Definition) -> str:
    return per("1", label_of(definition, "t").units)


def frame(window: Window, variables: Variables, notes: Sequence[str]) -> xr.Dataset:
    """A Dataset of these variables, with the ranges and the names."""
    ranges, names = window.ranges, value_names(window.definition)
    variables = variables | {
        "parameter_low": numbers("parameter", [own.low for own in ranges], "lower end of the range"),
        "parameter_high": numbers("parameter", [own.high for own in ranges], "upper end of the range"),
    }
    coordinates = {
        "variable": texts("variable", names, "variable of the model"),
        "parameter": texts("parameter", window.names, "parameter that varies"),
    }
    return xr.Dataset(variables, coordinates, {"notes": "\n".join(dict.fromkeys(notes))})


def diagram_dataset(
    window: Window,
    branches: Sequence[Branch],
    cycles: Sequence[CycleBranch],
    points: Sequence[SpecialPoint],
    notes: Sequence[str],
    runs: Sequence[tuple[float, list[Values]]] = (),
) -> xr.Dataset:
    """`runs` are the values of attractors, once a period."""
    stabilities = [stability for branch in branches for *_, stability in branch.ordered()]
    stable, *rightmost = _stabilities(window, "step", "", stabilities).items()
    unstable = numbers("step", [own.unstable for own in stabilities], "number of unstable eigenvalues")
    variables = _steps(window, branches) | dict([stable, ("unstable", unstable), *rightmost])
    variables |= _branches([*branches, *cycles]) | _points(window, points) | _small_cycles(window, points)
    rows = [(branch.number, row) for branch in cycles for row in branch.rows]
    variables |= _orbits(window, rows) | (_strobes(window, rows, runs) if window.is_forced else {})
    return stamp(frame(window, variables, notes), "continuation", window.model)


def chart_dataset(
    window: Window,
    branches: Sequence[Branch | PointBranch],
    points: Sequence[SpecialPoint],
    regions: tuple[Any, Sequence[Region]] | None,
    notes: Sequence[str],
) -> xr.Dataset:
    units = rate_units(window.definition)
    variables = _steps(window, branches) | _branches(branches) | _points(window, points)
    frequencies = np.full(len(variables["step_branch"][1]), np.nan)
    for branch in (own for own in branches if isinstance(own, Branch) and own.kind == "hopf"):
        frequencies[variables["step_branch"][1] == branch.number] = [
            node.y[-1] for _, node, _ in branch.ordered()
        ]
    variables["frequency"] = numbers("step", list(frequencies), "angular frequency on a Hopf curve", units)
    variables["branch_invader"] = texts("branch", [b.invader for b in branches], "species that invades there")
    variables["point_second_frequency"] = numbers(
        "point", [p.second_frequency for p in points], "the higher frequency of a Hopf-Hopf point", units
    )
    variables |= {} if regions is None else _regions(window, *regions)
    return stamp(frame(window, variables, notes), "chart", window.model)


def _stabilities(window: Window, dimension: str, prefix: str, found: Sequence[Stability]) -> Variables:
    rates, units = [own.rightmost for own in found], rate_units(window.definition)
    about = "part of the rightmost eigenvalue"
    return {
        f"{prefix}stable": numbers(dimension, [own.stable for own in found], _STABLE),
        f"{prefix}growth_rate": numbers(dimension, [z.real for z in rates], f"real {about}", units),
        f"{prefix}frequency": numbers(dimension, [z.imag for z in rates], f"imaginary {about}", units),
    }


def _steps(window: Window, branches: Sequence[Branch | PointBranch]) -> Variables:
    rows = [(branch.number, row) for branch in branches for row in branch.table()]
    variables = {"step_branch": counts("step", [number for number, _ in rows], "branch")}
    for name in [*window.names, *value_names(window.definition)]:
        values = np.array([row[name] for _, row in rows], dtype=np.float64)
        variables[column(name)] = ("step", values, describe(window.definition, name))
    return variables


def _branches(branches: Sequence[Branch | CycleBranch | PointBranch]) -> Variables:
    endings = [branch.endings() for branch in branches]
    return {
        "branch": counts("branch", [b.number for b in branches], "branch"),
        "branch_kind": texts("branch", [b.kind for b in branches], "what it consists of"),
        "branch_species": texts("branch", [b.species for b in branches], "species that are present"),
        "branch_start": texts("branch", [first for first, _ in endings], "why its first step is an end"),
        "branch_end": texts("branch", [last for _, last in endings], "why its last step is an end"),
    }


def _points(window: Window, points: Sequence[SpecialPoint]) -> Variables:
    definition = window.definition
    return {
        "point_kind": texts("point", [p.kind for p in points], "kind of bifurcation"),
        "point_branch": counts("point", [p.branch for p in points], "branch on which it lies"),
        "point_parameters": placed("point", [p.parameters for p in points], len(window.names)),
        "point_values": named(
            "point", [p.values for p in points], value_names(definition), "value, or a cycle's mean"
        ),
        "point_frequency": numbers(
            "point", [p.frequency for p in points], "angular frequency", rate_units(definition)
        ),
        "point_stable": numbers("point", [p.stable for p in points], f"of a maximum: {_STABLE}"),
        "point_direction": texts("point", [p.direction for p in points], "direction of the bifurcation"),
        "point_note": texts("point", [p.note for p in points], "what happens there"),
        "point_converged": counts(
            "point", [p.accuracy.converged for p in points], "1 if its search converged"
        ),
        "point_parameter_error": numbers(
            "point", [p.error for p in points], "relative error of its parameter"
        ),
    }


def _small_cycles(window: Window, points: Sequence[SpecialPoint]) -> Variables:
    names, small = value_names(window.definition), [p.small_cycle for p in points]
    amplitudes = [dict(zip(names, own.amplitude, strict=True)) if own else {} for own in small]
    slopes = [own and own.period_slope for own in small]
    errors = [p.error if p.point is None else p.small_cycle and p.small_cycle.error for p in points]
    return {
        "point_changes_stability": counts(
            "point", [p.changes_stability for p in points], "1 for a Hopf point that ends a stable stretch"
        ),
        "point_side": numbers(
            "point", [own and own.side for own in small], "1 if cycles exist above, -1 if below"
        ),
        "point_amplitude": named(
            "point", amplitudes, names, "half the small cycle's range, per root of the distance"
        ),
        "point_period_slope": numbers(
            "point", slopes, "derivative of the small cycle's period by the parameter"
        ),
        "point_error": numbers(
            "point", errors, "relative error of a Hopf point's small cycle, or of a point on a cycle"
        ),
    }


def _orbits(window: Window, rows: Sequence[tuple[int, CycleRow]]) -> Variables:
    definition, cycles = window.definition, [cycle for _, cycle in rows]
    names, multipliers = value_names(definition), np.array([cycle.multiplier for cycle in cycles])
    return {
        "orbit_branch": counts("orbit", [number for number, _ in rows], "branch"),
        "orbit_parameters": placed("orbit", [cycle.value for cycle in cycles], 1),
        "orbit_period": numbers(
            "orbit", [c.period for c in cycles], "period", label_of(definition, "t").units
        ),
        "orbit_stable": numbers("orbit", [cycle.stable for cycle in cycles], _STABLE),
        "orbit_multiplier_real": numbers(
            "orbit", list(multipliers.real), "real part of the largest multiplier"
        ),
        "orbit_multiplier_imag": numbers("orbit", list(np.abs(multipliers.imag)), "its imaginary part"),
        "orbit_min": named("orbit", [cycle.min for cycle in cycles], names, "least value in a period"),
        "orbit_max": named("orbit", [cycle.max for cycle in cycles], names, "greatest value in a period"),
        "orbit_mean": named("orbit", [cycle.mean for cycle in cycles], names, "mean over a period"),
    }


def _strobes(
    window: Window, rows: Sequence[tuple[int, CycleRow]], runs: Sequence[tuple[float, list[Values]]]
) -> Variables:
    series = [*((number, row.value, row.strobes) for number, row in rows), *((0, *run) for run in runs)]
    entries = [(number, value, *own) for number, value, strobes in series for own in enumerate(strobes)]
    branches, places, turns, values = zip(*entries, strict=True) if entries else [()] * 4
    return {
        "strobe_branch": counts("strobe", branches, "branch of the cycle, or 0 for a simulated attractor"),
        "strobe_parameters": placed("strobe", places, 1),
        "strobe_turn": counts("strobe", turns, "periods of the forcing since the first value"),
        "strobe_values": named(
            "strobe", values, value_names(window.definition), "value at a multiple of the forcing's period"
        ),
    }


def _regions(window: Window, cells: Any, regions: Sequence[Region]) -> Variables:
    definition, names = window.definition, value_names(window.definition)
    samples, axes = [own for region in regions for own in region.samples], ("region_first", "region_second")
    holders = [k for k, region in enumerate(regions, 1) for _ in region.samples]
    variables: Variables = {
        axis: (axis, own.at((np.arange(CELLS) + 0.5) / CELLS), describe(definition, own.name))
        for axis, own in zip(axes, window.ranges, strict=True)
    }
    variables |= {
        "region_map": (
            axes,
            cells.astype(np.int32),
            attributes("region, or 0 where it is too thin to judge"),
        ),
        "region": counts("region", range(1, len(regions) + 1), "region between the curves"),
        "region_parameters": placed("region", [region.centre for region in regions], 2),
        "region_verdict": texts(
            "region", [region.verdict for region in regions], "which of its samples are stable"
        ),
        "sample_region": counts("sample", holders, "region at whose centre this equilibrium or cycle lies"),
        "sample_values": named("sample", [own.values for own in samples], names, "value, or a cycle's mean"),
    }
    if window.is_forced:
        variables["sample_period"] = numbers("sample", [own.period for own in samples], "period")
        variables["sample_strobe"] = named(
            "sample", [own.strobe for own in samples], names, "value at a multiple of the forcing's period"
        )
    return variables | _stabilities(window, "sample", "sample_", [own.stability for own in samples])
