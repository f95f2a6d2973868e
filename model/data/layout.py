"""Find the table in a file: its separator, its header, and its rows."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from datetime import datetime, time
from typing import NamedTuple

from ..errors import InputError, suggest
from .cells import Cell, as_text, is_missing, is_number

MAX_CELLS = 20_000_000
# In the order in which they are tried. "" leaves lines whole, for a table of one column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "")
_SAMPLE = 400
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A|[0-9]+[,;\t])")  # not a spreadsheet's error, nor a tag number
# PSPManalysis numbers its columns, and their names may hold spaces: "1:Rmax  2:E[ 0]  3:RHS norm".
_NUMBERED = re.compile(r"(?:^|\s+)[0-9]+:")
_NAME = re.compile(r"(?!-?inf$)(?:[0-9]+:)?\W*[^\W\d]", re.IGNORECASE)
_RULE = re.compile(r"[-=_|+: ]{3,}|```\w*")


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet counts
    cells: list[Cell]


class Layout(NamedTuple):
    header: list[str]
    rows: list[Row]
    separator: str = ""


def text_layout(text: str, origin: str) -> Layout:
    lines = text.split("\n")
    separators: Sequence[str] = _SEPARATORS
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" ")):  # Excel's own hint
        lines[0], separators = "", [declared[1]]
    lines = _without_comments(lines)
    first = next((i for i, line in enumerate(lines) if line.strip()), 0)
    fits = [_fit(_split(lines[: first + _SAMPLE], mark, origin), mark) for mark in separators]
    separator = separators[next((i for i, fit in enumerate(fits) if fit > 0.9), fits.index(max(fits)))]
    if not max(fits):
        raise _no_header(origin)
    return _arrange(_split(lines, separator, origin), origin, separator)


def workbook_layout(content: bytes, origin: str, sheet: str) -> Layout:
    sheets = _read_workbook(content, origin)
    if sheet and sheet not in sheets:
        raise InputError(f"{origin}: there is no sheet {sheet!r}. {suggest(sheet, sheets)}")
    tables = [sheet] if sheet else [name for name, rows in sheets.items() if _header(rows) is not None]
    if len(tables) > 1:
        raise InputError(f"{origin}: the sheets {', '.join(tables)} each hold a table. Name one as 'sheet'.")
    return _arrange(sheets[tables[0]] if tables else [], origin, "")


def _read_workbook(content: bytes, origin: str) -> dict[str, list[Row]]:
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    count = 0
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
                sheet.reset_dimensions()  # some programs state a wrong size
                rows = sheets[sheet.title] = []
                for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                    if (count := count + 1 + len(values)) > MAX_CELLS:
                        raise OverflowError(f"it has more than {MAX_CELLS:,} cells")
                    cells = [to_cell(value) for value in values]
                    if any(cell != "" for cell in cells) and not _COMMENT.match(as_text(cells[0])):
                        rows.append(Row(number, cells))
                width = max((len(row.cells) for row in rows), default=0)
                for row in rows:
                    row.cells.extend([""] * (width - len(row.cells)))
    except Exception as error:  # a damaged archive fails in the zip, the XML or the workbook's own reader
        raise InputError(
            f"{origin}: cannot be read as a workbook ({error}). Save it as xlsx or CSV."
        ) from None
    return sheets


def to_cell(value: object) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value).strip()


def _without_comments(lines: list[str]) -> list[str]:
    """Blank the comments, except a last one that is the header of the numbers below it."""
    kept = ["" if _COMMENT.match(line) else line for line in lines]
    first = next((i for i, line in enumerate(kept) if line.strip()), 0)
    above = [i for i in range(first) if lines[i].strip("# \t")]
    if above and re.match(r'[\s"]*[-+]?[.,]?[0-9]+(?![0-9]*\s*[^\W\deE])', kept[first]):
        header = lines[above[-1]].strip()
        kept[above[-1]] = header.lstrip("# \t") if header[1] not in ",;" else header
        if len(names := _NUMBERED.split(kept[above[-1]])) > 2 and not names[0]:
            kept[above[-1]] = " ".join(f'"{name}"' for name in names[1:])
    return kept


def _split(lines: list[str], separator: str, origin: str) -> list[Row]:
    lines = ["" if _RULE.fullmatch(line) else line for line in lines]
    if separator == " ":
        split = [[quoted or bare for quoted, bare in _WORD.findall(line)] for line in lines]
    elif not separator:
        split = [[line.strip().strip('"')] for line in lines]
    else:
        split = _split_quoted(lines, separator, origin)
    rows = (Row(number, [cell.strip() for cell in cells]) for number, cells in enumerate(split, 1))
    return [row for row in rows if any(row.cells)]


def _split_quoted(lines: list[str], separator: str, origin: str) -> list[list[str]]:
    """The cells of each line. A quoted cell may run on over several lines, which are then left empty."""
    split: list[list[str]] = []
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # A quotation mark that was never closed would swallow whole rows.
            swallowed = lines[len(split) + 1 : reader.line_num]
            if len(cells) > 1 and sum(line.count(separator) >= len(cells) - 1 for line in swallowed) > (
                sum(line.count('"') for line in swallowed) % 2 and cells[-1].count("\n") == 0
            ):
                raise csv.Error("a quotation mark is not closed")
            split += [cells] + [[]] * len(swallowed)
    except csv.Error as error:
        raise InputError(f"{origin}, row {len(split) + 1}: {error}. Mend the row.") from None
    return split


def _fit(rows: list[Row], separator: str) -> float:
    """The share of the rows under the header that are as wide as it."""
    if (header := _header(rows)) is None or (separator and len(rows[header + 1].cells) < 2):
        return 0
    body = _without_notes(rows[header + 1 :])
    width = _filled_width(rows[header])
    named = _has_row_names(rows[header], body, separator)
    share = sum(_filled_width(row) <= width + named <= len(row.cells) for row in body) / len(body)
    # Under "age,lx", the lines "1,2" are not one column of decimals.
    return share / 4 if not separator and re.search("[,;\t]", as_text(rows[header].cells[0])) else share


def _header(rows: list[Row]) -> int | None:
    """The position of the last full row of words above the numbers."""
    rows = rows[:_SAMPLE]
    numbers = [{i for i, cell in enumerate(row.cells) if is_number(cell)} for row in rows]
    with_numbers = [columns for columns in numbers if columns]
    if not with_numbers:
        return None
    # The later rows decide which columns hold numbers, since a title may hold some too.
    later = with_numbers[len(with_numbers) // 2 :]
    counts = Counter(column for columns in later for column in columns)
    numeric = {column for column, count in counts.items() if 2 * count >= max(counts.values())}

    def is_data(position: int) -> bool:
        cells = rows[position].cells
        known = all(c < len(cells) and (c in numbers[position] or is_missing(cells[c])) for c in numeric)
        return known and bool(numbers[position]) and (_filled(rows[position]) > 1 or len(numeric) == 1)

    first = next((i for i in range(len(rows)) if is_data(i)), numbers.index(later[0]))
    width = _filled(rows[first])
    full = [i for i in range(first) if _filled(rows[i]) >= max(width - 1, min(width, 2))]
    named = [i for i in full if any(map(_is_name, rows[i].cells))]
    words = [i for i in named if not numbers[i] and not any(map(_is_placeholder, rows[i].cells))]
    # Years or ages may head columns, so a row with numbers serves if no row of words is as wide.
    wide = [i for i in words if _filled_width(rows[i]) == _filled_width(rows[first])]
    return next((found[-1] for found in (wide, words, named) if found), None)


def _is_name(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_NAME.match(cell)) and not is_missing(cell)


def _is_placeholder(cell: Cell) -> bool:
    return cell != "" and as_text(cell).upper() in ("NA", "N/A", "NAN", "#N/A", "-")


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _filled_width(row: Row) -> int:
    return max(i for i, cell in enumerate(row.cells, 1) if cell != "")


def _without_notes(body: list[Row]) -> list[Row]:
    """Drop lines of prose under the table, such as its source."""
    end = len(body)
    while end > 1 and len(body[0].cells) > 1 and _is_note(body[end - 1], body[0]):
        end -= 1
    return body[:end]


def _is_note(row: Row, first: Row) -> bool:
    opening = as_text(row.cells[0])
    if re.match(r"(?:(?:sources?|notes?|data)\s*:|\*+\s*\w)", opening, re.IGNORECASE):
        return True
    return (
        _filled_width(row) == 1 and is_number(first.cells[0]) and bool(re.match(r"[^\W\d]\w*\W+\w", opening))
    )


def _has_row_names(header: Row, body: list[Row], separator: str) -> bool:
    """R's write.table numbers the rows in a column without a header."""
    return separator != "," and all(
        len(row.cells) == len(header.cells) + 1 and row.cells[0] == str(n) for n, row in enumerate(body, 1)
    )


