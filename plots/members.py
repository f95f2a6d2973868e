"""Figures of models with sets or fields: a line for each member, and the size spectrum."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..model.definition import Array, Definition
from ..simulate.io.dataset import edges_of
from ..simulate.io.stamp import describe, label_of
from ..simulate.values import value_names
from .style import COLOURS, GREY, label, new_figure, text

_MOST_NAMED = 20  # members that a legend tells apart
_MOST_SERIES = 7
_DECADES = 9  # below the highest value, on a logarithmic axis
_FIELD = {"color": "#1B7837", "linestyle": (0, (5, 1.5)), "linewidth": 2.0}


class MemberFigure:
    """Panels in rows, with one colour for each member in all of them and one key."""

    def __init__(self, definition: Definition, title: str, count: int) -> None:
        self.definition = definition
        columns = count if count < 4 else 2 if count == 4 else 3
        rows = math.ceil(count / columns)
        self.figure = new_figure(title, max(7.0, 4.6 * columns), 1.3 + 3.4 * rows)
        self.panels = [self.figure.add_subplot(rows, columns, place + 1) for place in range(count)]
        self._sets: dict[str, None] = {}

    def lines(self, family: str) -> Iterator[tuple[str, Any]]:
        """The name and the colour of each member's variable, or of the one that lies over no set."""
        if (over := self.definition.each.get(family)) is None:
            yield family, GREY if self.definition.sets else COLOURS[0]
            return
        self._sets[over] = None
        members = self.definition.sets[over]
        yield from zip((f"{family}.{member}" for member in members), _colours(len(members)), strict=True)

    def series(self, axes: Axes, dataset: xr.Dataset, family: str, suffix: str = "") -> None:
        """A variable over time."""
        drawn = [
            (dataset[name + suffix], colour)
            for name, colour in self.lines(family)
            if name + suffix in dataset
        ]
        for variable, colour in drawn:
            axes.plot(dataset[variable.dims[0]], variable, color=colour, marker="o" * (variable.size == 1))
            axes.set_xlabel(label(dataset[variable.dims[0]]))
        axes.margins(x=0)
        self.vertical_axis(axes, family, [variable.values for variable, _ in drawn])

    def bars(self, axes: Axes, dataset: xr.Dataset, family: str) -> None:
        """One value for each member."""
        drawn = [(name, colour) for name, colour in self.lines(family) if name in dataset]
        values = np.array([float(dataset[name]) for name, _ in drawn])
        axes.bar(np.arange(1, 1 + len(drawn)), values, color=[colour for _, colour in drawn])
        if len(drawn) <= _MOST_NAMED:
            names = [text(name.partition(".")[2], 16) for name, _ in drawn]
            axes.set_xticks(
                np.arange(1, 1 + len(drawn)), names, rotation=50, ha="right", rotation_mode="anchor"
            )
        self.vertical_axis(axes, family, list(values[:, None]))

    def vertical_axis(self, axes: Axes, family: str, curves: Sequence[Array]) -> None:
        """Logarithmic where the smaller members would otherwise lie flat on the axis."""
        axes.set_ylabel(label(xr.DataArray(0, name=family, attrs=_about(self.definition, family))))
        values = np.concatenate([np.zeros(0), *curves])
        values = values[np.isfinite(values)]
        peaks = [peak for curve in curves if (peak := np.nan_to_num(curve).max(initial=0)) > 0]
        usual = [np.median(curve[curve > 0]) for curve in curves if (curve > 0).any()]
        if len(peaks) > 1 and values.min() >= -1e-3 * max(peaks) and min(usual) < 0.03 * max(usual):
            lowest = max(values[values > 0].min(), 0.1 * min(usual), max(peaks) / 10**_DECADES)
            axes.set_yscale("log", nonpositive="clip")
            axes.set_ylim(lowest / 2, 2 * max(peaks))

    def spectrum(self, axes: Axes, dataset: xr.Dataset, state: str, when: str) -> None:
        """All densities over one state, at the last time if there are several.

        Where sizes span decades it is the number per unit of log size, which over mass is the biomass density.
        """
        curves = list(self._densities(dataset, state))
        living = [(edges, density) for edges, density, style in curves if "label" not in style] or [
            curves[0][:2]
        ]
        low, high = min(edges[0] for edges, _ in living), max(edges[-1] for edges, _ in living)
        is_wide = high > 100 * low > 0
        # Plankton may go on for many decades below the smallest fish.
        low = max(min(edges[0] for edges, _, _ in curves), low / 100) if is_wide else low
        tops = []
        for edges, density, style in curves:
            middles = (edges[:-1] + edges[1:]) / 2
            values = np.where(density > 0, density * middles, np.nan) if is_wide else density
            axes.plot(middles, values, **style)
            tops.append(values[(middles >= low) & (values > 0)])
        shown = np.concatenate(tops)
        if is_wide and shown.size:
            axes.set(xscale="log", yscale="log", xlim=(low, 1.5 * high))
            # The steep ends of the curves may be cut off, but not the body of a rare member's.
            lowest = min(np.quantile(shown, 0.03), *(np.median(own) for own in tops if own.size)) / 10
            axes.set_ylim(max(lowest, shown.max() / 10 ** (2 * _DECADES)), 3 * shown.max())
        if any("label" in style for _, _, style in curves):
            axes.legend(fontsize="small")
        owner = next(p.name for p in self.definition.populations if state in ("age", *p.states))
        attrs = describe(self.definition, "age" if state == "age" else f"{owner}.{state}")
        axes.set(
            xlabel=label(xr.DataArray(0, name=state, attrs=attrs)),
            ylabel=text(f"density × {state}" if is_wide else f"number per unit of {state}"),
            title=f"{'Size spectrum' if is_wide else 'Densities'} {when}",
        )

    def _densities(self, dataset: xr.Dataset, state: str) -> Iterator[tuple[Array, Array, dict[str, Any]]]:
        colours = {name: colour for p in _families(self.definition) for name, colour in self.lines(p)}
        for population in self.definition.populations:
            if (name := population.called(f"by_{state}")) in dataset:
                density = (dataset[name].isel(t=-1) if "t" in dataset[name].dims else dataset[name]).values
                style: dict[str, Any] = {"color": colours[population.name]}
                if not population.member:
                    style = style | _FIELD if population.change is not None else style
                    style["label"] = text(population.name)
                yield edges_of(dataset, name), density.sum(axis=0), style

    def finish(self, others: Sequence[Line2D] = ()) -> Figure:
        """Add the key: names or, for many members, a scale of colours."""
        handles: list[Line2D] = []
        for over in self._sets:
            members = self.definition.sets[over]
            if len(members) <= _MOST_NAMED:
                pairs = zip(members, _colours(len(members)), strict=True)
                handles += [
                    Line2D([], [], color=colour, linewidth=2.5, label=text(x, 24)) for x, colour in pairs
                ]
                continue
            bar = self.figure.colorbar(
                ScalarMappable(Normalize(0, len(members) - 1), "viridis"), ax=self.panels, aspect=40, pad=0.02
            )
            marked = np.linspace(0, len(members) - 1, 8).round().astype(int)
            bar.set_ticks(marked.tolist(), labels=[text(members[place], 24) for place in marked])
        if handles := [*handles, *others]:
            words = [str(handle.get_label()) for handle in handles]
            columns = max(2, int(self.figure.get_figwidth() / (0.75 + 0.065 * max(map(len, words)))))
            columns = math.ceil(len(words) / math.ceil(len(words) / columns))  # rows of equal length
            self.figure.legend(handles, words, loc="outside lower center", ncols=columns)
        return self.figure


