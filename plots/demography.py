"""The figure of a demography: for each population its life, its stable state and what its growth hangs on."""

import json
import textwrap
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .style import COLOURS, GREY, label, new_figure, text

Panel = Callable[[Axes], None]
_COLUMNS, _MOST_BARS = 4, 14
_TITLES = {"fecundity": "Fecundity", "offspring": "Reproduction", "reproductive_value": "Reproductive value"}


def draw(dataset: xr.Dataset) -> Figure:
    prefixes = json.loads(dataset.attrs["populations"])
    panels = {name: list(_panels(dataset, prefix)) for name, prefix in prefixes.items()}
    longest = max(map(len, panels.values()))
    columns = min(longest, 3 if longest in (5, 6, 9) else _COLUMNS)
    heights = [-(-len(own) // columns) for own in panels.values()]
    figure = new_figure(
        dataset.attrs["title"], max(7.0, 3.1 * columns), 0.4 + sum(2.5 * h + 0.3 for h in heights)
    )
    parts = figure.subfigures(len(panels), squeeze=False, height_ratios=heights).ravel()
    for part, (name, own), rows in zip(parts, panels.items(), heights, strict=True):
        part.suptitle(text(_headline(dataset, name, prefixes[name]), 130), fontsize=10)
        for place, panel in enumerate(own, 1):
            panel(part.add_subplot(rows, columns, place))
    return figure


def _headline(dataset: xr.Dataset, name: str, prefix: str) -> str:
    words = {"R0": "R0", "growth_rate": "growth rate", "life_expectancy": "life expectancy"}
    values = {word: float(dataset[prefix + key]) for key, word in words.items()}
    known = [f"{word} {round(value, 12) + 0.0:.4g}" for word, value in values.items() if np.isfinite(value)]
    return f"{name}: {', '.join(known)}" if known else name


def _panels(dataset: xr.Dataset, prefix: str) -> Iterator[Panel]:
    own = {
        str(key).removeprefix(prefix): value
        for key, value in dataset.data_vars.items()
        if str(key).startswith(prefix)
    }
    if "relative_number" in own:
        yield partial(_course, own["relative_number"], float(own["growth_rate"]))
    elif "survival" not in own:
        yield partial(_remark, dataset.attrs.get("comment", ""))
    else:
        yield partial(_survival, own["survival"], own.get("survival_by_class"))
        for variable in own.values():
            if variable.attrs.get("role") == "state" and variable.dims == own["survival"].dims:
                yield partial(_lines, "Growth", variable)
    for key, title in _TITLES.items():
        if key in own and own[key].max() > 0:
            yield partial(_lines, title, own[key])
    for variable in own.values():
        if variable.attrs.get("role") == "stable" and variable.dims[0] == f"{prefix}class":
            yield partial(_distribution, dataset, variable)
    if "sensitivity" in own:
        yield partial(
            _bars, own.get("elasticity"), own["sensitivity"], json.loads(dataset.attrs["parameters"])
        )
    elif "sensitivity_to_hazard" in own:
        measure = "elasticity" if "elasticity_to_hazard" in own else "sensitivity"
        yield partial(
            _by_age_class, measure, {rate: own[f"{measure}_to_{rate}"] for rate in ("hazard", "fecundity")}
        )


def _remark(words: str, axes: Axes) -> None:
    axes.axis("off")
    axes.text(0, 0.5, "\n".join(text(line) for line in textwrap.wrap(words, 60)), va="center")


def _course(numbers: xr.DataArray, rate: float, axes: Axes) -> None:
    times = numbers[numbers.dims[0]]
    axes.plot(times, numbers, label="simulated")
    axes.plot(times, np.exp(rate * (times - times[0])), "--", color=GREY, label="at the mean rate")
    axes.set(yscale="log", xlabel=label(times), ylabel=label(numbers, 28))
    axes.legend()


def _lines(title: str, variable: xr.DataArray, axes: Axes) -> None:
    kinds, ages = (variable[dimension] for dimension in variable.dims)
    for kind, values in zip(kinds.values, variable.values, strict=True):
        axes.plot(ages, values, label=text(kind))
    axes.set(title=title, xlabel=label(ages), ylabel=label(variable, 28), xlim=(0, float(ages[-1])))
    if variable.min() >= 0 < variable.max():
        axes.set_ylim(0, 1.05 * float(variable.max()))
    if len(kinds) > 1:
        axes.legend(title="born as")


def _survival(survival: xr.DataArray, by_class: xr.DataArray | None, axes: Axes) -> None:
    _lines("Survival", survival, axes)
    if by_class is not None and len(survival) == 1:
        axes.lines[0].set(color=GREY, label="all")
        for colour, (name, values) in enumerate(
            zip(by_class[by_class.dims[1]].values, by_class.values[0], strict=True)
        ):
            axes.plot(
                survival[survival.dims[1]], values, label=text(name), color=COLOURS[colour % len(COLOURS)]
            )
        axes.legend()


def _distribution(dataset: xr.Dataset, variable: xr.DataArray, axes: Axes) -> None:
    classes, bins = (variable[dimension] for dimension in variable.dims)
    bounds = dataset[bins.attrs["bounds"]].values
    edges, below = np.append(bounds[:, 0], bounds[-1, 1]), np.zeros(len(bins))
    for name, density in zip(classes.values, variable.values, strict=True):
        axes.stairs(below + density, edges, baseline=below, fill=True, alpha=0.8, label=text(name))
        below = below + density
    axes.set(title="Stable distribution", xlabel=label(bins), ylabel="density", xlim=edges[[0, -1]])
    if len(classes) > 1:
        axes.legend()


def _bars(
    elasticity: xr.DataArray | None, sensitivity: xr.DataArray, parameters: dict[str, float], axes: Axes
) -> None:
    """At a growth rate of 0 there is no elasticity, and its numerator stands in."""
    names = sensitivity[sensitivity.dims[0]].values
    values = (
        sensitivity.values * [parameters[name] for name in names] if elasticity is None else elasticity.values
    )
    order = [i for i in np.argsort(-np.abs(values))[:_MOST_BARS][::-1] if np.abs(values[i]) > 0]
    axes.barh(range(len(order)), values[order], color=[COLOURS[int(x < 0)] for x in values[order]])
    axes.set_yticks(range(len(order)), [text(name) for name in names[order]])
    axes.axvline(0, color=GREY, linewidth=0.8)
    if elasticity is None:
        axes.set(title="Sensitivities", xlabel="d r / d log(parameter)")
    else:
        axes.set(title="Elasticities", xlabel="d log(r) / d log(parameter)")


def _by_age_class(measure: str, rates: dict[str, xr.DataArray], axes: Axes) -> None:
    for name, variable in rates.items():
        axes.plot(variable[variable.dims[0]], variable, marker="." if variable.size < 40 else "", label=name)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(title=f"{measure.capitalize()} of the growth rate", xlabel="age class")
    axes.legend()
