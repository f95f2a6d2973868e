"""Phrases that reports share."""

from collections.abc import Sequence

from ...model.definition import Definition
from .result import number

_COUNTABLE = ("time unit", "year", "month", "week", "day", "hour", "minute", "second", "generation")


def duration(definition: Definition, length: float, digits: int = 3) -> str:
    """A length of time with the model's unit, as in "26.7 days"."""
    unit = definition.time_unit if definition.time_unit not in ("", "1") else "time unit"
    shown = number(float(f"{length:.{digits}g}"), max(digits, 6))
    return f"{shown} {unit}{'s' if unit in _COUNTABLE and shown != '1' else ''}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
