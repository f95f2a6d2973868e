"""What one cell of a table means: a number in some country's spelling, a missing value, or text."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import datetime, time, timedelta
from typing import TypeAlias

# Spreadsheets and arrays give numbers as such, and text files give text.
Cell: TypeAlias = str | float

_GROUPS = "[ '’\u00a0\u2009\u202f]"
_NUMBER = re.compile(
    rf"(?P<sign>[-+−–]?)(?P<digits>[0-9]{{1,3}}(?:{_GROUPS}[0-9]{{3}})+(?:[.,][0-9]*)?|[.,]?[0-9][0-9.,]*)"
    r"(?:[eEdD](?P<exponent>[-+−]?[0-9]+))?(?P<percent>\s?%)?"
)
_WITH_MARK = {
    ".": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:,[0-9]{3})+)(?:\.[0-9]*)?"),
    ",": re.compile(r"(?:[0-9]*|[1-9][0-9]{0,2}(?:\.[0-9]{3})+)(?:,[0-9]*)?"),
}
_MISSING = re.compile(
    r"|na|n/a|n\.a\.|n\.?d\.?|<na>|-?nan|nat|null|none|missing|[-–—.?*:…]+|#[a-z/0]+[!?]?", re.IGNORECASE
)
# -99, -999.9, -9999 and the like stand for "not measured" in climate and survey files.
_SENTINEL = re.compile(r"[-−]99+(?:[.,]9*0*)?")


class Percentage(float):
    """A number that a spreadsheet shows with a percent sign, and stores as a share."""


class Duration(str):
    """A length of time, which is no number until a unit is chosen."""


class Uncomputed(str):
    """A spreadsheet's formula whose value is not stored."""

    fault: str

    @classmethod
    def at(cls, place: str) -> "Uncomputed":
        cell = cls("=")
        cell.fault = (
            f"cell {place} is a formula with no stored value. Open the workbook in a spreadsheet program "
            "and save it."
        )
        return cell


def to_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, float) or (type(value) is int and abs(value) < 1e308):
        return float(value)
    if isinstance(value, timedelta):
        return Duration(value)
    # pandas's missing date is a datetime that does not equal itself.
    if isinstance(value, datetime) and value == value and value.timetz() == time():
        return value.date().isoformat()
    return str(value).strip()


def plain(text: str) -> str:
    """With full-width signs and the digits of other scripts as ASCII. NFKC would also make 102 of 10²."""
    if text.isascii():
        return text
    narrow = re.sub("[\uff01-\uff5e\u3000]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
    return re.sub(r"\d", lambda digit: str(int(digit[0])), narrow)


def has_percent_sign(cell: Cell) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and cell.endswith(("%", "％")))


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    text = plain(as_text(cell))
    return bool(_MISSING.fullmatch(text) or _SENTINEL.fullmatch(text))


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_WITH_MARK, cell)
    if not (match := _NUMBER.fullmatch(plain(cell))):
        return {}
    digits = re.sub(_GROUPS, "", match["digits"])
    sign = "-" * (match["sign"] not in "+")
    exponent = int((match["exponent"] or "0")[:12].replace("−", "-")) - 2 * bool(match["percent"])
    return {
        mark: float(f"{sign}{digits.replace(group, '').replace(mark, '.')}e{exponent}")
        for mark, group in (".,", ",.")
        # Nobody groups thousands before an exponent.
        if _WITH_MARK[mark].fullmatch(digits) and not (match["exponent"] and group in digits)
    }


def is_number(cell: Cell) -> bool:
    return bool(readings(cell))


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The marks that some cell can only be using: 0,6 shows a decimal comma, while 1,234 shows nothing."""
    return {next(iter(found)) for found in map(readings, set(cells)) if len(found) == 1}
