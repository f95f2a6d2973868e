"""`structpop equilibrium`"""

from typing import Annotated

from typer import Option

from ..options import Initial, Json, ModelName, Output, Plot, Set, assignments, open_model
from ..output import check_writable, deliver


def command(
    name: ModelName,
    guess: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE",
            help="Find the equilibrium nearest to this; 0 keeps a species absent. Repeatable. "
            "Default: the one that a run reaches or circles.",
        ),
    ] = None,
    count: Annotated[int, Option(metavar="N", help="About how many eigenvalues to look for.")] = 6,
    right_of: Annotated[
        float | None,
        Option(metavar="X", help="List every eigenvalue with a real part above X, which is negative."),
    ] = None,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find an equilibrium, and tell from its eigenvalues whether it is stable."""
    model, values = open_model(name, parameters, initial), assignments(guess, "--guess")
    check_writable(output, plot)
    from ...analysis.equilibrium import equilibrium

    result = equilibrium(model, guess=values, count=count, right_of=right_of)
    deliver(result, output=output, plot=plot, as_json=as_json)
