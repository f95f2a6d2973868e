"""`validate`"""

from collections.abc import Mapping, Sequence
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from ...base.errors import InputError, NumericalError
from ...base.progress import report
from ...model.model import Model, Problem
from ...simulate.io.files import as_dataset
from ...simulate.io.stamp import model_of, origin_of, stamp
from ..continuation.dataset import frame, rate_units
from ..continuation.manifold import Range, Window
from ..shared.records import Variables, counts, named, numbers, placed, texts
from . import forced_cycles
from .checks import CheckResult
from .claims import extent, read_claims
from .rows import ClaimedBranch, RowVerdict
from .stretches import Predictions


def validate(
    subject: Model | xr.Dataset | str | PathLike[str],
    table: Any = None,
    *,
    columns: Mapping[str, str | int] | None = None,
    tolerance: float = 1e-3,
) -> xr.Dataset:
    """Check a diagram or a chart against simulation, or check a table of equilibria computed elsewhere.

    Parameters
    ----------
    subject
        What `continuation` returned or saved. With a table, a model will do.
    table
        The path of a CSV or of PSPManalysis's .out file, a data frame, or a dictionary of arrays.
    columns
        The column, by header or number from 1, of each parameter and variable, and of "stable". Columns whose
        headers are those names need no entry.
    tolerance
        The relative distance from an equilibrium that a row may have.

    Returns
    -------
    xarray.Dataset
        The diagram with its checks, counted in the attributes `checked` and `disagreements`.

    Raises
    ------
    InputError
        If the subject predicts no stability, or the table or an argument is at fault.

    Examples
    --------
    >>> checked = structpop.validate(structpop.load("forest"), {"mu": [0.2], "trees": [5.0]})
    >>> checked.attrs["disagreements"]
    1
    """
    if not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise InputError(f"tolerance cannot be {tolerance!r:.40}. Give a number between 0 and 1.")
    diagram = None if isinstance(subject, Model) else _diagram(subject)
    model = subject if isinstance(subject, Model) else model_of(as_dataset(subject))
    with np.errstate(all="ignore"):
        if table is not None:
            return _of_table(model, diagram, table, columns, tolerance)
        if diagram is None:
            raise InputError(
                f"{model.name}: give a table to check, or what continuation returned for the model."
            )
        return _of_diagram(model, diagram)


def _diagram(subject: xr.Dataset | str | PathLike[str]) -> xr.Dataset:
    """Without any earlier checks."""
    dataset = as_dataset(subject)
    if (
        dataset.attrs.get("kind") not in ("continuation", "chart", "validation")
        or "step_branch" not in dataset
    ):
        raise InputError(f"{origin_of(dataset)}: this holds no branches. Give what continuation returned.")
    return dataset.drop_dims(["check", "row"], errors="ignore")


def _of_diagram(model: Model, diagram: xr.Dataset) -> xr.Dataset:
    if "region" not in diagram and not any(
        diagram[key].count() for key in ("stable", "orbit_stable") if key in diagram
    ):
        raise InputError(
            f"{origin_of(diagram)}: no stability is predicted. Compute the branches with stability."
        )
    is_seasonal, checks = "strobe_branch" in diagram or "sample_strobe" in diagram, []
    experiments = list(
        forced_cycles.experiments(model, diagram)
        if is_seasonal
        else Predictions(model, diagram).experiments()
    )
    for done, (branch, experiment) in enumerate(experiments):
        report("Simulating", done / len(experiments))
        try:
            found = experiment()
        except (InputError, NumericalError) as error:
            found = [CheckResult("run", {}, "", f"it fails: {error}", None)]
        checks += [check._replace(branch=branch) for check in found]
    report("Simulating", 1)
    return _with_checks(diagram, model, checks, {})


def _of_table(
    model: Model,
    diagram: xr.Dataset | None,
    table: Any,
    columns: Mapping[str, str | int] | None,
    tolerance: float,
) -> xr.Dataset:
    claims = read_claims(model, table, columns)
    ranges = [Range(name, *extent(claims, name)) for name in claims[0].parameters]
    moving = [own for own in ranges if own.low < own.high] or ranges[:1]
    if diagram is None:
        diagram = frame(Window(model, moving), {}, [])
    elif (names := diagram["parameter"].values.tolist()) != [own.name for own in moving if own.name in names]:
        raise InputError(
            f"{model.name}: the table does not vary {' and '.join(names)}, as the branches do. Map that "
            "column, or check the table alone."
        )
    rows = ClaimedBranch(model, claims, moving[0].name, tolerance)
    checks = rows.check()
    return _with_checks(diagram, model, checks, _row_variables(diagram, rows.verdicts))


def _row_variables(diagram: xr.Dataset, verdicts: Sequence[RowVerdict]) -> Variables:
    names, claims = diagram["parameter"].values.tolist(), [verdict.claim for verdict in verdicts]
    return {
        "row_number": counts("row", [claim.row for claim in claims], "row of the table"),
        "row_parameters": placed("row", [[c.parameters[name] for name in names] for c in claims], len(names)),
        "row_values": named(
            "row", [c.values for c in claims], diagram["variable"].values.tolist(), "claimed value"
        ),
        "row_claimed": numbers(
            "row", [claim.stable for claim in claims], "1 if claimed stable, 0 if unstable"
        ),
        "row_equilibrium": numbers(
            "row", [own.point is not None for own in verdicts], "1 if it is an equilibrium"
        ),
        "row_stable": numbers(
            "row", [own.stability.stable for own in verdicts], "1 if stable, 0 if unstable"
        ),
    }


def _with_checks(
    diagram: xr.Dataset, model: Model, checks: Sequence[CheckResult], more: Variables
) -> xr.Dataset:
    names, variables = (diagram[key].values.tolist() for key in ("parameter", "variable"))
    places = [[check.parameters.get(name, np.nan) for name in names] for check in checks]
    added = more | {
        "check_kind": texts("check", [check.kind for check in checks], "what is checked"),
        "check_branch": counts("check", [check.branch for check in checks], "branch or region, or 0"),
        "check_row": counts("check", [check.row for check in checks], "row of the table, or 0"),
        "check_parameters": placed("check", places, len(names)),
        "check_predicted": texts("check", [check.predicted for check in checks], "prediction or claim"),
        "check_observed": texts("check", [check.observed for check in checks], "observation"),
        "check_agrees": numbers("check", [check.agrees for check in checks], "1 if they agree, 0 if not"),
        "check_min": named(
            "check", [check.low for check in checks], variables, "least value of the settled run"
        ),
        "check_max": named(
            "check", [check.high for check in checks], variables, "greatest value of the settled run"
        ),
    }
    units = rate_units(Problem(model).definition)
    for index, which in enumerate(("predicted", "measured", "tolerated")):
        rates = [check.rates[index] for check in checks]
        added[f"check_{which}_rate"] = numbers(
            "check", [z.real for z in rates], f"{which} growth rate", units
        )
        added[f"check_{which}_frequency"] = numbers(
            "check", [z.imag for z in rates], f"{which} frequency", units
        )
    result = diagram.assign(added)
    result.attrs = diagram.attrs | {
        "checked": sum(check.agrees is not None for check in checks),
        "disagreements": sum(check.agrees is False for check in checks),
    }
    return stamp(result, "validation", model)
