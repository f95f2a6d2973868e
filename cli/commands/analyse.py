"""`structpop analyse`"""

from typing import Annotated

from typer import Argument, Option

from ...base.errors import InputError
from ..options import Initial, Json, Method, Output, Plot, Rtol, Set, Step, adjust, open_model
from ..output import check_writable, deliver


def command(
    name: Annotated[
        str, Argument(metavar="MODEL", help="A scenario's name, a model file's path, or a saved run, RUN.nc.")
    ],
    until: Annotated[
        float | None, Option(metavar="T", help="Classify the run at this time. Default: once it has settled.")
    ] = None,
    budget: Annotated[
        float,
        Option(metavar="SECONDS", help="The nominal seconds after which an unsettled run is undecided."),
    ] = 60.0,
    method: Method = None,
    rtol: Rtol = None,
    step: Step = None,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find what a model settles on, and check the simulation against the spectrum."""
    earlier = None
    if name.lower().endswith(".nc"):
        from ...simulate.io.files import open_result
        from ...simulate.io.stamp import model_of

        if initial:
            raise InputError(
                f"{name}: a run goes on from its last state. Leave out --initial, or give the model."
            )
        earlier = open_result(name)
        model = adjust(model_of(earlier), parameters, None)
    else:
        model = open_model(name, parameters, initial)
    check_writable(output, plot)
    from ...analysis.analyse.analyse import analyse

    result = analyse(model, until=until, start=earlier, budget=budget, method=method, rtol=rtol, step=step)
    deliver(result, output=output, plot=plot, as_json=as_json)
