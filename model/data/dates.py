"""Dates in a column, however they are written. Where day and month could be swapped, ask."""

import re
from collections.abc import Sequence
from datetime import datetime

from .cells import plain
from .table import DataTable

MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905

_CLOCK = re.compile(
    r"(?:,? +(?:at )?|T)(?P<hour>[0-9]{1,2})(?P<rest>:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?) ?"
    r"(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[-+][0-9]{2}(?::?[0-9]{2})?)?$",
    re.IGNORECASE,
)
_YEAR, _DAY, _NAME = r"(?P<y>[0-9]{4})", r"(?P<d>[0-9]{1,2})(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})"
_MONTH, _BREAK = r"(?P<m>[0-9]{1,2})", r"[-/., ]*"
_CLEAR = [
    rf"{_YEAR}(?:[-/.]|年){_MONTH}(?:[-/.]|月){_DAY}日?",
    rf"{_YEAR}[-/M]{_MONTH}",
    rf"{_MONTH}[-/]{_YEAR}",
    rf"{_YEAR}{_BREAK}{_NAME}(?:{_BREAK}{_DAY})?",
    rf"(?:{_DAY}{_BREAK})?{_NAME}{_BREAK}{_YEAR}",
    rf"{_NAME}{_BREAK}{_DAY}[-/., ]+{_YEAR}",
]
_DAY_FIRST = rf"{_DAY}[-/.] ?{_MONTH}[-/.] ?{_YEAR}"
_MONTH_FIRST = rf"{_MONTH}[-/.] ?{_DAY}[-/.] ?{_YEAR}"
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
# A year of 1800 to 2199, a month and a day, perhaps with the time: 20210131 or 202101311200.
_PACKED = re.compile(r"((?:1[89]|2[01])[0-9]{6})((?:[0-9]{2}){0,3})")


def read_dates(table: DataTable, column: str | int, pattern: str) -> list[datetime]:
    """`pattern` is the user's `format`, in the codes of strptime."""
    texts = table.texts(column)
    # A workbook or an array hands over true dates, which are written as in ISO 8601 whatever they looked like.
    if pattern and not any(by_format(text, pattern) for text in texts) and all(map(_iso, texts)):
        pattern = ""
    if pattern:
        moments = [by_format(text, pattern) for text in texts]
        table.require(map(bool, moments), column, f"does not fit format = {pattern!r}. Correct one of them.")
        return list(filter(None, moments))
    day_first, month_first = ([moment(text, order) for text in texts] for order in (_DAY_FIRST, _MONTH_FIRST))
    if all(day_first) and all(month_first):
        mark = next((found[0] for text in texts if (found := re.search("[-/.]", text))), "/")
        table.require(
            (one == other for one, other in zip(day_first, month_first, strict=True)),
            column,
            f'could have the day or the month first. Say which, as in format = "%d{mark}%m{mark}%Y".',
        )
    moments = min(day_first, month_first, key=lambda found: found.count(None))
    if all(re.fullmatch(r"[1-6][0-9]{4}(?:\.[0-9]+)?", text) for text in texts):
        remedy = "is a number. If it is a spreadsheet's date, format it as one. If not, remove 'origin'."
        table.require(map(bool, moments), column, remedy)
    table.require(
        map(bool, moments),
        column,
        'is no clear date. Write it as 2020-01-31, or say how it is written, as in format = "%d/%m/%y".',
    )
    return list(filter(None, moments))


def look_like_dates(texts: Sequence[str]) -> bool:
    """Packed dates are numbers too, so they count only if every row is one."""
    first = plain(texts[0])
    if _PACKED.fullmatch(first):
        return all(_PACKED.fullmatch(plain(text)) and moment(text) for text in texts)
    if re.match(r"[0-9]+([-/.])[0-9]{1,2}\1[0-9]{1,4}(?!\S*[,.])", first):
        return True
    return not re.fullmatch(r"[0-9.,]*", first) and moment(first) is not None


def moment(text: str, *orders: str) -> datetime | None:
    """The date, if it can be read in one way only, or in one of the further `orders`."""
    text = _WEEKDAY.sub("", plain(text).strip())
    if packed := _PACKED.fullmatch(text):
        text = "T".join(filter(None, packed.groups()))
    if found := _iso(text):
        return found
    clock = _CLOCK.search(text)
    day = text[: clock.start()] if clock else text
    for order in (*_CLEAR, *orders):
        if match := re.fullmatch(order, day, re.IGNORECASE):
            date = f"{match['y']}-{_month(match['m']):02}-{int(match.groupdict().get('d') or 1):02}"
            return _iso(date + (_time(clock) if clock else ""))
    return None


def by_format(text: str, pattern: str) -> datetime | None:
    try:
        return datetime.strptime(plain(text), pattern)
    except (ValueError, re.error):
        return None


def seconds_since(origin: datetime, moments: Sequence[datetime]) -> list[float]:
    """A time without a zone is taken to be in that of the origin, or else of the first row with one."""
    zone = next((m.tzinfo for m in (origin, *moments) if m.tzinfo), None)
    start, *rest = (m.replace(tzinfo=m.tzinfo or zone) for m in (origin, *moments))
    return [(m - start).total_seconds() for m in rest]


def _iso(text: str) -> datetime | None:
    try:
        # fromisoformat takes any character between the date and the time, and so would read 20210131.25.
        return None if re.match(r"[0-9]{8}[^T ]", text) else datetime.fromisoformat(text)
    except ValueError:
        return None


def _month(word: str) -> int:
    if word.isdecimal():
        return int(word)
    return next((number for number, name in enumerate(MONTHS, 1) if name.startswith(word.lower())), 0)


def _time(clock: re.Match[str]) -> str:
    hour, zone = int(clock["hour"]), (clock["zone"] or "").upper()
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "pm")
    return f"T{hour:02}{clock['rest']}{'Z' if zone.isalpha() else zone}"
