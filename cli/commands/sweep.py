"""`structpop sweep`"""

import warnings
from collections import Counter
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

from ...model.progress import announce
from ..app import INTERRUPTED
from ..options import Initial, Json, ModelName, Output, Plot, Set, open_model, ranges
from ..output import check_writable, deliver, table

if TYPE_CHECKING:
    import xarray as xr
    from rich.console import RenderableType

_MOST_ROWS = 30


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
    points = _points(result)
    summary = {
        **{key: result.attrs[key] for key in ("done", "failed", "pending")},
        "attractors": Counter(point["attractor"] for point in points),
        "points": points,
    }
    deliver(result, summary, _report(result, points), plot=plot, as_json=as_json)
    if output is not None and output.exists():
        announce(f"Saved {output}")
    if result.attrs["pending"]:
        resumable = output is not None and output.suffix.lower() != ".csv"
        remedy = "Run the same command to go on." if resumable else "With -o FILE.nc a sweep can go on later."
        announce(f"Interrupted. {remedy}")
        raise Exit(INTERRUPTED)


def _points(result: "xr.Dataset") -> list[dict[str, Any]]:
    from itertools import product

    from ...analysis.sweep.grid import by_role

    columns = {role: by_role(result, role) for role in ("attractor", "period", "reason")}
    names = columns["attractor"].dims
    places = product(*(result[name].values.tolist() for name in names))
    rows = zip(places, *(column.values.ravel().tolist() for column in columns.values()), strict=True)
    return [
        {"parameters": dict(zip(names, place, strict=True)), **dict(zip(columns, found, strict=True))}
        for place, *found in rows
    ]


def _report(result: "xr.Dataset", points: list[dict[str, Any]]) -> "list[RenderableType]":
    parts: list[RenderableType] = [result.attrs["title"], ""]
    if len(points) <= _MOST_ROWS:
        rows = [
            [*p["parameters"].values(), p["attractor"], p["period"] if p["period"] > 0 else ""]
            for p in points
        ]
        parts += [table([*points[0]["parameters"], "Attractor", "Period"], rows), ""]
    else:
        parts += [table(["Attractor", "Points"], Counter(p["attractor"] for p in points).most_common()), ""]
    troubled = [point for point in points if point["attractor"] in ("failed", "undecided")]
    for point in sorted(troubled, key=lambda point: point["attractor"])[:5]:
        place = ", ".join(f"{name} = {value:g}" for name, value in point["parameters"].items())
        parts.append(f"At {place}, {point['attractor']}: {point['reason']}")
    return [*parts, f"{result.attrs['done']} of {len(points)} points done, {result.attrs['failed']} failed."]
