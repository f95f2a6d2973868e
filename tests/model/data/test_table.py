import random

import openpyxl
import pytest
from model_helpers import refusal

from structpop import InputError
from structpop.model.data.table import read_table

TITLES = ["Life table, females; 2018", "Größe 12", "# made in 2020", "Table 3. Bison", "a, b, c"]


@pytest.fixture
def table(tmp_path):
    def read(content, **options):
        path = tmp_path / "t.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def saved(draw, header, rows):
    """The table as one of many programs might have saved it."""
    separator = draw.choice([",", ", ", ";", "\t", " ", "   ", "|"])
    mark = draw.choice(".,") if "," not in separator else "."
    quote = draw.choice(["", "", '"'])
    case = draw.choice([str, str.upper, str.title])
    lines = [[case(name) for name in header], *([repr(x).replace(".", mark) for x in row] for row in rows)]
    lines = [separator.join(quote + cell + quote for cell in line) for line in lines]
    for _ in range(draw.randrange(3)):
        lines.insert(draw.randrange(len(lines) + 1), draw.choice(["", separator * (len(header) - 1)]))
    lines = (
        draw.sample(TITLES, draw.randrange(3))
        + lines
        + ["Source: a survey"] * (draw.random() < 0.2 < len(header) - 1)
    )
    text = draw.choice(["\n", "\r\n", "\r"]).join(lines)
    return text.encode(
        draw.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    )


def random_table(draw):
    header = draw.sample(["age", "lx", "länge", "n_2", "temp"], draw.randint(1, 5))
    rows = [
        [draw.choice([draw.randrange(2000), draw.gauss(0, 50), 10 ** draw.uniform(-9, 20)]) for _ in header]
        for _ in range(draw.randint(1, 12))
    ]
    return header, rows


def test_every_way_of_saving_gives_the_same_numbers(table):
    for seed in range(600):
        draw = random.Random(seed)
        header, rows = random_table(draw)
        found = table(saved(draw, header, rows))
        assert [list(found.numbers(name)) for name in header] == [list(c) for c in zip(*rows, strict=True)], (
            seed
        )


def test_a_damaged_cell_is_never_passed_over(table):
    for seed in range(400):
        draw = random.Random(seed)
        header, rows = random_table(draw)
        rows = [*rows, rows[0]]
        row, column = draw.randrange(len(rows)), draw.randrange(len(header))
        rows[row] = [*rows[row][:column], 123456789, *rows[row][column + 1 :]]
        text = draw.choice([",", ";", "\t", " "]).join(["{}"] * len(header))
        text = "\n".join(text.format(*line) for line in [header, *rows])
        damaged = text.replace(
            "123456789", draw.choice(["NA", "1O", "-999.999", "#DIV/0!", "<5", "inf", "?"])
        )
        with pytest.raises(InputError, match=rf"t\.csv, row {row + 2}\b"):
            table(damaged).numbers(header[column])


