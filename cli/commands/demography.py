"""`structpop demography`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ...base.errors import InputError
from ...scenarios import names
from ..options import Initial, Json, Output, Plot, Set, assignments, named_texts, open_model
from ..output import check_writable, deliver

if TYPE_CHECKING:
    from ...analysis.demography.result import Demography


def _column(content: str) -> Any:
    return Option(metavar="COLUMN", help=f"Table: the column with {content}.")


def command(
    name: Annotated[
        str, Argument(metavar="MODEL|TABLE", help="A scenario's name, a model file, or a life table.")
    ],
    at: Annotated[
        list[str] | None,
        Option(
            metavar="PLACE",
            help="The environment: empty (the default), equilibrium, attractor, or NAME=VALUE to hold a "
            "variable, a sum or the time t (repeatable).",
        ),
    ] = None,
    guess: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Use the equilibrium near these values; 0 keeps a species absent."),
    ] = None,
    where: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="Table: read only these rows. Repeatable.")
    ] = None,
    age: Annotated[str | None, _column("the ages")] = None,
    survivorship: Annotated[str | None, _column("survivorship (lx)")] = None,
    death_probability: Annotated[str | None, _column("the chance to die (qx)")] = None,
    survival_probability: Annotated[str | None, _column("the chance to survive (px)")] = None,
    hazard: Annotated[str | None, _column("the death rate")] = None,
    deaths: Annotated[str | None, _column("numbers of deaths")] = None,
    exposure: Annotated[str | None, _column("the numbers at risk")] = None,
    time_lived: Annotated[str | None, _column("the time lived by those who die (ax)")] = None,
    fecundity: Annotated[str | None, _column("offspring born at the listed age (mx)")] = None,
    birth_rate: Annotated[str | None, _column("offspring per unit of time")] = None,
    births: Annotated[str | None, _column("numbers of births")] = None,
    ages: Annotated[
        str | None, Option(metavar="WHERE", help="Table: whether an age is the start or middle of its class.")
    ] = None,
    width: Annotated[float | None, Option(metavar="X", help="Table: the width of every class.")] = None,
    daughters: Annotated[
        float | None, Option(metavar="X", help="Table: the share of births that count.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="Table: the sheet of a workbook.")] = None,
    decimal: Annotated[
        str | None, Option(metavar="MARK", help="Table: the decimal mark, '.' or ','.")
    ] = None,
    encoding: Annotated[
        str | None, Option(metavar="NAME", help="Table: the encoding, such as cp1252.")
    ] = None,
    parameters: Set = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Give R0, the growth rate and its sensitivities, for a model or a life table."""
    given = dict(locals())
    from ...analysis.demography.public import TABLE_OPTIONS, of_life_table

    reading = {key: given[key] for key in TABLE_OPTIONS if given[key] is not None}
    check_writable(output, plot)
    if _is_table(name):
        if at or guess or parameters or initial:
            raise InputError(
                f"{name}: a life table has no parameters and no environment. Leave out those flags."
            )
        rows = named_texts(where, "--where", "COLUMN=VALUE", "Year=1922")
        result = of_life_table(name, reading | {"where": rows}, _flag)
    else:
        result = _of_model(name, at or [], guess, parameters, initial, list(reading))
    deliver(result, output=output, plot=plot, as_json=as_json)


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def _is_table(name: str) -> bool:
    suffix = Path(name).suffix.lower()
    return name not in names() and suffix != ".toml" and bool(suffix or Path(name).is_file())


def _of_model(
    name: str, at: list[str], guess: list[str] | None, parameters: Set, initial: Initial, reading: list[str]
) -> "Demography":
    from ...analysis.demography import demography
    from ...analysis.equilibrium import equilibrium

    model = open_model(name, parameters, initial)
    if reading:
        raise InputError(
            f"{name}: {_flag(reading[0])} is for a life table, and this is a model. Leave it out."
        )
    if guess:
        if at not in ([], ["equilibrium"]):
            raise InputError("--guess chooses an equilibrium as the environment. Leave out --at.")
        return demography(model, at=equilibrium(model, guess=assignments(guess, "--guess")))
    if len(at) == 1 and "=" not in at[0]:
        return demography(model, at=at[0])
    return demography(model, at=assignments(at, "--at"))
