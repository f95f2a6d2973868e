import datetime
import io
import tracemalloc
import zipfile

import openpyxl
import pytest
from model_helpers import refusal
from openpyxl.styles import Font
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

import structpop
from structpop.model.data.table import read_table


def workbook(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def saved(tmp_path):
    def save(book, *replacements):
        """The replacements make the XML what other programs write."""
        book.save(content := io.BytesIO())
        with zipfile.ZipFile(content) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
            for name in old.namelist():
                text = old.read(name).decode().replace("<v></v>", "<v />").replace("<v/>", "<v />")
                for replacement in replacements:
                    text = text.replace(*replacement)
                new.writestr(name, text)
        return tmp_path / "t.xlsx"

    return save


@pytest.mark.parametrize("stored", ["<v />", "", "<v>0</v>"])
def test_a_formula_with_no_stored_value_is_named(saved, stored):
    rows = [["age", "lx", "mx"], [0, 1, 0], [1, 0.5, 1], ["=A3+1", "=B3/2", "=C3"]]
    path = saved(workbook(rows), ("<v />", stored))
    assert "cell A4 is a formula with no stored value" in refusal(structpop.demography, path)


def test_a_formula_counts_by_its_stored_value_and_only_where_it_is_used(saved):
    book = workbook([["x", "v", "w"], [1, "=1+1", "=A2"], [2, 5, "=A3"], ['=""']])
    path = saved(book, ("1+1</f><v />", "1+1</f><v>2</v>"), ('<c r="A4"', '<c r="A4" t="str"'))
    assert list(read_table(path).numbers("v")) == [2, 5]
    assert "cell C2" in refusal(read_table(path).numbers, "w")


@pytest.mark.parametrize("value", [None, "a remark"])
def test_a_far_cell_costs_no_memory(saved, value):
    book = workbook([["x", "v"], *([i, 1] for i in range(500))])
    book.active.cell(1, 16384, value).font = Font(bold=True)
    path = saved(book)
    tracemalloc.start()
    total = read_table(path).numbers("v").sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Padded to that cell, the rows would take 65 MB.
    assert total == 500 and peak < 5e6


def test_a_percentage_is_scaled_once(saved):
    book = workbook([["x", "v (%)"], [1, 0.6], [2, 60], [3, 60]])
    book.active["B2"].number_format, book.active["B3"].number_format = "0.0%", '0"%"'
    assert list(read_table(saved(book)).numbers("v")) == [0.6] * 3


@pytest.mark.parametrize("epoch", [WINDOWS_EPOCH, MAC_EPOCH])
def test_dates_in_either_epoch(saved, epoch):
    book = workbook([["t", "v"], [datetime.date(2021, 1, 31), 1], [datetime.datetime(2021, 2, 1, 6), 2]])
    book.epoch = epoch
    assert read_table(saved(book)).texts("t") == ["2021-01-31", "2021-02-01 06:00:00"]


def test_text_in_runs_and_cells_without_addresses(saved):
    runs = "<r><t>l</t></r><r><rPr/><t>x</t></r><rPh><t>phonetic</t></rPh>"
    path = saved(workbook([["age", "lx"], [0, 1]]), ("<t>lx</t>", runs), (' r="B2"', ""), (' r="2"', ""))
    assert list(read_table(path).numbers("lx")) == [1]
