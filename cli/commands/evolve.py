"""`structpop evolve`"""

import warnings
from typing import Annotated

from typer import Option

from ...base.errors import InputError, suggest
from ..options import Initial, Json, ModelName, Output, Plot, Set, assignments, open_model, ranges
from ..output import check_writable, deliver


def command(
    name: ModelName,
    trait: Annotated[
        list[str] | None,
        Option(metavar="NAME=LOW:HIGH", help="A parameter that evolves, and its range. Repeatable."),
    ] = None,
    population: Annotated[
        str | None, Option(metavar="NAME", help="Whose trait it is, if several populations' rates use it.")
    ] = None,
    mutant: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="The mutant to put into a simulation.")
    ] = None,
    variance: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="The variance of a trait's mutations. Default: its range squared."),
    ] = None,
    cycles: Annotated[
        bool,
        Option(
            help="Where the equilibrium is unstable, take fitness along a run and not at the equilibrium."
        ),
    ] = True,
    points: Annotated[int, Option(metavar="N", help="The residents examined across one trait's range.")] = 25,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find where selection takes a trait: invasion fitness and singular strategies."""
    check_writable(output, plot)
    model, traits = open_model(name, parameters, initial), ranges(trait, "--trait")
    variances = assignments(variance, "--variance")
    for unknown in variances.keys() - traits.keys():
        raise InputError(f"--variance: {unknown!r} is no trait. {suggest(unknown, traits)}")
    from ...analysis.evolution import evolve

    with warnings.catch_warnings():
        if not as_json:  # the report holds them
            warnings.filterwarnings("ignore", category=RuntimeWarning, module=__name__)
        result = evolve(
            model,
            traits,
            population=population,
            mutant=assignments(mutant, "--mutant") or None,
            covariance=[variances.get(key, (high - low) ** 2) for key, (low, high) in traits.items()],
            cycles=cycles,
            points=points,
        )
    deliver(result, output=output, plot=plot, as_json=as_json)
