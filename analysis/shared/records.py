"""How the Datasets of diagrams, charts and validations are laid out, for all who write or read them.

Each dimension is a table, whose columns are the variables named DIMENSION_KEY.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...simulate.io.stamp import attributes

Variable = tuple[Any, ...]  # dimensions, values and attributes
Variables = dict[str, Variable]
Record = dict[str, Any]

_OWN = {"step", "branch", "point", "orbit", "region", "sample", "check", "row", "variable", "parameter"}
_OWN |= {"stable", "unstable", "growth_rate", "frequency"}
_OWN |= {"strobe", "strobe_branch", "strobe_parameters", "strobe_turn", "strobe_values"}
_PREFIXES = ("parameter_", "step_", "branch_", "point_", "orbit_", "region_", "sample_", "check_", "row_")
_WIDE = 50  # a range whose ends differ by this factor is taken on a logarithmic scale


def is_logarithmic(low: float, high: float) -> bool:
    return low > 0 and high >= _WIDE * low


def records(dataset: xr.Dataset, dimension: str) -> list[Record]:
    """The variables DIMENSION_KEY as one dictionary for each entry. Empty text becomes None."""
    found: list[Record] = [{} for _ in range(dataset.sizes.get(dimension, 0))]
    for name, variable in dataset.data_vars.items():
        if str(name).startswith(f"{dimension}_") and variable.dims[0] == dimension:
            keys = dataset[variable.dims[1]].values.tolist() if variable.ndim == 2 else None
            for record, value in zip(found, variable.values.tolist(), strict=True):
                entry = dict(zip(keys, value, strict=True)) if keys else None if value == "" else value
                record[str(name).removeprefix(f"{dimension}_")] = entry
    return found


def column(name: str) -> str:
    """What one of the model's names is in the Dataset. A name that we use gains an underscore."""
    return f"{name}_" if name.rstrip("_") in _OWN or name.startswith(_PREFIXES) else name


def texts(dimension: str, words: Sequence[str], about: str) -> Variable:
    return dimension, np.array(words, dtype=str), attributes(about)


def numbers(dimension: str, values: Sequence[Any], about: str, units: str = "") -> Variable:
    """None becomes NaN."""
    return dimension, np.array(values, dtype=np.float64), attributes(about, units)


def counts(dimension: str, values: Sequence[int], about: str) -> Variable:
    return dimension, np.array(values, dtype=np.int32), attributes(about)


def named(dimension: str, rows: Sequence[Mapping[str, float]], names: Sequence[str], about: str) -> Variable:
    table = np.array([[row.get(name, np.nan) for name in names] for row in rows], dtype=np.float64)
    return (dimension, "variable"), table.reshape(len(rows), len(names)), attributes(about)


def placed(dimension: str, rows: Sequence[Any], count: int) -> Variable:
    table = np.array(rows, dtype=np.float64).reshape(len(rows), count)
    return (dimension, "parameter"), table, attributes("values of the parameters that vary")
