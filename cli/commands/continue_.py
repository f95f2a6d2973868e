"""`structpop continue`"""

from pathlib import Path
from typing import Annotated

from typer import Option

from ...base.errors import InputError
from ..options import Initial, Json, ModelName, Output, Plot, Set, named_texts, open_model, ranges
from ..output import check_writable, deliver


def command(
    name: ModelName,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="Once for a bifurcation diagram, twice for a stability chart."),
    ] = None,
    validate: Annotated[bool, Option("--validate", help="Check every stretch against a simulation.")] = False,
    maximise: Annotated[
        str | None,
        Option(metavar="NAME", help="Find where a variable, or its mean over a cycle, is greatest."),
    ] = None,
    stability: Annotated[
        bool, Option(help="Compute eigenvalues. Without them there are no Hopf points or cycles.")
    ] = True,
    cycles: Annotated[bool, Option(help="Follow the cycles of Hopf points and period doublings.")] = True,
    budget: Annotated[
        float,
        Option(metavar="SECONDS", help="The nominal seconds for branches of cycles. 0: only their start."),
    ] = 30.0,
    against: Annotated[
        Path | None,
        Option(metavar="TABLE", help="Validate a branch computed elsewhere: CSV, or PSPManalysis's .out."),
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=COLUMN",
            help="The header or number of the column of a parameter, a variable or 'stable'. Repeatable.",
        ),
    ] = None,
    tolerance: Annotated[
        float, Option(metavar="X", help="The relative distance from an equilibrium that a row may have.")
    ] = 1e-3,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Follow equilibria and cycles as parameters vary, and locate their bifurcations."""
    model, varied = open_model(name, parameters, initial), ranges(vary, "--vary")
    columns = named_texts(column, "--column", "NAME=COLUMN", "food=2")
    if len(varied) > 2 or not (varied or against):
        raise InputError("give --vary NAME=LOW:HIGH once or twice, as in --vary K=0.1:1.")
    if maximise is not None and not varied:
        raise InputError("--maximise needs a parameter to vary. Give --vary NAME=LOW:HIGH.")
    if columns and against is None:
        raise InputError("--column describes a table. Give that with --against TABLE.")
    if validate and not stability and against is None:
        raise InputError("--validate checks the predicted stability. Leave out --no-stability.")
    check_writable(output, plot)
    from ...analysis import validation
    from ...analysis.continuation import continuation

    if against is not None:  # a fault in the table is reported now, and not after the diagram
        validation.read_claims(model, against, columns)
    if varied:
        result = continuation(
            model, varied, stability=stability, cycles=cycles, budget=budget, maximise=maximise
        )
    if validate or against is not None:
        result = validation.validate(
            result if varied else model, against, columns=columns, tolerance=tolerance
        )
    deliver(result, output=output, plot=plot, as_json=as_json)
