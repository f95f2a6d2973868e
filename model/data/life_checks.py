"""Hold the columns of a life table against each other."""

import numpy as np

from ..definition import Array
from .headers import scale_of
from .life_table import LifeTable
from .table import DataTable

# Printed tables are rounded, and differ in how they spread deaths over a class. That moves survivorship by
# less than 0.01, or where few are left by less than a quarter, and a life expectancy by less than 0.2 %.
_ABSOLUTE, _RELATIVE, _EXPECTANCY = 0.01, 0.25, 0.002


def rounding(printed: Array) -> float:
    """Half a unit of the last digit in a column."""
    known = printed[np.isfinite(printed)]
    return next((0.5 * 10.0**-n for n in range(6) if (known.round(n) == known).all()), 0.0)


def resembles_death_rate(values: Array, hazard: Array) -> bool:
    """Whether it is near enough to the hazard to be in doubt."""
    known = np.isfinite(hazard) & (hazard > 0) & np.isfinite(values)
    return bool(known.any() and np.mean(np.abs(values[known] / hazard[known] - 1) < 0.25) > 0.6)


def matches_death_rate(values: Array, hazard: Array, widths: Array) -> bool:
    """Whether it is too near for chance: within a tenth, in four classes out of five.

    The rate is the hazard if that is constant, and 2 q / (n (2 - q)) if deaths are even over the class.
    """
    known = np.isfinite(hazard) & (hazard > 0) & np.isfinite(values)
    even = 2 * np.tanh(hazard * widths / 2) / widths
    near = ((values > 0.9 * even) & (values < 1.1 * hazard))[known]
    return bool(known.any() and near.mean() >= 0.8 and (near[0] or known.sum() > 10))


def survival_doubt(
    life: LifeTable, role: str, values: Array, lived: Array, names: tuple[str, str], rounded: bool
) -> str:
    """Where another measure gives another survivorship. `rounded` says that ours was read from lx."""
    ours = life.survivorship(life.starts)
    ours /= ours[0]
    with np.errstate(all="ignore"):
        curves = _survivorships(role, values, np.diff(life.starts), lived[:-1], ours)
    low, high = np.min(curves, axis=0), np.max(curves, axis=0)
    theirs = np.clip(ours, low, high)
    # The least lx in a column is no finer than its rounding.
    printed = theirs if role == "survivorship" else ours * rounded
    floor = printed[printed > 0].min() if (printed > 0).any() else 0.0
    allowed = np.minimum(_ABSOLUTE, _RELATIVE * np.maximum(ours, theirs) + floor + 1e-6)
    if not (rows := np.flatnonzero(np.abs(ours - theirs) > allowed)).size:
        return ""
    row = rows[0]
    return (
        f"{names[0]} and {names[1]} differ: survival to age {life.starts[row]:g} is {ours[row]:.4g} by the "
        f"first, which is used, and {theirs[row]:.4g} by the second."
    )


def expectancy_doubt(life: LifeTable, printed: Array, name: str) -> str:
    """Where the table's own life expectancy at its first age is not the one computed."""
    start = life.starts[0]
    ours = life.time_lived()[life.edges[:-1] >= start].sum() / life.survivorship(life.starts[:1])[0]
    if not abs(ours - printed[0]) > _EXPECTANCY * ours + rounding(printed):
        return ""
    uncut = len(life.hazard) <= len(life.starts)
    reason = " Without ax, the hazard is taken to be constant within each class." * uncut
    return (
        f"The life expectancy at age {start:g} differs from the table's own: it is {ours:.5g}, and {name} "
        f"gives {printed[0]:g}.{reason}"
    )


def scale_doubt(table: DataTable, column: str | int) -> str:
    """Where a title or a note has a scale, which may or may not be that of a column of rates."""
    found = [scale.words for scale in map(scale_of, table.remarks) if scale and scale.exponent < -2]
    if not found or table.scale(column, "rate"):
        return ""
    return (
        f"{table.name(column)} is read as it stands, although the text around the table says {found[0]!r}. "
        "If that is its scale, write it in its header."
    )


def _survivorships(role: str, values: Array, widths: Array, lived: Array, ours: Array) -> list[Array]:
    """The survivorship under each way of reading a measure. A class without a value takes ours."""
    if role == "survivorship":
        return [np.where(np.isfinite(values / values[0]), values / values[0], ours)]
    value = values[:-1]
    if role == "hazard":
        times = (widths / 2, np.where(np.isnan(lived), widths / 2, lived))
        dying = [np.minimum(widths * value / (1 + (widths - time) * value), 1) for time in times]
        readings = [np.exp(-value * widths), *(1 - q for q in dying)]
    else:
        readings = [value if role == "survival_probability" else 1 - value]
    own = np.nan_to_num(ours[1:] / ours[:-1])
    return [np.cumprod(np.append(1, np.where(np.isnan(p), own, p).clip(0, 1))) for p in readings]
