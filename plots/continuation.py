"""The bifurcation diagram in one parameter."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..analysis.shared.records import column, is_logarithmic, records
from ..base.arrays import Array
from ..model.model import Problem
from ..simulate.io.stamp import describe, model_of
from .style import COLOURS, GREY, label, new_figure, text

MARKERS = {
    "transcritical": "s",
    "fold": "^",
    "hopf": "o",
    "cusp": "v",
    "hopf-hopf": "*",
    "cycle-fold": "<",
    "period-doubling": "D",
    "torus": "p",
}
_MOST_PANELS = 6
_STYLES: dict[str, dict[str, Any]] = {
    "stable": {"linestyle": "-", "linewidth": 2.0},
    "unstable": {"linestyle": (0, (3, 2)), "linewidth": 1.2},
    "undecided": {"linestyle": "-", "linewidth": 1.0},
}


def draw(dataset: xr.Dataset) -> Figure:
    figure, _ = diagram(dataset)
    legend(figure)
    return figure


def diagram(dataset: xr.Dataset, names: list[str] | None = None) -> tuple[Figure, dict[str, Axes]]:
    """The figure without its legend, and the panel of each variable."""
    names = (names or _shown(dataset))[:_MOST_PANELS]
    count = len(names) + bool(dataset.sizes.get("orbit"))
    columns = count if count < 4 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = new_figure(dataset.attrs["title"], max(7.0, 4.4 * columns), 1.1 + 3.3 * rows)
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for axes in panels:
        parameter_axis(axes, dataset, 0)
    for axes, name in zip(panels, names, strict=False):
        axes.set_ylabel(named_label(dataset, name))
        if "step_branch" in dataset:
            _variable_panel(axes, dataset, name)
    if count > len(names):
        _period_panel(panels[-1], dataset)
    return figure, dict(zip(names, panels, strict=False))


def _shown(dataset: xr.Dataset) -> list[str]:
    """The populations and the environment. If fewer than two of them change, integrals join them."""
    definition = Problem(model_of(dataset)).definition
    main = [p.name for p in definition.populations] + [variable.name for variable in definition.environment]
    names = [name for name in main if _changes(dataset, name)]
    others = [name for population in definition.populations for name in population.integrals]
    spare = [name for name in others if _changes(dataset, name)]
    return names + spare[: max(0, 2 - len(names))] or main[:1]


def _changes(dataset: xr.Dataset, name: str) -> bool:
    values = dataset[column(name)].values
    return bool(np.ptp(values) > 1e-8 * np.abs(values).max())


def named_label(dataset: xr.Dataset, name: str) -> str:
    """The description, led by the name where that is not in it."""
    attrs = describe(Problem(model_of(dataset)).definition, name)
    if name not in attrs["long_name"].split():
        attrs["long_name"] = f"{name}: {attrs['long_name']}"
    return label(xr.DataArray(0, name=name, attrs=attrs), 46)


def parameter_axis(axes: Axes, dataset: xr.Dataset, index: int) -> None:
    name, low, high = (dataset[f"parameter{key}"].values[index].item() for key in ("", "_low", "_high"))
    letter = "xy"[index]
    axes.set(**{f"{letter}label": named_label(dataset, name)})
    if is_logarithmic(low, high):
        axes.set(**{f"{letter}scale": "log"})
    if low < high:
        axes.set(**{f"{letter}lim": (low, high)})


def _runs(flags: Array) -> Iterator[tuple[slice, str]]:
    """Each stretch with one style. A step takes the stability of whichever of its ends has one."""
    steps = np.where(np.isnan(flags[:-1]), flags[1:], flags[:-1])
    words = ["undecided" if math.isnan(flag) else "stable" if flag else "unstable" for flag in steps]
    start = 0
    for word, run in groupby(words):
        yield slice(start, (start := start + len(list(run))) + 1), word


def _colours(dataset: xr.Dataset) -> dict[int, tuple[str, str]]:
    """Each branch's colour and name. Equilibria go by their species, the fullest first."""
    branches = records(dataset, "branch")
    kinds = dict.fromkeys(branch["species"] for branch in branches)
    ranked = sorted(kinds, key=lambda words: (words == "empty", -words.count("+")))
    palette = [colour for colour in COLOURS if colour != COLOURS[1]]
    return {
        number: (COLOURS[1], "cycles, least and greatest value")
        if branch["kind"] == "cycle"
        else (
            GREY if branch["species"] == "empty" else palette[ranked.index(branch["species"]) % len(palette)],
            text(f"equilibria: {branch['species']}"),
        )
        for number, branch in enumerate(branches, 1)
    }


