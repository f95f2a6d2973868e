"""`structpop run`"""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from ...base.errors import InputError, NumericalError
from ...base.progress import announce
from ...scenarios import load
from ..app import INTERRUPTED
from ..options import Initial, Json, Method, Output, Plot, Rtol, Set, Step, adjust, open_model
from ..output import check_writable, deliver

if TYPE_CHECKING:
    import xarray as xr

    from ...model.model import Model


def command(
    name: Annotated[
        str | None,
        Argument(metavar="MODEL", help="A scenario or a model file. Optional with --resume."),
    ] = None,
    until: Annotated[
        float | None, Option(metavar="T", help="The last time. Default: some tens of lifetimes.")
    ] = None,
    save_every: Annotated[
        float | None, Option(metavar="DT", help="The interval between saved times.")
    ] = None,
    method: Method = None,
    rtol: Rtol = None,
    step: Step = None,
    bins: Annotated[
        int | None, Option(metavar="N", help="The most bins for a density. Default: 100; 0: none.")
    ] = None,
    start: Annotated[
        Path | None,
        Option(metavar="FILE", help="Begin at t = 0 from a saved equilibrium or the end of a saved run."),
    ] = None,
    resume: Annotated[
        Path | None, Option(metavar="FILE", help="Carry on a saved run, with its parameters and settings.")
    ] = None,
    estimate_error: Annotated[
        bool, Option("--estimate-error", help="Run again more finely, and report the global error.")
    ] = False,
    checkpoint_every: Annotated[
        float, Option(metavar="SECONDS", help="The wall time between saves to -o during the run.")
    ] = 60.0,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Simulate a model through time."""
    if name is None and resume is None:
        raise InputError("there is nothing to run. Give a MODEL; 'structpop list' shows the ready ones.")
    from ...analysis.report.public import RunReport
    from ...simulate.driver import simulate
    from ...simulate.io.files import is_csv, open_result
    from ...simulate.request import Request

    check_writable(output, plot)
    earlier = None if resume is None else open_result(resume)
    model = (
        open_model(str(name), parameters, initial)
        if earlier is None
        else _resumed(earlier, name, parameters, initial)
    )
    with warnings.catch_warnings():
        # These two are said below.
        warnings.filterwarnings("ignore", ".*(grows without bound|was interrupted)", RuntimeWarning)
        request = Request(until, save_every, method, rtol, step, bins)
        result = simulate(model, request, start, earlier, estimate_error, output, checkpoint_every)
    deliver(RunReport(result), plot=plot, as_json=as_json)
    if output is not None:
        announce(f"Saved {output}")
    if result.attrs["status"] == "unbounded":
        raise NumericalError(result.attrs["reason"])
    if result.attrs["status"] == "interrupted":
        resumable = output is not None and not is_csv(output)
        remedy = (
            f"Go on with --resume {output}" if resumable else "A run saved with -o FILE.nc can be resumed."
        )
        announce(f"Interrupted at t = {result.variables['t'].values[-1]:g}. {remedy}")
        raise Exit(INTERRUPTED)


def _resumed(earlier: "xr.Dataset", name: str | None, parameters: Set, initial: Initial) -> "Model":
    """The run's own model, with --set on top. A MODEL is only checked against it."""
    from ...simulate.io.stamp import model_of
    from ...simulate.request import same_formulas

    stored = model_of(earlier)
    model = adjust(stored, parameters, initial)
    if model.initial != stored.initial:
        raise InputError("a resumed run goes on from its last state. Leave out --initial, or use --start.")
    if name is None:
        return model
    if not same_formulas(named := load(name), stored):
        return named  # which `run` refuses, with the reason
    if kept := [f"{key} = {x:g}" for key, x in model.parameters.items() if x != named.parameters[key]]:
        announce(f"Resuming with {', '.join(kept)}.")
    return model
