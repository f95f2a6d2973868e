"""When two routes to one answer count as disagreeing, for stress.py."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

import structpop
from structpop.analysis.continuation.report import Findings

_LOCATED = 1e-6  # of the parameter's size; the manual promises about 1e-8
_MARGIN = 1e-3  # of the shared range, at whose ends a point may fall on either side


class Disagreement(Exception):
    pass


class Undecided(Exception):
    """A command said honestly that it cannot tell."""


def require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise Disagreement(otherwise)


def largest_gap(run: xr.Dataset, other: xr.Dataset | Mapping[str, float]) -> tuple[float, str]:
    """The greatest difference in a variable, as a share of its greatest size, and whose it is."""
    gaps = []
    for name in (str(name) for name, variable in run.data_vars.items() if variable.dims == ("t",)):
        pair = np.array(np.broadcast_arrays(run[name].values, np.asarray(other[name])))
        if (finite := np.isfinite(pair).all(axis=0)).any():
            pair = pair[:, finite]
            gaps.append((float(np.ptp(pair, axis=0).max() / (np.abs(pair).max() or 1)), name))
    return max(gaps)


def _range(diagram: xr.Dataset) -> tuple[str, float, float]:
    return diagram["parameter"].item(), diagram["parameter_low"].item(), diagram["parameter_high"].item()


def compare_diagrams(first: xr.Dataset, second: xr.Dataset) -> None:
    """Where the ranges overlap, both must have the same points, and the same equilibria between those."""
    (name, *ends), (_, *other_ends) = _range(first), _range(second)
    low, high = max(ends[0], other_ends[0]), min(ends[1], other_ends[1])
    summaries = [Findings(diagram).summary() for diagram in (first, second)]
    points = [[(p["kind"], p["parameters"][name]) for p in summary["points"]] for summary in summaries]
    margin = _MARGIN * (high - low)
    # Without a whole spectrum a diagram says that it may lack Hopf points.
    doubts = [note for summary in summaries for note in summary["notes"] if note.startswith("Branch")]
    for own, others in (points, points[::-1]):
        for kind, x in own:
            if low + margin < x < high - margin and not (doubts and kind == "hopf"):
                twins = [
                    sum(k == kind and abs(y - x) < _LOCATED * max(abs(x), margin) for k, y in side)
                    for side in (own, others)
                ]
                require(
                    twins[0] == twins[1],
                    f"the {kind} point at {name} = {x:.9g}: {points[0]} against {points[1]}",
                )
    cuts = sorted({low, high, *(x for own in points for _, x in own if low < x < high)})
    for x in ((a + b) / 2 for a, b in pairwise(cuts) if b - a > 10 * margin):
        found = [_equilibria(summary, name, x) for summary in summaries]
        words = f"the equilibria at {name} = {x:.9g}: {found[0]} against {found[1]}"
        require([species for species, _ in found[0]] == [species for species, _ in found[1]], words)
        if all(stable != "unknown" for own in found for _, stable in own):
            require(found[0] == found[1], words)
    if doubts:
        raise Undecided(doubts[0])


def _equilibria(summary: Mapping[str, Any], name: str, x: float) -> list[tuple[str, str]]:
    """The species and the stability of each branch where it passes that value."""
    found = []
    for branch in summary["branches"]:
        for (a, before), (b, after) in pairwise(
            zip(branch["parameters"][name], branch["stable"], strict=True)
        ):
            if (a < x) != (b < x):
                flags = {before, after} - {None}
                word = "unknown" if len(flags) != 1 else "stable" if flags.pop() else "unstable"
                found.append((branch["species"], word))
    return sorted(found)


def compare_invasions(model: structpop.Model, diagram: xr.Dataset) -> None:
    """R0 is 1 where a population starts to invade, and it starts somewhere if R0 passes 1."""
    name, low, high = _range(diagram)
    invaders = set()
    for point in Findings(diagram).summary()["points"]:
        invader, _, side = (point["note"] or "").partition(" can invade ")
        if side and f"{invader}_births" in point["values"]:
            invaders.add(invader)
            there = model.set(point["parameters"])
            felt = {key: point["values"][key] for key in structpop.demography(there).environment}
            r0 = structpop.demography(there, at=felt).populations[invader].R0
            require(
                r0 is None or abs(r0 - 1) < _LOCATED,
                f"{invader} invades at {point['parameters']}, where R0 = {r0}",
            )
    # Just inside the range: a model may change its kind on the edge, as where a catch or an influx is 0.
    inner = low + _MARGIN * (high - low), high - _MARGIN * (high - low)
    first, last = (structpop.demography(model.set({name: x})).populations for x in inner)
    for population in first.keys() - invaders:
        before, after = first[population].R0, last[population].R0
        if before is not None and after is not None and (diagram[population] == 0).any():
            require(
                (before < 1) == (after < 1),
                f"R0 of {population} goes from {before} to {after} with no invasion",
            )