def _variable_panel(axes: Axes, dataset: xr.Dataset, name: str) -> None:
    parameter = str(dataset["parameter"].values[0])
    for number, (colour, words) in _colours(dataset).items():
        own = dataset["step_branch"].values == number
        x, y, flags = (dataset[key].values[own] for key in (column(parameter), column(name), "stable"))
        axes.plot([], [], color=colour, linewidth=2, label=words)
        for part, word in _runs(flags):
            axes.plot(x[part], y[part], color=colour, zorder=2 + (word == "stable"), **_STYLES[word])
        own = dataset["orbit_branch"].values == number
        x, flags = dataset["orbit_parameters"].values[own, 0], dataset["orbit_stable"].values[own]
        low, high = (dataset[key].sel(variable=name).values[own] for key in ("orbit_min", "orbit_max"))
        for part, word in _runs(flags):
            axes.plot(x[part], low[part], x[part], high[part], color=colour, **_thin(word))
            if word == "stable":
                axes.fill_between(x[part], low[part], high[part], color=colour, alpha=0.12, linewidth=0)
    for point in records(dataset, "point"):
        mark(axes, point, point["parameters"][parameter], _height(dataset, point, name))
    for word in ("stable", "unstable") if dataset["stable"].notnull().any() else ():
        axes.plot([], [], color="black", label=word, **_STYLES[word])
    _vertical_scale(axes, dataset, name)


def _thin(word: str) -> dict[str, Any]:
    return _STYLES[word] | {"linewidth": 0.7 * _STYLES[word]["linewidth"]}


def _height(dataset: xr.Dataset, point: dict[str, Any], name: str) -> float:
    """A point on a branch of cycles is drawn on their greatest value."""
    (value,) = point["parameters"].values()
    own = (dataset["orbit_branch"].values == point["branch"]) & (
        dataset["orbit_parameters"].values[:, 0] == value
    )
    return float(
        dataset["orbit_max"].sel(variable=name).values[own][0] if own.any() else point["values"][name]
    )


def _vertical_scale(axes: Axes, dataset: xr.Dataset, name: str) -> None:
    """Logarithmic, with room for 0, where most of the steps would otherwise lie flat on the axis."""
    values = dataset[column(name)].values
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size or (values < 0).any() or np.quantile(positive, 0.5) > 0.03 * positive.max():
        return
    floor = 10 ** math.floor(math.log10(max(np.quantile(positive, 0.08), 1e-6 * positive.max())))
    axes.set_yscale("symlog", linthresh=floor, linscale=0.5)
    axes.set_ylim(-0.15 * floor, 1.5 * max(positive.max(), axes.dataLim.y1))


def _period_panel(axes: Axes, dataset: xr.Dataset) -> None:
    x, periods = dataset["orbit_parameters"].values[:, 0], dataset["orbit_period"].values
    for number in np.unique(dataset["orbit_branch"].values):
        own = dataset["orbit_branch"].values == number
        for part, word in _runs(dataset["orbit_stable"].values[own]):
            axes.plot(x[own][part], periods[own][part], color=COLOURS[1], **_STYLES[word])
    for point in records(dataset, "point"):
        if point["frequency"] > 0:
            (value,) = point["parameters"].values()
            mark(axes, point, value, 2 * math.pi / point["frequency"])
    axes.set_ylabel(label(dataset["orbit_period"]).replace("period", "period of the cycles"))


def mark(axes: Axes, point: dict[str, Any], x: float, y: float) -> None:
    """A subcritical point is hollow."""
    hollow = point["direction"] == "subcritical"
    axes.plot(
        x,
        y,
        MARKERS[point["kind"]],
        color="black",
        markerfacecolor="white" if hollow else COLOURS[4] if point["kind"] == "fold" else "black",
        markersize=9 if point["kind"] == "hopf-hopf" else 5.5,
        label=point["kind"].replace("hopf", "Hopf") + (", subcritical" if hollow else ""),
        markeredgewidth=0.8,
        zorder=5 if point["kind"] == "hopf" else 5.5,
        clip_on=False,
    )


def legend(figure: Figure) -> None:
    """One for all panels, below them: lines first, and each entry once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, words = axes.get_legend_handles_labels()
        entries |= dict(zip(words, handles, strict=True))
    order = sorted(entries, key=lambda word: _is_marker(entries[word]))
    columns = max(2, int(figure.get_figwidth() / (0.7 + 0.065 * max(map(len, order), default=0))))
    if order:
        figure.legend([entries[word] for word in order], order, loc="outside lower center", ncols=columns)


def _is_marker(handle: object) -> bool:
    return isinstance(handle, Line2D) and handle.get_linestyle() == "None"
