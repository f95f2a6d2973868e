"""`structpop sweep`"""

import warnings
from typing import Annotated

from typer import Exit, Option

from ...base.progress import announce
from ..app import INTERRUPTED
from ..options import Initial, Json, ModelName, Output, Plot, Set, open_model, ranges
from ..output import check_writable, deliver


def command(
    name: ModelName,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH:COUNT", help="A parameter and its evenly spaced values. Repeatable."),
    ] = None,
    until: Annotated[
        float | None, Option(metavar="T", help="The length of each run. Default: until it has settled.")
    ] = None,
    workers: Annotated[
        int | None, Option(metavar="N", help="Processes on this machine. Default: one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use the Dask cluster of this scheduler instead.")
    ] = None,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find the attractor at each point of a grid. With -o, the same command resumes a sweep."""
    from ...analysis.sweep import sweep

    check_writable(output, plot)
    model, grid = open_model(name, parameters, initial), ranges(vary, "--vary", counted=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the sweep was interrupted", RuntimeWarning)  # said below
        result = sweep(model, grid, until=until, workers=workers, scheduler=scheduler, output=output)
    deliver(result, plot=plot, as_json=as_json)
    if output is not None and output.exists():
        announce(f"Saved {output}")
    if result.attrs["pending"]:
        resumable = output is not None and output.suffix.lower() != ".csv"
        remedy = "Run the same command to go on." if resumable else "With -o FILE.nc a sweep can go on later."
        announce(f"Interrupted. {remedy}")
        raise Exit(INTERRUPTED)
