"""The labels of age classes, such as <1, 1-4, [5,10), Y_GE85 and "85 years and over"."""

import html
import math
import re
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError
from ..definition import Array
from .cells import Cell, as_text, is_missing, is_number, plain
from .headers import DAYS_IN, TIME, time_unit
from .table import DataTable

_N = r"[0-9][0-9.,]*"
_MORE = r"\+|_?plus|-|(?:and|or|&) ?(?:over|older|above|more|up|\+)|- ?(?:inf|∞|ω)"
# How a label ends. "Through" may include its end: 1-4 stops at age 5, but 1-5 does too if 5-10 follows.
_FORMS = [
    ("before", rf"(?:<|under|less than|below|younger than|lt) ?(?P<end>{_N})"),
    ("through", rf"(?:<=|≤|up to|le) ?(?P<end>{_N})"),
    ("through", rf"(?P<end>{_N}) (?:and|or) (?:under|younger|less)"),
    ("before", rf"(?P<start>{_N}) ?(?:-|to) ?(?:<|under|less than) ?(?P<end>{_N})"),
    ("through", rf"(?P<start>{_N}) ?(?:-|_|to|t) ?(?P<end>{_N})"),
    ("open", rf"(?P<start>{_N}) ?(?:{_MORE})"),
    ("open", rf"(?:>=|≥|ge) ?(?P<start>{_N})"),
    ("open", r"[\[(] ?(?P<start>[0-9][0-9.e+]*) ?[,;] ?(?:\+?inf(?:inity)?|∞)? ?[\])\[]"),
    ("rest", "open"),  # Eurostat's Y_OPEN starts where the others end
    ("above", rf"(?:>|over|above|older than|more than|gt) ?(?P<start>{_N})"),
    ("before", r"[\[(] ?(?P<start>[0-9][0-9.e+]*) ?[,;] ?(?P<end>[0-9][0-9.e+]*) ?[)\[]"),
    ("through", r"[\[(] ?(?P<start>[0-9][0-9.e+]*) ?[,;] ?(?P<end>[0-9][0-9.e+]*) ?\]"),
    ("", rf"(?P<start>{_N})"),
]
_UNIT = re.compile(rf"(?<![a-z])(?:({TIME})\.?|(?<=[0-9+]) ?y)(?: old| of age)?(?![a-z])")
_PREFIX = re.compile(r"^(?:aged?s?|from|y)[ _]?(?=[0-9<>]|[lg][te]|under|open)")
_NO_CLASS = re.compile(r"total|all(?: ages)?|unk(?:nown)?|not stated", re.IGNORECASE)


class _Label(NamedTuple):
    start: Cell
    end: Cell
    form: str = ""
    units: tuple[str, ...] = ()


class AgeClasses(NamedTuple):
    table: DataTable  # with its rows in the order of their labels
    starts: Array
    ends: Array  # NaN where a label does not say, and infinite for an open class
    unit: str  # of time, if the labels name one
    left_out: list[str]  # labels of rows that are no class, such as a total


def read_age_classes(table: DataTable, column: str | int) -> AgeClasses:
    texts = table.texts(column)
    left_out = list(dict.fromkeys(filter(_NO_CLASS.fullmatch, texts))) if len(set(texts)) > 2 else []
    table = table.keep(text not in left_out for text in texts) if left_out else table
    labels = [_label(cell) for cell in table.cells(column)]
    table.require(
        (label.form != "unknown" for label in labels),
        column,
        "is no age. Write a number, or a label such as 1-4 or 85+, which a spreadsheet must hold as text.",
    )
    starts = table.parse([label.start for label in labels], column)
    ends = table.parse([label.end for label in labels], column)
    forms = np.array([label.form for label in labels])
    step = np.array([_last_digit(end) for end in ends])
    unit = max((unit for label in labels for unit in label.units), key=DAYS_IN.__getitem__, default="")
    if unit:
        first, last = (
            np.array([DAYS_IN[(label.units or [unit])[side]] / DAYS_IN[unit] for label in labels])
            for side in (0, -1)
        )
        starts, ends, step = starts * first, ends * last, step * last
    # "Over 84" follows 80-84, and so means 85+.
    inclusive = (forms == "through") & _inclusive(starts, ends)
    for row in np.flatnonzero(forms == "above"):
        starts[row] += step[row] * (inclusive & (ends == starts[row])).any()
    starts[forms == "rest"] = (ends + step * (inclusive | (forms == "single"))).max()
    # Labels that say where they stand may come in any order: agencies sort them as text.
    if (forms != "").mean() > 0.5 and len(set(starts)) == len(starts):
        order = np.argsort(starts)
        table, starts, ends, forms, step = (
            table.take(order),
            starts[order],
            ends[order],
            forms[order],
            step[order],
        )
    return AgeClasses(table, starts, _true_ends(starts, ends, forms, step), unit, left_out)


