"""The mean time a that those who die in an age class have lived in it (Preston et al. 2001, chapter 3).

In a class of width n that l enter and l' leave, the person-years lived are L = n l' + a (l - l').
"""

import math
from collections.abc import Iterator

import numpy as np

from ...base.errors import InputError
from ..definition import Array
from .life_checks import rounding
from .life_columns import counts_survivors, is_commutation
from .life_values import LifeValues


def time_lived(given: LifeValues, measure: str, widths: Array) -> Array:
    """NaN where it is not known. A column that was only guessed is left out if it does not fit."""
    if (column := given.columns.find("time_lived")) is not None:
        given.roles["time_lived"], guessed = column, "time_lived" not in given.stated
        try:
            lived = given.values("time_lived")
            given.require(~(lived[:-1] > widths[:-1]), "time_lived", "is longer than its class. Correct it.")
            if not guessed or not (counts_survivors(lived) or is_commutation(given.table, column)):
                return lived
        except InputError:
            if not guessed:
                raise
        del given.roles["time_lived"]
        given.notes.append(f"{given.name(column)} is left out, as it does not fit the time lived in a class.")
    return np.append(_from_person_years(given, measure, widths[:-1]), np.nan)


def times_left(given: LifeValues) -> Iterator[tuple[str | int, float]]:
    """The life expectancy in an open last class, by each column that gives it: 1 / m = e = T / l."""

    def last(role: str, column: str | int | None) -> float:
        return float(given.legible(role, column)[-1]) or math.nan

    if rate := given.measures.get("hazard"):
        yield rate, 1 / last("hazard", rate)
    if "time_lived" not in given.columns.off and (column := given.columns.find("life_expectancy")):
        yield column, last("life_expectancy", column)
    if found := _person_years(given):
        yield found[1], last(*found) / last("survivorship", given.measures.get("survivorship"))


def _person_years(given: LifeValues) -> tuple[str, str | int] | None:
    """The role and the column of nLx, or else of Tx."""
    for role in () if "time_lived" in given.columns.off else ("years_within", "years_above"):
        if (column := given.columns.find(role)) and column not in given.measures.values():
            return role, column
    return None


def _from_person_years(given: LifeValues, measure: str, widths: Array) -> Array:
    """For each class but the last. NaN where a constant hazard gives the printed L, to rounding."""
    unknown = np.full(len(widths), np.nan)
    if (found := _person_years(given)) is None:
        return unknown
    printed, name = given.legible(*found), given.name(found[1])
    years = printed[:-1] if found[0] == "years_within" else -np.diff(printed)
    alive = given.legible("survivorship", given.measures.get("survivorship"))
    if np.isnan(alive).all() and measure.endswith("probability") and years[0] > 0:
        chance, radix = given.values(measure)[:-1], 10 ** np.ceil(np.log10(years[0] / widths[0]))
        alive = radix * np.cumprod([1, *(1 - chance if measure == "death_probability" else chance)])
    least, most = widths * alive[1:], widths * alive[:-1]
    # A difference of Tx has two rounding errors, and a qx of six digits leaves 1e-6 of those alive.
    error = 2 * rounding(printed) + 1e-6 * most
    if (np.abs(years - years.clip(least, most)) > error + widths * rounding(alive)).any():
        given.notes.append(f"{name} is left out, as it does not fit the numbers alive.")
        return unknown
    with np.errstate(all="ignore"):
        lived, if_constant = widths * (years - least) / (most - least), (most - least) / np.log(most / least)
    known = (np.abs(years - if_constant) > error) & (lived > 0) & (lived < widths)
    if known.any():
        given.notes.append(f"The time lived in a class by those who die in it follows from {name}.")
    return np.where(known, lived, np.nan)
