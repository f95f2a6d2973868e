"""Read a population's `life_table` as its mortality and fecundity."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import printable
from ...base.progress import announce
from ..definition import AGE, Array
from ..graph import ZERO, Node, apply
from ..section import Section
from .columns import SOURCE_KEYS, embed, open_table
from .headers import DAYS_IN
from .life_columns import ROLES, is_off
from .life_reader import SETTINGS, LifeReader
from .life_table import LifeTable
from .lookup import Piecewise, Store


class VitalRates(NamedTuple):
    mortality: Node
    fecundity: Node
    max_age: float | None


def read_vital_rates(section: Section, store: Store, time_unit: str) -> VitalRates:
    section.allow([*ROLES, *SETTINGS, *(key for key in SOURCE_KEYS if key != "missing")])
    given = {role: section.content[role] for role in ROLES if role in section}
    table, columns = open_table(section, {role: c for role, c in given.items() if not is_off(c)})
    for role in (role for role, column in columns.items() if isinstance(column, list)):
        raise section.error(role, 'this must name one column. Write a sum of columns as "males + females".')
    reader = LifeReader(
        table,
        given | columns,
        ages=section.text("ages"),
        width=section.number("width") if "width" in section else None,
        daughters=section.number("daughters") if "daughters" in section else 1.0,
        spell=lambda key: f"life_table.{key}",
    )
    life = reader.read()
    if life.first_age:
        raise reader.table.error(
            0,
            reader.roles["age"],
            "a model needs survival up to this age, which is not given. Start at age 0.",
        )
    _tell(section, reader, life, time_unit)
    for role in given:
        del section.content[role]
    embed(section, _stored(reader))
    if life.offspring[0] > 0 and life.ages[0] == 0:
        raise reader.table.error(
            0, reader.roles["fecundity"], "newborns cannot breed at age 0. Give the column as 'birth_rate'."
        )
    fecundity = _steps(store, life.edges[:-1], life.birth_rate) + _spread_births(store, life)
    end = float(life.edges[-1])
    return VitalRates(_steps(store, life.edges[:-1], life.hazard), fecundity, end if end < np.inf else None)


def _tell(section: Section, reader: LifeReader, life: LifeTable, time_unit: str) -> None:
    if "file" in section:
        announce(f"{life.origin}: {' '.join(note for note in life.notes if note not in reader.doubts)}")
    doubts = list(reader.doubts)
    if time_unit in DAYS_IN and reader.given.age_unit not in ("", time_unit):
        doubts.append(f"Its ages are in {reader.given.age_unit}s, but the model counts them as {time_unit}s.")
    if doubts:
        warnings.warn(printable(f"{life.origin}: {' '.join(doubts)}"), stacklevel=2)


def _stored(reader: LifeReader) -> dict[str, Any]:
    """Columns that give the same table again. A list in TOML may mix numbers and text."""
    values = {role: reader.given.values(role).tolist() for role in reader.roles if role != "age"}
    if "time_lived" in values or (reader.lived > 0).any():
        values["time_lived"] = [time if time >= 0 else "" for time in reader.lived.tolist()]
    *ages, last = reader.listed.tolist()
    if reader.marked_open:
        last = f"{last:.10f}+"
    elif reader.labels.ends[-1] > last:
        last = f"[{last:.10f},{reader.labels.ends[-1]:.10f})"
    # Labels may have settled what the bare ages leave open.
    settled = {"ages": "start"} if reader.is_cohort and not reader.ages else {}
    return {"age": [*ages, last], **values, **settled}


def _steps(store: Store, starts: Array, values: Array) -> Node:
    """A step function of age, with a threshold only where it jumps by more than rounding."""
    jumps = np.flatnonzero(np.abs(np.diff(values)) > 1e-12 * values[1:]) + 1
    if not len(jumps):
        return ZERO + float(values[0])
    return Piecewise(store, starts[jumps], values[None, np.append(0, jumps)])(AGE)


def _spread_births(store: Store, life: LifeTable) -> Node:
    """Births at the listed ages as a fecundity in continuous time, with the same R0 and growth rate.

    Those due at age x are spread over a window around x, in proportion to exp(r (a - x) / 2). Discounting at
    the growth rate r mirrors that weight, so each window adds to R0 and to Lotka's sum just what x did.
    """
    breeding = (life.offspring > 0) & (life.ages < life.edges[-1])
    if not breeding.any():
        return ZERO
    gaps = np.diff(life.ages)
    reach = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1])) / 2
    reach = np.minimum(reach, np.minimum(life.ages, life.edges[-1] - life.ages))[breeding]
    ages, tilt = life.ages[breeding], life.growth_rate / 2
    area = 2 * np.sinh(tilt * reach) / tilt if tilt else 2 * reach
    height = life.offspring[breeding] * life.survivorship(ages) / area
    knots = np.unique(np.round(np.concatenate([ages - reach, ages + reach, life.edges[1:-1]]), 12))
    knots = knots[(knots > ages[0] - reach[0] - 1e-11) & (knots < ages[-1] + reach[-1] + 1e-11)]
    starts, middles = knots[:-1], (knots[:-1] + knots[1:]) / 2
    window = np.searchsorted(ages - reach, middles) - 1
    inside = middles < (ages + reach)[window]
    scale = inside * height[window] * np.exp(tilt * (starts - ages[window])) / life.survivorship(starts)
    # Fecundity rises as survivorship falls, so that their product has the window's shape.
    slope = tilt + life.hazard[np.searchsorted(life.edges, middles) - 1]
    exponent = Piecewise(store, knots, np.pad(np.array([slope, 0 * slope]), ((0, 0), (1, 1))))
    factor = apply("load", store.add(np.pad(scale, 1)) + exponent.cell(AGE))
    return factor * apply("exp", exponent(AGE))