def require_rising(classes: AgeClasses, column: str | int, where: str) -> None:
    """`where` is the option that picks rows, as the user would write it."""
    table, rising = classes.table, np.diff(classes.starts, prepend=-1) > 0
    table.require(classes.starts >= 0, column, "is negative. Correct it.")
    if not rising.all():
        remedy = _choice_of_rows(table, int(np.argmin(rising)), where)
        table.require(rising, column, f"is not above the age before it. {remedy}")
    if len(table) < 2:
        raise InputError(f"{table.origin}: a life table needs at least two ages. Add more rows.")


def _choice_of_rows(table: DataTable, again: int, where: str) -> str:
    """Ages that start `again` mean several tables in one file. Find the column that tells them apart."""
    for position, name in enumerate(table.header):
        cells = [row.cells[position] for row in table.rows]
        if len(set(cells[:again])) == 1 and cells[again] != cells[0] and len(set(cells)) <= len(cells) / 2:
            choices = ", ".join(list(dict.fromkeys(map(as_text, cells)))[:12])
            return f"There is a table for each {name} ({choices}). Pick one with {where}."
    return f"Sort the rows by age, or choose some of them with {where}."


def require_adjacent(classes: AgeClasses, column: str | int, gaps_allowed: bool) -> None:
    """Hold each label that states its end against the start of the next."""
    table, texts = classes.table, classes.table.texts(column)
    labels = [_label(text) for text in texts]
    # The message counts as the labels do: after 5-9 the next five years are 10 to 14.
    inclusive = any(own.end != f"{e:g}" for own, e in zip(labels, classes.ends, strict=True) if e < math.inf)
    for row, (end, start) in enumerate(zip(classes.ends, classes.starts[1:], strict=False), 1):
        # A month is not a whole number of days or weeks.
        slack = start * (0.1 if len({*labels[row - 1].units[-1:], *labels[row].units[:1]}) > 1 else 1e-9)
        before, own = texts[row - 1][:40], texts[row][:40]
        if end > start + slack:
            raise table.error(row, column, f"{own} overlaps {before}. Keep one set of age classes.")
        if end < start - slack and not gaps_allowed:
            last = start - (inclusive and end % 1 == start % 1 == 0)
            ages = f"age {end:g} is" if last == end else f"ages {end:g} to {last:g} are"
            raise table.error(row, column, f"{ages} missing between {before} and {own}. Add a row.")


def _label(cell: Cell) -> _Label:
    if type(cell) is not str or is_number(cell) or is_missing(cell):
        return _Label(cell, 0.0)
    text = re.sub(r"\s+", " ", re.sub("[‐‑‒–—−~〜]", "-", plain(html.unescape(cell[:200])))).lower()
    units = tuple(time_unit(word or "year") for word in _UNIT.findall(text))
    code = text.startswith("y")
    text = re.sub(" +", " ", _PREFIX.sub("", _UNIT.sub("", text).strip()))
    for form, pattern in _FORMS:
        if match := re.fullmatch(pattern, text):
            start = match.groupdict().get("start", 0.0)
            if code and not form:  # Eurostat's Y7 is one year of age
                return _Label(start, start, "single", units)
            return _Label(start, match.groupdict().get("end", 0.0), form, units)
    return _Label(cell, 0.0, "unknown")


def _last_digit(end: float) -> float:
    """What lies between a class that includes its end and the next: 1 after 4, and 0.1 after 4.9."""
    return next((10.0**-digits for digits in range(7) if round(end, digits) == end), 0.0)


def _inclusive(starts: Array, ends: Array) -> bool:
    """Whether most ranges stop short of the next start, as 1-4 and 5-9 do, and 1-5 and 5-10 do not."""
    ranges = (ends > starts)[:-1]
    touching = np.isclose(ends[:-1], starts[1:], rtol=1e-9, atol=0)
    return bool(2 * touching[ranges].sum() <= ranges.sum())


def _true_ends(starts: Array, ends: Array, forms: Array, step: Array) -> Array:
    through = forms == "through"
    inclusive = _inclusive(starts, np.where(through, ends, 0))
    touching = np.append(np.isclose(ends[:-1], starts[1:], rtol=1e-9, atol=0), False)
    ends = ends + step * ((through & inclusive & ~touching) | (forms == "single"))
    # A bare 0 before 1-4 is one year of age.
    bare = (forms == "") & (starts % 1 == 0) & np.append(through[1:], False) & inclusive
    bare &= np.append(np.diff(starts) >= 1, False)
    ends = np.where(forms == "", np.where(bare, starts + 1, np.nan), ends)
    return np.where(np.isin(forms, ["open", "above", "rest"]), math.inf, ends)
