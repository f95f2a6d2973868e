"""The stability chart in two parameters."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.figure import Figure

from ..analysis.shared.records import column, records
from .continuation import legend, mark, parameter_axis
from .style import COLOURS, GREY, new_figure, text

_CURVES: dict[str, dict[str, Any]] = {
    "transcritical": {"color": "black", "linestyle": (0, (4, 2))},
    "fold": {"color": COLOURS[0], "linestyle": "-"},
    "hopf": {"color": COLOURS[1], "linestyle": "-"},
    "cycle-fold": {"color": COLOURS[0], "linestyle": "-"},
    "period-doubling": {"color": COLOURS[2], "linestyle": "-"},
    "torus": {"color": COLOURS[1], "linestyle": "-"},
}
_DASHES = ((4, 2), (1, 1.5), (5, 1.5, 1, 1.5), (8, 2))
_SHADES = (COLOURS[5], COLOURS[2], COLOURS[3], "#F0E442", COLOURS[0], "#8C564B", "#7F3FBF", GREY)


def draw(dataset: xr.Dataset) -> Figure:
    figure, _ = chart(dataset)
    legend(figure)
    return figure


def chart(dataset: xr.Dataset) -> tuple[Figure, Axes]:
    figure = new_figure(dataset.attrs["title"], 8, 7)
    axes = figure.add_subplot()
    if "region" in dataset:
        _shade(axes, dataset)
    if "step_branch" in dataset:
        _curves(axes, dataset)
    for point in records(dataset, "point"):
        mark(axes, point, *point["parameters"].values())
    for index in (0, 1):
        parameter_axis(axes, dataset, index)
    axes.spines[:].set_visible(True)
    return figure, axes


def _curves(axes: Axes, dataset: xr.Dataset) -> None:
    branches = records(dataset, "branch")
    invaders = list(dict.fromkeys(branch["invader"] for branch in branches if branch["invader"]))
    for number, branch in enumerate(branches, 1):
        own, style = dataset["step_branch"].values == number, dict(_CURVES[branch["kind"]])
        words = branch["kind"].replace("hopf", "Hopf")
        if branch["invader"]:
            words += f": {branch['invader']} invades"
            style["linestyle"] = (0, _DASHES[invaders.index(branch["invader"]) % len(_DASHES)])
        x, y = (dataset[column(name)].values[own] for name in dataset["parameter"].values.tolist()[:2])
        axes.plot(x, y, linewidth=1.4, label=text(words), **style)


def _shade(axes: Axes, dataset: xr.Dataset) -> None:
    regions = records(dataset, "region")
    stable = sorted(
        {region["verdict"] for region in regions if region["verdict"].startswith("stable")}, key=len
    )
    shades = {words: to_rgba(_SHADES[k % len(_SHADES)], 0.25) for k, words in enumerate(stable)}
    shades |= dict.fromkeys(("no stable equilibrium", "no stable cycle"), to_rgba(COLOURS[4], 0.25))
    shades["undecided"] = to_rgba(GREY, 0.12)
    colours = to_rgba_array([(1, 1, 1, 0), *(shades[region["verdict"]] for region in regions)])
    x, y, cells = (dataset[key].values for key in ("region_first", "region_second", "region_map"))
    # Blended with white beforehand, or the seams between cells would show.
    opaque = 1 - colours[:, 3:] * (1 - colours[:, :3])
    axes.pcolormesh(x, y, opaque[cells.T], shading="nearest", rasterized=True)
    for words in dict.fromkeys(region["verdict"] for region in regions):
        axes.fill_between([], [], color=shades[words], linewidth=0, label=text(words, 50))
    for number, region in enumerate(regions, 1):
        if np.mean(cells == number) > 0.004:
            axes.annotate(
                str(number), tuple(region["parameters"].values()), ha="center", va="center", color="#444444"
            )
