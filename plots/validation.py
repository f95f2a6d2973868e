"""Simulated ranges and a table's rows, laid over the branches."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.shared.records import records
from ..base.arrays import Array
from .chart import chart
from .continuation import diagram, legend

_GOOD, _BAD = "#222222", "#CC0000"
_CROSS: dict[str, Any] = {"marker": "x", "color": _BAD, "markersize": 7, "markeredgewidth": 1.6}


def draw(dataset: xr.Dataset) -> Figure:
    checks = records(dataset, "check")
    if dataset.sizes["parameter"] > 1:
        figure, axes = chart(dataset)
        _verdicts(axes, dataset["check_parameters"].values, dataset["check_agrees"].values)
    else:
        names = None
        if "row_number" in dataset:
            names = dataset["variable"].values[dataset["row_values"].notnull().any("row").values].tolist()
        figure, panels = diagram(dataset, names)
        for name, axes in panels.items():
            _ranges(axes, checks, name)
            if "row_number" in dataset:
                _rows(axes, dataset, name)
            else:
                _failures(axes, checks)
    failed, checked = dataset.attrs["disagreements"], dataset.attrs["checked"]
    verdict = f"{failed} of {checked} checks disagree" if failed else f"{checked} checks agree"
    if undecided := dataset.sizes.get("check", 0) - checked:
        verdict += f", and {undecided} could not be decided"
    figure.suptitle(f"{figure.get_suptitle()}\nValidation: {verdict}")
    legend(figure)
    return figure


def _ranges(axes: Axes, checks: list[dict[str, Any]], name: str) -> None:
    """A run that came to rest is a dot, and one that keeps moving a bar."""
    for check in checks:
        (x,), low, high = check["parameters"].values(), check["min"][name], check["max"][name]
        if np.isfinite(low + high):
            style: dict[str, Any] = {"color": _GOOD, "linewidth": 1, "zorder": 6}
            axes.plot([x, x], [low, high], marker="_", markersize=9, label="range of a simulation", **style)


def _failures(axes: Axes, checks: list[dict[str, Any]]) -> None:
    for check in checks:
        if check["agrees"] == 0:
            axes.axvline(*check["parameters"].values(), color=_BAD, linewidth=0.8, label="a check disagrees")


def _rows(axes: Axes, dataset: xr.Dataset, name: str) -> None:
    x, y = dataset["row_parameters"].values[:, 0], dataset["row_values"].sel(variable=name).values
    real, stable, claimed = (dataset[f"row_{key}"].values for key in ("equilibrium", "stable", "claimed"))
    wrong = stable + claimed == 1
    dot: dict[str, Any] = {"marker": "o", "markersize": 4, "color": _GOOD}
    for chosen, words, style in (
        ((stable == 1) & ~wrong, "row: stable", dot),
        ((stable != 1) & ~wrong & (real == 1), "row: not stable", dot | {"markerfacecolor": "white"}),
        (wrong, "row: its claimed stability fails", dot | {"color": _BAD, "markersize": 5}),
        (real == 0, "row: no equilibrium", _CROSS),
    ):
        if chosen.any():
            axes.plot(x[chosen], y[chosen], linestyle="None", label=words, zorder=4, **style)


def _verdicts(axes: Axes, places: Array, agrees: Array) -> None:
    ring: dict[str, Any] = {"marker": "o", "markersize": 15, "color": _GOOD, "markerfacecolor": "none"}
    for flag, words, style in ((1, "a check agrees", ring), (0, "a check disagrees", _CROSS)):
        if (chosen := agrees == flag).any():
            axes.plot(*places[chosen, :2].T, linestyle="None", label=words, zorder=6, clip_on=False, **style)