def test_noise_gives_a_message_or_numbers(table):
    refused = 0
    for seed in range(500):
        draw = random.Random(seed)
        content = bytearray(saved(draw, *random_table(draw)))
        for _ in range(draw.randint(1, 6)):
            content[draw.randrange(len(content))] = draw.choice(b'",;\t\n#.-e0 \x00\xff')
        try:
            found = table(bytes(content))
            assert all(len(found.numbers(i + 1)) == len(found) for i in range(len(found.header)))
        except InputError as error:
            refused += "t.csv" in str(error)
    assert 100 < refused < 500


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x;v\n1;1.234,5\n2;1.234", [1234.5, 1234]),
        ('x,v\n1,"1,234.5"\n2,"1,234"', [1234.5, 1234]),
        ("x;v\n0,5;1,234", [1.234]),
        ("x,v\n1,1.234", [1.234]),
        ("x;v\n1;1 234\n2;−5\n3;60 %\n4;1.5D-2", [1234, -5, 0.6, 0.015]),
        ("sep=;\nx;v\n1;2", [2]),
        ('"x" "v"\n"1" 5 6\n"2" 7 8', [6, 8]),
        ('"","x","v"\n"1",5,6', [6]),
        ("# x v\n1 2\n# a remark\n3 4", [2, 4]),
        ('x,V (mm),note\n1,2,\n3,4,"two\nlines"\n5,6,a 5" net', [2, 4, 6]),
        ("tag,v\nA7,2\n#12,4", [2, 4]),
        ("x,v\n1,2\nx,v\n3,4", [2, 4]),
        ("Counts,,\nx,1990,v\n1,2,3\n4,5,6", [3, 6]),
        ("x,v\nday,mm\n1,2\n3,4", [2, 4]),
        ("x,v\n[d],[mg C/l]\n1,2\n3,4", [2, 4]),
        ("x,v\n１,２．５\n3,٤", [2.5, 4]),
        ("x,v,note\n1,2,wet\n3,4\n5,6,dry", [2, 4, 6]),
        ("x,v\n-,-\n1,2", [2]),
        ("x,v\nday of year,total length\n1,2", [2]),
        ("x,v,note\n1,2,wet\0\0\n", [2]),
        ("x,v (thousands)\n1,2", [2000]),
    ],
)
def test_spellings(table, text, expected):
    assert list(table(text).numbers("v")) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;v\n1;1,234", "row 2, column 'v': 1,234 could be 1.234 or 1234"),
        ("x;v\n1;1.234", "could be 1.234 or 1234"),
        ("x,v\n1,2\n2,0,5\n3,4", "row 3: there are 3 cells"),
        ("x v w\n1 2 3\n2 5\n3 4 5", "row 3: there are 2 cells"),
        ("x,v\n1,2\n2,\n3,4", "row 3, column 'v': the value is missing"),
        ("id,v\na,2\nb,3\nTotal,5", "row 4: 'Total' sums up"),
        ('x,v,note\n1,2,"open\n3,4,b\n5,6,c', "quotation mark is not closed"),
        ("x,V,V\n1,2,3", "could be column 2 or 3"),
        ("date,v\n2021-01-01,about 4\n2021-01-02,5", "row 2, column 'v': 'about 4' is not"),
        ("x,v,site\n<1,,north\n1-4,5,south", "row 2, column 'v': the value is missing"),
        ("id,v\nA1,unknown\nA2,5", "row 2, column 'v': 'unknown' is not"),
        ("site,v\nnorth,unknown\nsouth,5", "there is no column 'v'"),
        ("x,w\n1,2", "there is no column 'v'"),
        ("x,v (x 1000)\n1,2", "have been multiplied, or that they must be"),
        ("1,2\n3,4", "no table was found"),
        ("", "no table was found"),
        (b"PK\x03\x04 cut short", "cannot be read as a workbook"),
        (b"\x89HDF\r\n\x1a\n\x00\x00", "not a text file"),
    ],
)
def test_doubt_gives_a_message(table, text, message):
    assert message in refusal(lambda: table(text).numbers("v"))


@pytest.mark.parametrize("names", [("2019", "2020"), ("0.5", "10")])
def test_numbers_as_headers_must_be_named(table, names):
    found = table(",".join(names) + "\n11.5,12\n18,13.5")
    assert list(found.numbers(names[1])) == [12, 13.5]
    assert "give one of them in quotes" in refusal(found.numbers, 1)


def test_a_stated_decimal_mark_settles_doubt(table):
    assert [table("x;v\n1;1,234", decimal=mark).numbers("v")[0] for mark in ".,"] == [1234, 1.234]


def test_case_tells_columns_apart_where_it_must(table):
    found = table("lx Lx\n1 2")
    assert (found.numbers("lx")[0], found.numbers("Lx")[0]) == (1, 2)


def test_where_keeps_the_rows_of_the_file(table):
    found = table("Title\n\nyear;sex;v\n1;F;0,5\n2;m;1,234\n2,0;f;NA", where={"Year": "2"})
    assert list(found.where({"sex": "M"}).numbers("v")) == [1.234]
    assert "row 6" in refusal(found.numbers, "v")


def test_pspmanalysis_output(table):
    found = table(
        "#\n# Rmax : 3\n#\n#   1:Rmax   2:E[ 0]   3:RHS norm\n#\n"
        "  1.0E-01  2.5E+00  1.0E-09\n  2.0E-01  3.5E+00  0\n"
    )
    assert list(found.numbers("E[0]")) == list(found.numbers(2)) == [2.5, 3.5]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (
        ["Bison, 2018"],
        [],
        [None, "Age", "lx"],
        [None, 0, 1],
        [],
        [None, 1, 1.234],
        [None, 2, "0,5"],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "t.xlsx")
    assert list(read_table(path).numbers("lx")) == [1, 1.234, 0.5]
    book.copy_worksheet(sheet)
    book.save(path)
    assert "each hold a table" in refusal(read_table, path)
    assert list(read_table(path, sheet="data").numbers("age")) == [0, 1, 2]
