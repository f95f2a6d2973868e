"""Read one entry of a model's `tables`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..definition import Array, Label, Lookup
from ..graph import Node, apply
from ..section import Section
from .columns import SOURCE_KEYS, embed, open_table, skips_missing
from .dates import MONTHS, by_format, look_like_dates, moment, read_dates, seconds_since
from .headers import DAYS_IN
from .lookup import Piecewise, Store, within_range
from .table import DataTable

_INTERPOLATIONS = ("linear", "step", "cubic")
_OUTSIDE = ("refuse", "hold", "repeat")
_MISSING = 'Fill it in, or bridge the gap with missing = "skip".'


def read_curve(section: Section, store: Store, time_unit: str) -> Callable[[Node], Node]:
    section.allow(
        ["x", "y", "interpolation", "outside", "period", "origin", "format", *SOURCE_KEYS, *Label._fields]
    )
    section.label()
    interpolation, outside = (
        choices[section.choice(key, choices, "rule") if key in section else 0]
        for key, choices in (("interpolation", _INTERPOLATIONS), ("outside", _OUTSIDE))
    )
    if "period" in section and outside != "repeat":
        raise section.error("period", 'only a repeating table has a period. Add outside = "repeat".')
    x, y = _points(section, interpolation, outside, time_unit)
    for key in ("origin", "format"):
        section.content.pop(key, None)
    embed(section, {"x": x.tolist(), "y": y.tolist(), "interpolation": interpolation, "outside": outside})
    if outside == "repeat":
        return _repeating(section, store, x, y, interpolation)
    knots, coefficients = x.copy(), _coefficients(x, y, interpolation)
    if outside == "hold":
        function = Piecewise(store, knots, coefficients)
        store.holding.append(Lookup(section.key, function.start, float(x[0]), float(x[-1])))
        return function
    # The ends belong to the range, also for a stepper that lands on them with a rounding error.
    slack = 1e-9 * (x[-1] - x[0]) + 1e-12 * np.abs(x).max()
    knots = np.concatenate([[x[0] - slack], x, [x[-1] + slack]])
    function = Piecewise(store, knots, np.pad(coefficients, ((0, 0), (1, 1)), mode="edge"))
    store.refusing.append(Lookup(section.key, function.start, float(x[0]), float(x[-1])))
    return lambda argument: within_range(function, argument)


def _repeating(
    section: Section, store: Store, x: Array, y: Array, interpolation: str
) -> Callable[[Node], Node]:
    section.require("period", "365")
    period, span = section.number("period"), x[-1] - x[0]
    closed = abs(span - period) <= 1e-12 * period
    if period < span and not closed:
        raise section.error(
            "period", f"the table spans {span:g}, more than its period. Shorten it with 'where'."
        )
    if closed and y[-1] != y[0]:
        raise section.error(
            "period",
            "the first and last rows are one period apart but differ. Remove one, or make them equal.",
        )
    if closed:
        x, y = x[:-1], y[:-1]
    # With a copy on either side, the slopes match where the periods meet.
    thrice = _coefficients(np.concatenate([x - period, x, x + period]), np.tile(y, 3), interpolation)
    coefficients = thrice[:, len(x) + 1 : 2 * len(x) + 1]
    # No knot lies on the wrap itself, where `mod` has its own threshold.
    function = Piecewise(
        store, x[1:] - x[0] if len(x) > 1 else np.array([2 * period]), _from_first(x, coefficients)
    )
    return lambda argument: function(apply("mod", argument - x[0], period))


def _from_first(x: Array, coefficients: Array) -> Array:
    """The cells' polynomials, the first one taken about its upper knot, as `Piecewise` has it."""
    if len(x) == 1:
        return np.repeat(coefficients, 2, axis=1)
    first = np.polynomial.Polynomial(coefficients[::-1, 0])(np.polynomial.Polynomial([x[1] - x[0], 1])).coef
    return np.column_stack([np.pad(first, (0, len(coefficients) - len(first)))[::-1], coefficients[:, 1:]])