def _arrange(rows: list[Row], origin: str, separator: str) -> Layout:
    if (position := _header(rows)) is None:
        raise _no_header(origin)
    top = rows[position]
    body = [row for row in _without_notes(rows[position + 1 :]) if row.cells != top.cells]
    header = [""] * _has_row_names(top, body, separator) + [
        as_text(c) for c in top.cells[: _filled_width(top)]
    ]
    usual = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    for row in body:
        if not _filled_width(row) <= len(header) <= len(row.cells) or len(row.cells) not in (
            usual,
            len(header),
        ):
            raise InputError(
                f"{origin}, row {row.number}: there are {len(row.cells)} cells, and the header in row "
                f"{top.number} has {len(header)}. Look for a missing value or a stray separator."
            )
        label = next(as_text(cell) for cell in row.cells if cell != "")
        if row is body[-1] and re.fullmatch(r"(grand )?(totals?|sum|mean|average):?", label, re.IGNORECASE):
            raise InputError(
                f"{origin}, row {row.number}: {label!r} sums up the other rows. Remove this row."
            )
    return Layout(header, [Row(row.number, row.cells[: len(header)]) for row in body], separator)


def _no_header(origin: str) -> InputError:
    return InputError(
        f"{origin}: no table was found. It needs a row with one name for each column, and numbers below it."
    )