def has_members(definition: Definition) -> bool:
    return bool(definition.fields) or any("." in name for name in value_names(definition))


def leading_families(definition: Definition) -> list[str]:
    """What is drawn, without members' names. A set's integrals, such as the biomass, say most and come first."""
    integrals = [name for p in definition.populations for name in p.integrals if definition.is_shown(name)]
    described = sorted(integrals, key=lambda name: not label_of(definition, name).units)
    names = [name for name in described if label_of(definition, name).units]
    names += [p.name for p in definition.populations if p.change is None]
    names += [*(v.name for v in definition.environment), *definition.outputs, *described]
    return list(dict.fromkeys(name.partition(".")[0] for name in names))[:_MOST_SERIES]


def spectrum_states(definition: Definition, dataset: xr.Dataset) -> list[str]:
    """The first state of each population, where the result holds a density over it."""
    firsts = [(p, p.states[0] if p.states else "age") for p in definition.populations]
    return list(dict.fromkeys(state for p, state in firsts if p.called(f"by_{state}") in dataset))[:2]


def _families(definition: Definition) -> list[str]:
    return list(dict.fromkeys(population.family for population in definition.populations))


def _about(definition: Definition, family: str) -> dict[str, str]:
    attrs = describe(definition, family)
    return attrs | {
        "long_name": attrs["long_name"] if family in attrs["long_name"] else f"{family}: {attrs['long_name']}"
    }


def _colours(count: int) -> list[Any]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    if count <= _MOST_NAMED:  # the ten strong colours of this palette, and then its ten pale ones
        return [matplotlib.colormaps["tab20"](2 * place % 20 + place // 10) for place in range(count)]
    return [matplotlib.colormaps["viridis"](place / (count - 1)) for place in range(count)]
