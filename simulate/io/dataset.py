"""A run as a Dataset."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...model.definition import Array, Definition, Population
from ...model.model import Problem
from ..defaults.bins import Edges
from ..simulation import Samples
from ..state import State
from .snapshot import NAME, state_variable
from .stamp import attributes, describe, label_of, stamp
from .units import per

# Spares xarray a look for other kinds of array, for which it would import all of Dask.
_variable = partial(xr.Variable, fastpath=True)


class _Contents:
    """The variables of a Dataset. Those whose names no user relies on give way to the user's names."""

    def __init__(self, taken: set[str]) -> None:
        self.data: dict[Hashable, xr.Variable] = {}
        self.coordinates: dict[Hashable, xr.Variable] = {}
        self._taken = taken

    def name(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted


def run_dataset(
    problem: Problem, samples: Samples, counts: Array, edges: Edges, state: State, attrs: Mapping[str, Any]
) -> xr.Dataset:
    """`counts` are those of the recorder that gave the samples."""
    definition = problem.definition
    fixed = (f"{p.name}_by_{x}" for p in definition.populations for x in ("class", "age", *p.states))
    contents = _Contents({"t", *samples.values, *fixed})
    contents.coordinates["t"] = _variable("t", samples.t, describe(definition, "t"))
    for name, values in samples.values.items():
        contents.data[name] = _variable("t", values, describe(definition, name))
    ends = contents.name("ends")
    for index, population in enumerate(definition.populations):
        classes = _add_classes(contents, definition, population, samples.classes[:, index])
        for variable, own in enumerate(edges[index] if edges else ()):
            numbers = counts[: len(samples.t), index, variable, : population.class_count]
            _add_density(contents, definition, population, variable, (classes, ends), own, numbers)
    last = state_variable(problem, state)
    contents.data[contents.name(NAME)] = _variable(contents.name(str(last.dims[0])), last.data, last.attrs)
    return stamp(xr.Dataset(contents.data, contents.coordinates, attrs), "run", problem.model)


def _add_classes(contents: _Contents, definition: Definition, population: Population, numbers: Array) -> str:
    name = population.name
    dimension = contents.name(f"{name}_class")
    contents.coordinates[dimension] = _variable(
        dimension, np.array(population.classes or ["all"]), attributes(f"class of {name}")
    )
    contents.data[f"{name}_by_class"] = _variable(
        ("t", dimension),
        numbers[:, : population.class_count],
        attributes(f"{name} by class", label_of(definition, name).units),
    )
    return dimension


def _add_density(
    contents: _Contents,
    definition: Definition,
    population: Population,
    variable: int,
    dimensions: tuple[str, str],
    edges: Array,
    numbers: Array,
) -> None:
    name, state = population.name, ("age", *population.states)[variable]
    key = f"{name}.{state}" if variable else "age"
    dimension = contents.name(f"{name}_{state}")
    bounds = contents.name(f"{dimension}_bounds")
    contents.coordinates[dimension] = _variable(
        dimension, (edges[:-1] + edges[1:]) / 2, describe(definition, key) | {"bounds": bounds}
    )
    contents.data[bounds] = _variable((dimension, dimensions[1]), np.column_stack([edges[:-1], edges[1:]]))
    count = len(edges) - 1
    density = numbers[:, :, :count] / np.diff(edges)
    density[:, :, -1] += numbers[:, :, count:].sum(axis=2) / (edges[-1] - edges[-2])
    units = per(label_of(definition, name).units, label_of(definition, key).units)
    contents.data[f"{name}_by_{state}"] = _variable(
        ("t", dimensions[0], dimension), density, attributes(f"{name} per unit of {state}", units)
    )


def edges_of(dataset: xr.Dataset, density: str) -> Array:
    """The edges of the bins of a density, such as "daphnia_by_length"."""
    bounds = dataset[dataset[dataset[density].dims[-1]].attrs["bounds"]].values
    return np.append(bounds[:, 0], bounds[-1, 1])


def continued(earlier: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    """One run from two parts. Where both have a time, the later holds."""
    kept = earlier["t"].values < later["t"].values[0]

    def join(name: Hashable, variable: xr.Variable) -> xr.Variable:
        if "t" not in variable.dims:
            return variable
        return _variable(
            variable.dims, np.concatenate([earlier[name].values[kept], variable.values]), variable.attrs
        )

    history = f"{earlier.attrs.get('history', '')}\nresumed at t = {later['t'].values[0]:g}"
    for key in ("parameters", "method", "rtol", "step"):
        if earlier.attrs.get(key) != later.attrs[key]:
            history += f"; until then {key} = {earlier.attrs.get(key)}"
    joined = {name: join(name, variable) for name, variable in later.variables.items()}
    return xr.Dataset(
        {name: joined[name] for name in later.data_vars},
        {name: joined[name] for name in later.coords},
        later.attrs | {"history": history},
    )
