"""What one cell of a table means: a number in some country's spelling, a missing value, or text."""

import re
from collections.abc import Iterable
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
    r"|na|n/a|n\.a\.|n\.?d\.?|<na>|-?nan|null|none|missing|[-–—.?*]+|#[a-z/0]+[!?]?", re.IGNORECASE
)
# -99, -999.9, -9999 and the like stand for "not measured" in climate and survey files.
_SENTINEL = re.compile(r"[-−]99+(?:[.,]9*0*)?")


def as_text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else repr(cell).removesuffix(".0")


def is_missing(cell: Cell) -> bool:
    text = as_text(cell)
    return bool(_MISSING.fullmatch(text) or _SENTINEL.fullmatch(text))


def readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    if not isinstance(cell, str):
        return dict.fromkeys(_WITH_MARK, cell)
    if not (match := _NUMBER.fullmatch(cell)):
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
