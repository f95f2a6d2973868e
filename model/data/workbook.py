"""The filled cells of an xlsx workbook (ECMA-376, part 1, section 18).

The sheets are read here and not by openpyxl, which cannot tell a formula with no stored value from an empty
cell, pads rows to the farthest formatted cell, and warns about styles.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from xml.etree.ElementTree import Element, iterparse, parse

from ...base.errors import InputError
from .cells import Cell, Percentage, Uncomputed, to_cell

MAX_CELLS = 20_000_000
_WIDEST_GAP = 50  # of empty columns; a wider one is closed up, so that a stray far cell costs no memory


def read_workbook(content: bytes, origin: str) -> dict[str, dict[int, list[Cell]]]:
    """For each sheet its filled rows by number, all equally long."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            book = _Workbook(archive)
            return {name: _padded(book.filled_cells(part)) for name, part in book.sheets.items()}
    except Exception as error:  # a damaged archive fails in the zip, the XML or any of its references
        cause = str(error).strip("\"'") or "a part is missing"
        raise InputError(
            f"{origin}: cannot be read as a workbook ({cause}). Save it as xlsx or CSV."
        ) from None


class _Workbook:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive
        main = next(part for kind, part in self._links("").values() if kind == "officeDocument")
        links, root = self._links(main), self._root(main)
        parts = dict(links.values())
        self.sheets = {}
        for sheet in root.iterfind("{*}sheets/{*}sheet"):
            kind, part = links[next(value for key, value in sheet.items() if key.endswith("}id"))]
            if kind == "worksheet":
                self.sheets[sheet.attrib["name"]] = part
        self.from_1904 = _is_set(root, "workbookPr", "date1904")
        self.asks_to_be_computed = _is_set(root, "calcPr", "fullCalcOnLoad")
        strings = self._each(parts["sharedStrings"], "si") if "sharedStrings" in parts else ()
        self.strings = [_text(string) for string in strings]
        self.formats = _number_formats(self._root(parts["styles"])) if "styles" in parts else {}

    def filled_cells(self, part: str) -> dict[int, dict[int, Cell]]:
        from openpyxl.utils import coordinate_to_tuple, get_column_letter

        rows: dict[int, dict[int, Cell]] = {}
        formulas: dict[tuple[int, int], Cell | None] = {}
        number = count = 0
        for row in self._each(part, "row"):
            number, column = int(float(row.get("r", number + 1))), 0
            for cell in row.iterfind("{*}c"):
                column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                value = self._value(cell)
                if cell.find("{*}f") is not None:
                    formulas[number, column] = value
                if value is not None and value != "":
                    rows.setdefault(number, {})[column] = value
            _check_size(count := count + 1 + len(row))
        # Programs that cannot compute store no value, or store 0 for every formula and ask to be computed.
        all_zero = self.asks_to_be_computed and all(value == 0 for value in formulas.values())
        for (number, column), value in formulas.items():
            if value is None or all_zero:
                rows.setdefault(number, {})[column] = Uncomputed.at(f"{get_column_letter(column)}{number}")
        return rows

    def _value(self, cell: Element) -> Cell | None:
        """None if no value is stored. An empty text is a value."""
        kind, stored = cell.get("t", "n"), cell.findtext("{*}v")
        if (inline := cell.find("{*}is")) is not None:
            return _text(inline)
        if stored is None or (not stored and kind != "str"):
            return None
        if kind == "n":
            return self._number(float(stored), self.formats.get(cell.get("s", "0"), ""))
        if kind == "b":
            return str(stored == "1")
        return self.strings[int(stored)] if kind == "s" else stored.strip()

    def _number(self, value: float, shown_as: str) -> Cell:
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel

        if shown_as in ("date", "duration"):
            epoch = MAC_EPOCH if self.from_1904 else WINDOWS_EPOCH
            with suppress(OverflowError, ValueError):  # no date, and so a missing value
                return to_cell(from_excel(value, epoch, timedelta=shown_as == "duration"))
            return "#VALUE!"
        return Percentage(value) if shown_as == "percent" else value

    def _links(self, part: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that a part refers to."""
        folder, name = posixpath.split(part)
        return {
            link.attrib["Id"]: (
                posixpath.basename(link.attrib["Type"]),
                posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/"),
            )
            for link in self._root(posixpath.join(folder, "_rels", f"{name}.rels"))
        }

    def _root(self, part: str) -> Element:
        with self.archive.open(part) as source:
            return parse(source).getroot()

    def _each(self, part: str, tag: str) -> Iterator[Element]:
        """One at a time, so that a large part is never whole in memory."""
        # Some programs refer to a list of strings that they leave out when it is empty.
        if tag == "si" and part not in self.archive.namelist():
            return
        with self.archive.open(part) as source:
            for _, element in iterparse(source):
                if element.tag.rpartition("}")[2] == tag:
                    yield element
                    element.clear()


def _is_set(root: Element, tag: str, key: str) -> bool:
    return any(element.get(key) in ("1", "true") for element in root.iterfind("{*}" + tag))


def _text(string: Element) -> str:
    """Plain text, or runs of formatted text. _x000D_ stands for a control character."""
    text = "".join(part.text or "" for path in ("{*}t", "{*}r/{*}t") for part in string.iterfind(path))
    return re.sub("_x(00[0-9A-F]{2})_", lambda code: chr(int(code[1], 16)), text).strip()


def _number_formats(styles: Element) -> dict[str, str]:
    """Whether each style shows its number as a date, a duration or a percentage."""
    from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

    codes = {str(number): code for number, code in BUILTIN_FORMATS.items()}
    codes |= {f.attrib["numFmtId"]: f.get("formatCode", "") for f in styles.iterfind("{*}numFmts/{*}numFmt")}
    shown = {}
    for index, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        if is_date_format(code := codes.get(style.get("numFmtId", ""), "")):
            shown[str(index)] = "duration" if is_timedelta_format(code) else "date"
        elif "%" in re.sub(r'"[^"]*"|\\.', "", code):  # a sign in quotes is only a label
            shown[str(index)] = "percent"
    return shown


def _padded(rows: dict[int, dict[int, Cell]]) -> dict[int, list[Cell]]:
    columns: list[int] = []
    for column in sorted({column for cells in rows.values() for column in cells}):
        columns += range(max(columns[-1] + 1 if columns else 1, column - _WIDEST_GAP), column + 1)
    _check_size(len(rows) * len(columns))
    return {number: [rows[number].get(column, "") for column in columns] for number in sorted(rows)}


def _check_size(count: int) -> None:
    if count > MAX_CELLS:
        raise OverflowError(f"it has more than {MAX_CELLS:,} cells")
