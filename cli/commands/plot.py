"""`structpop plot`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ..options import Json
from ..output import check_writable, print_json, show


def command(
    file: Annotated[Path, Argument(metavar="FILE", help="A netCDF file saved by any command.")],
    output: Annotated[
        Path | None,
        Option(
            "-o",
            "--output",
            "--plot",
            metavar="FIGURE",
            help="Where to draw: .png, .pdf or .svg. Default: beside FILE, as .png.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Draw a saved run or analysis."""
    from ...plots.drawing import plot
    from ...simulate.io.files import open_result

    result = open_result(file)
    figure = output or file.with_suffix(".png")
    check_writable(plot=figure)
    plot(result, figure)
    if as_json:
        print_json({"kind": result.attrs["kind"], "figure": str(figure)})
    else:
        show(f"Drew {figure}")
