"""The figure of an evolutionary analysis: who invades whom, and where the canonical equation leads."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.interpolate import PchipInterpolator

from ..model.definition import Array
from ..model.model import Problem
from ..simulate.io.stamp import describe, model_of
from .style import COLOURS, GREY, label, new_figure, text

_INVADES, _NO_RESIDENT, _UNSTABLE = "#9CCBE8", "#DDDDDD", "#FBE3B8"
_MARKS = {
    "stable": ("o", "black"),
    "branching": ("D", COLOURS[2]),
    "repeller": ("o", "white"),
    "garden-of-eden": ("s", "white"),
    "neutral": ("o", GREY),
}


def draw(dataset: xr.Dataset) -> Figure:
    definition = Problem(model_of(dataset)).definition
    labels = [
        label(xr.DataArray(0, name=name, attrs=describe(definition, name)))
        for name in dataset["trait"].values
    ]
    if "fitness" not in dataset:
        return _several(dataset, labels)
    figure = new_figure(dataset.attrs["title"], 11.5, 5)
    axes = figure.subplot_mosaic("AABC;AADC", width_ratios=[1, 1, 1.4, 1.4])
    _invasibility(axes["A"], dataset)
    _along_range(axes["B"], dataset, "gradient", "Selection")
    _along_range(axes["D"], dataset, "number", "Resident")
    axes["B"].axhline(0, color=GREY, linewidth=0.8)
    axes["D"].set_ylim(bottom=0)
    _mark(axes["B"], dataset, dataset["strategy_value"].values[:, 0], np.zeros(dataset.sizes["strategy"]))
    _over_time(axes["C"], dataset, 0, labels[0])
    axes["C"].set(title="Canonical equation", ylim=dataset["limits"].values[:, 0])
    keys = [Patch(color=_INVADES, label="mutant invades")]
    if dataset["stretch"].max() or np.ptp(dataset["resident"].values) < 0.999 * np.ptp(
        dataset["limits"].values
    ):
        keys.append(Patch(color=_NO_RESIDENT, label="no resident"))
    if dataset["unstable"].any():
        keys.append(Patch(color=_UNSTABLE, label="equilibrium unstable"))
    marks = {line.get_label(): line for line in axes["A"].lines if not str(line.get_label()).startswith("_")}
    figure.legend(handles=[*keys, *marks.values()], loc="outside lower center", ncols=8)
    return figure


def _stretches(dataset: xr.Dataset) -> list[xr.Dataset]:
    return [dataset.isel(resident=dataset["stretch"].values == k) for k in np.unique(dataset["stretch"])]


def _invasibility(axes: Axes, dataset: xr.Dataset) -> None:
    limits = dataset["limits"].values[:, 0]
    axes.set_facecolor(_NO_RESIDENT)
    for part in (part for part in _stretches(dataset) if part.sizes["resident"] > 1):
        residents, mutants, slopes = _fitness_over_distance(part)
        axes.axvspan(residents[0], residents[-1], color="white", linewidth=0, zorder=0)
        for side, edge in ((1, limits[1]), (-1, limits[0])):
            if not np.nanmax(side * slopes) > 0:
                continue
            filled = axes.contourf(
                residents,
                mutants,
                side * slopes.T,
                [1e-12 * np.nanmax(np.abs(slopes)), np.inf],
                colors=_INVADES,
            )
            corners = [(limits[0], limits[0]), (limits[1], limits[1]), (limits[0] + limits[1] - edge, edge)]
            filled.set_clip_path(axes.fill(*np.transpose(corners), fill=False, linewidth=0)[0])
    axes.plot(limits, limits, color="black", linewidth=0.8)
    strategies, losses = (dataset[name].values[:, 0] for name in ("strategy_value", "extinction_value"))
    _mark(axes, dataset, strategies, strategies)
    if len(losses):
        axes.plot(losses, losses, "X", color=COLOURS[1], markersize=9, label="driven to extinction")
    axes.set(xlim=limits, ylim=limits, box_aspect=1, title="Pairwise invasibility")
    axes.set(xlabel=label(dataset["resident"]), ylabel=label(dataset["mutant"]))


def _fitness_over_distance(part: xr.Dataset) -> tuple[Array, Array, Array]:
    """Fitness over mutant minus resident, on a fine grid. Its sign does not flip on the diagonal."""
    residents, mutants, fitness = (part[name].values for name in ("resident", "mutant", "fitness"))
    # A mutant with no offspring has the fitness minus infinity, so all are squeezed into -1 to 1.
    scale = 10 * np.abs(fitness[np.isfinite(fitness)]).max(initial=1e-300)
    distance = mutants - residents[:, None]
    near = np.abs(distance) < 1e-4 * np.ptp(mutants)
    slopes = np.tanh(np.nan_to_num(fitness / scale, nan=-1, neginf=-1)) / np.where(near, 1, distance)
    slopes = np.where(near, part["gradient"].values[:, None] / scale, slopes)
    fine = np.union1d(np.linspace(residents[0], residents[-1], 200), residents)
    return fine, mutants, PchipInterpolator(residents, slopes)(fine)


def _mark(axes: Axes, dataset: xr.Dataset, across: Array, up: Array) -> None:
    for kind, x, y in zip(dataset["strategy_kind"].values, across, up, strict=True):
        shape, colour = _MARKS[kind]
        axes.plot(
            x, y, shape, markerfacecolor=colour, markeredgecolor="black", markersize=7, label=kind, zorder=5
        )


def _along_range(axes: Axes, dataset: xr.Dataset, name: str, title: str) -> None:
    for part in _stretches(dataset):
        x = part["resident"].values
        axes.plot(x, part[name], ".-", color=COLOURS[0], markersize=3)
        halves = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
        for k in np.flatnonzero(part["unstable"].values):
            axes.axvspan(halves[k], halves[k + 1], color=_UNSTABLE, linewidth=0, zorder=0, antialiased=False)
    axes.set(
        title=title,
        xlim=dataset["limits"].values[:, 0],
        xlabel=label(dataset["resident"]),
        ylabel=label(dataset[name], 24),
    )


def _over_time(axes: Axes, dataset: xr.Dataset, trait: int, name: str) -> None:
    times = dataset["evolutionary_time"].values
    for track in dataset["trajectory"].values[:, trait]:
        axes.plot(times, track, color=COLOURS[0])
    for key, colour in (("strategy_value", GREY), ("extinction_value", COLOURS[1])):
        for value in dataset[key].values[:, trait]:
            axes.axhline(value, color=colour, linewidth=0.8, linestyle="--")
    axes.set(xlabel="evolutionary time", ylabel=name, xlim=times[[0, -1]])


def _several(dataset: xr.Dataset, labels: list[str]) -> Figure:
    """The path in the plane of the first two traits, and each trait over time."""
    figure = new_figure(dataset.attrs["title"], 9.5, max(4.5, 1.8 * len(labels)))
    axes = figure.subplot_mosaic([["plane", str(k)] for k in range(len(labels))])
    for trait, name in enumerate(labels):
        _over_time(axes[str(trait)], dataset, trait, name)
    axes["0"].set_title("Canonical equation")
    plane, track, limits = axes["plane"], dataset["trajectory"].values[0, :2], dataset["limits"].values
    plane.plot(*track, color=COLOURS[0], clip_on=False)
    plane.plot(*track[:, 0], "^", color=COLOURS[0], label="start", clip_on=False)
    _mark(plane, dataset, *dataset["strategy_value"].values[:, :2].T)
    for loss in dataset["extinction_value"].values:
        plane.plot(*loss[:2], "X", color=COLOURS[1], markersize=9, label="driven to extinction")
    plane.set(xlim=limits[:, 0], ylim=limits[:, 1], xlabel=labels[0], ylabel=labels[1])
    plane.set_title(text(f"Traits of {dataset.attrs['population']}"))
    plane.legend()
    return figure
