"""`continuation`"""

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import xarray as xr

from ...base.errors import InputError, suggest
from ...base.progress import report
from ...model.model import Model, Problem
from ...numerics.work import nominal_time
from .branch import SpecialPoint
from .chart import Chart
from .cycles import CycleBranch
from .dataset import chart_dataset, diagram_dataset
from .diagram import Diagram
from .hopf import first_cycles
from .manifold import Range, Window
from .normal_form import classify
from .regions import regions
from .stability import Stabilities

BUDGET = 30.0
_SEARCHES = (0.15, 0.5, 0.85)  # shares of the range at which equilibria are sought


def continuation(
    model: Model,
    vary: Mapping[str, Sequence[float]],
    *,
    stability: bool = True,
    cycles: bool = True,
    budget: float = BUDGET,
) -> xr.Dataset:
    """The bifurcation diagram in one parameter, or the stability chart in two. It needs no starting point.

    Parameters
    ----------
    model
        Its rates must not depend on time.
    vary
        The range of each parameter, as in {"K": (0.1, 1)}.
    stability
        Whether to compute eigenvalues. Without them there are no Hopf points, cycles or regions.
    cycles
        Whether to converge the cycles born at Hopf points, which also gives those their direction.
    budget
        The nominal seconds, at a fixed rate of work, that all branches of cycles may take. One that is cut
        short says so. With 0, only the directions and the small cycles are found.

    Returns
    -------
    xarray.Dataset
        The branches and their bifurcation points, which `report` puts in words.

    Raises
    ------
    InputError
        If the model or an argument is at fault.
    NumericalError
        If no equilibrium is found in the range.

    Examples
    --------
    >>> diagram = structpop.continuation(structpop.load("forest"), {"mu": (0.2, 0.5)}, stability=False)
    >>> diagram["point_kind"].values.tolist()
    ['transcritical']
    """
    window = Window(model, _ranges(model, vary))
    if not (isinstance(budget, Real) and budget >= 0):
        raise InputError(f"budget cannot be {budget!r:.40}. Give a number of seconds or 0.")
    with np.errstate(all="ignore"):
        if len(window.ranges) == 1:
            return _diagram(window, stability, budget if cycles else None)
        chart = Chart(window, stability)
        chart.explore()
        judged = regions(chart) if stability else None
        return chart_dataset(window, chart.branches, _in_order(chart.points), judged, chart.notes)


def _ranges(model: Model, vary: Mapping[str, Sequence[float]]) -> list[Range]:
    known = Problem(model).definition.parameters
    if not isinstance(vary, Mapping) or len(vary) not in (1, 2):
        example = f"{{{known[0] if known else 'K'!r}: (0.1, 1)}}"
        raise InputError(f"{model.name}: vary one parameter or two, each over a range, as in {example}.")
    ranges = []
    for name, ends in vary.items():
        if name not in known:
            raise InputError(f"{model.name}: unknown parameter {name!r}. {suggest(str(name), known)}")
        pair = list(ends) if np.iterable(ends) else []
        if len(pair) != 2 or not all(isinstance(end, Real) and math.isfinite(end) for end in pair):
            raise InputError(f"{model.name}: {name} cannot vary over {ends!r:.40}. Give two finite numbers.")
        low, high = sorted(map(float, pair))
        if high - low <= 1e-8 * max(abs(low), abs(high)):
            raise InputError(f"{model.name}: the range of {name} is empty. Give two different ends.")
        ranges.append(Range(name, low, high))
    return ranges


def _in_order(points: Sequence[SpecialPoint]) -> list[SpecialPoint]:
    return sorted(points, key=lambda special: special.parameters[0])


def _diagram(window: Window, stability: bool, budget: float | None) -> xr.Dataset:
    diagram = Diagram(window)
    diagram.explore(_SEARCHES)
    diagram.require_branches()
    for done, branch in enumerate(diagram.branches if stability else ()):
        report("Judging stability", done / len(diagram.branches))
        Stabilities(branch).assess()
    report("Judging stability", 1)
    cycles = [] if budget is None else _cycles(diagram, budget)
    points = _in_order([*diagram.points, *(point for branch in cycles for point in branch.points)])
    notes = [*diagram.notes, *(note for branch in cycles for note in branch.notes)]
    return diagram_dataset(window, diagram.branches, cycles, points, notes)


def _cycles(diagram: Diagram, budget: float) -> list[CycleBranch]:
    """Classify every Hopf point and follow its cycles. Those that bound a stable stretch come first."""
    hopfs = sorted((p for p in diagram.points if p.kind == "hopf"), key=lambda p: not p.changes_stability)
    weights, found = [3 if hopf.changes_stability else 1 for hopf in hopfs], list[CycleBranch]()
    wanted, patience = budget > 0, max(budget, BUDGET)
    for index, hopf in enumerate(hopfs):
        report("Converging cycles", index / len(hopfs))
        classify(hopf, diagram.branches[hopf.branch - 1].manifold)
        if not wanted or any(branch.joins is hopf for branch in found):
            continue
        if patience < 0 and not hopf.changes_stability:
            hopf.note += "; no time was left to follow its cycles: raise the budget"
            continue
        began = nominal_time()
        orbits = first_cycles(hopf, diagram.range.name)
        patience -= nominal_time() - began
        if not orbits:
            hopf.note += "; no small cycle could be converged"
            continue
        began, seconds = nominal_time(), budget * weights[index] / sum(weights[index:])
        branch = CycleBranch(len(diagram.branches) + len(found) + 1, hopf, diagram.range, seconds)
        branch.follow(orbits, hopfs)
        found.append(branch)
        budget -= nominal_time() - began
    report("Converging cycles", 1)
    return found