def _coefficients(x: Array, y: Array, interpolation: str) -> Array:
    """[power, cell] for the cells between the points, and a constant one at each end."""
    if interpolation == "cubic":
        from scipy.interpolate import PchipInterpolator

        # It never overshoots the points, so a rate stays positive.
        inner = np.asarray(PchipInterpolator(x, y).c)
    else:
        inner = np.array([np.diff(y) / np.diff(x), y[:-1]] if interpolation == "linear" else [y[:-1]])
    coefficients = np.pad(inner, ((0, 0), (1, 1)))
    coefficients[-1, [0, -1]] = y[0], y[-1]
    return coefficients


def _points(section: Section, interpolation: str, outside: str, time_unit: str) -> tuple[Array, Array]:
    given = {"x": section.require("x", '"day"'), "y": section.require("y", '"temperature"')}
    table, columns = open_table(section, given)
    across = _across(table, columns["y"])
    skip = skips_missing(section)
    if skip:
        gaps = np.array([table.missing(column) for column in across]).all(axis=0)
        table = table.keep(~gaps & ~np.array(table.missing(columns["x"])))
    x = _positions(section, table, columns["x"], time_unit)
    if len(x) > 1 and (np.diff(x) < 0).all():
        table, x = table.reversed(), x[::-1]
    remedy = "is not above the value before it. Sort the rows, or pick one series with 'where'."
    table.require(np.diff(x, prepend=-np.inf) > 0, columns["x"], remedy)
    y = np.full((len(x), len(across)), np.nan)
    for index, column in enumerate(across):
        present = ~(skip & np.array(table.missing(column), dtype=bool))
        y[present, index] = table.keep(present).numbers(
            column, _MISSING, into=f"{section.key} {section.text('units')}"
        )
    if len(across) > 1 and len(x):
        x, values = _unfold(x, y, interpolation, closed=outside != "repeat")
    else:
        values = y[:, 0]
    if len(x) < 2:
        raise section.error("", "a table needs at least two points. Add more, or use a parameter.")
    return x, values


def _across(table: DataTable, y: Any) -> list[str | int]:
    if y == "months" and not table.matches(y):
        return [name if table.matches(name) else name[:3] for name in MONTHS]
    return y if isinstance(y, list) else [y]


def _unfold(x: Array, y: Array, interpolation: str, closed: bool) -> tuple[Array, Array]:
    """Years by months: the columns share each row's interval evenly, and a value stands for its share."""
    share = (np.diff(x).min() if len(x) > 1 else 1.0) / y.shape[1]
    present = ~np.isnan(y)
    starts, values = (x[:, None] + share * np.arange(y.shape[1]))[present], y[present]
    points = starts if interpolation == "step" else starts + share / 2
    if closed:
        points, values = np.append(points, starts[-1] + share), np.append(values, values[-1])
    if closed and interpolation != "step":
        points, values = np.append(starts[0], points), np.append(values[0], values)
    return points, values


def _positions(section: Section, table: DataTable, column: str | int, time_unit: str) -> Array:
    """Numbers as they stand, and dates as the time since `origin`."""
    texts, pattern = table.texts(column), section.text("format")
    if "origin" not in section:
        # A stored model holds its numbers as a list, whatever they look like.
        stored = isinstance(given := section.content["x"], list) and all(type(x) is float for x in given)
        if texts and not stored and (pattern or look_like_dates(texts)):
            raise table.error(
                0, column, f"{texts[0]} is a date. Give the date of t = 0, as in origin = 2020-01-01."
            )
        return table.numbers(column, _MISSING)
    if time_unit not in DAYS_IN:
        raise section.error(
            "origin", f"dates need the model's 'time_unit'. Set it to one of {', '.join(DAYS_IN)}."
        )
    start = str(section.content["origin"])
    if (origin := moment(start) or by_format(start, pattern)) is None:
        raise section.error("origin", "this is no clear date. Write it as 2020-01-31.")
    seconds = seconds_since(origin, read_dates(table, column, pattern))
    return np.array([since / (86400 * DAYS_IN[time_unit]) for since in seconds])
