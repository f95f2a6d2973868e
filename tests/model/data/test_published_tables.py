"""Life tables in the layouts that agencies and textbooks print."""

import math
import tomllib

import numpy as np
import pytest
from model_helpers import refusal

import structpop
from structpop.model.data.life_columns import ROLES
from structpop.model.data.life_reader import read_life_table
from structpop.model.data.table import table_of

# A hazard of 0.01 up to age 70, and of 0.05 from then on.
REACHING_70 = math.exp(-0.7)
TWO_CLASSES = (1 - REACHING_70) / 0.01 + REACHING_70 / 0.05


@pytest.fixture
def path(tmp_path):
    return tmp_path / "t.csv"


@pytest.fixture
def read(path):
    def vitals(text, **options):
        path.write_text(text.replace(" // ", "\n"), encoding="utf-8")
        return structpop.demography(path, **options).populations["t"]

    return vitals


def notes(vitals):
    return " ".join(vitals.notes)


def stored_expectancy(path, **keys):
    """From the text of a model, which must hold all that was made of the file."""
    model = structpop.Model(populations={"p": {"life_table": {"file": path, **keys}}})
    stored = tomllib.loads(model.to_toml())["populations"]["p"]["life_table"]
    columns = {role: values for role, values in stored.items() if role in ROLES}
    return read_life_table(table_of(columns), {role: role for role in columns}).life_expectancy


@pytest.mark.parametrize(
    "text",
    [
        "age,nMx,nqx // 0,0.01,{q} // 70+,0.05,1",
        "age,nMx,nqx // 0,0.01,{q} // 70,0.05,1",
        "age,mx,qx // 0,0.01,{q} // 70-,0.05,...",
        "age,nMx,lx // 0,0.01,1 // 70+,0.05,{l}",
        "age,qx,ex // 0,{q},60.27 // 70+,1,20",
        "age,lx,Tx // 0,1,{e} // 70,{l},{T}",
    ],
)
def test_an_open_last_class_lives_by_its_own_rate(read, path, text):
    vitals = read(text.format(q=1 - REACHING_70, l=REACHING_70, T=20 * REACHING_70, e=TWO_CLASSES))
    assert vitals.life_expectancy == pytest.approx(TWO_CLASSES, rel=1e-12)
    assert "differ" not in notes(vitals)
    assert stored_expectancy(path) == pytest.approx(TWO_CLASSES)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("age,qx,lx // 0,0.5,100 // 1,0.5,50 // 2,1,40", "survival to age 2 is 0.25 by the first"),
        ("age,qx,nMx // 0,0.1,0.1 // 1,0.1,0.5 // 2,0.1,0.1", "qx and nMx differ"),
        ("age,nMx,ex // 0,0.02,55.0 // 10+,0.02,50.0", "it is 50, and ex gives 55"),
        ("Rates per 1000 // age,nMx // 0,20 // 10+,20", "the text around the table says 'per 1000'"),
        ("age,nMx // 0,20 // 10+,20 // # per 100,000", "the text around the table says 'per 100,000'"),
        ("age,qx,lx // 0,0.5,100 // 1,O.5,50 // 2,1,25", "qx is left out (row 3, column 'qx'"),
    ],
)
def test_a_table_that_contradicts_itself_says_so(read, path, text, note):
    assert note in notes(read(text))
    with pytest.warns(UserWarning) as caught:
        structpop.Model(populations={"p": {"life_table": {"file": path}}})
    assert note in str(caught[0].message)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("death rate (per 1000)", 20),
        ('"Death rate per 100,000"', 2000),
        ("death_rate_per_1000", 20),
        ("nMx (‰)", 20),
        ("nMx (%)", 2),
        ("nMx (%)", "2%"),
        ("1000 nMx", 20),
        ("nMx x 10^5", 2000),
        ("nMx // years,per thousand", 20),
        ("nMx // (years),(1/year)", "０.０２"),
    ],
)
def test_a_scale_in_the_header_counts(read, header, value):
    assert read(f"age,{header} // 0-9,{value} // 10+,{value}").life_expectancy == pytest.approx(50)


def test_probabilities_births_and_counts_have_scales_too(read, path):
    assert read("age,qx (%) // 0,0.9 // 1,0.9").life_expectancy == pytest.approx(-1 / math.log(0.991))
    assert stored_expectancy(path) == pytest.approx(-1 / math.log(0.991))
    births = read("age,nMx,birth rate (per 1000 women) // 0-14,0,0 // 15-39,0,40 // 40+,0.05,0")
    assert pytest.approx(1) == births.R0
    counts = read("age,deaths,exposure (thousands) // 0,40,2 // 5+,60,3")
    assert counts.life_expectancy == pytest.approx(50)


@pytest.mark.parametrize(
    "labels",
    [
        ["Y_LT1", "Y1-4", "Y_GE5"],
        ["Y0", "Y1-4", "Y_OPEN"],
        ["Less than 1 year", "From 1 to 4 years", "5 years or over"],
        ["0_0", "1_4", "5_plus"],
        ["Under 1 year", "1-4 years", "5 years and over"],
        ["[0,1)", "[1,5)", "[5,Inf)"],
        ["(0,1]", "(1,5]", "(5,Inf]"],
        ["0", "1-4", "5-"],
        ["0-1", "1-5", "5 or older"],
        ["&lt;1 year", "1 to 4", "≥5"],
        ["0-11 months", "1-4 years", "over 4 years"],
        ["０", "１～４", "５＋"],
    ],
)
def test_labels_of_age_classes(labels):
    rates = np.array([0.3, 0.1, 0.5])
    alive = np.exp([0, -0.3, -0.7])
    for order in ([0, 1, 2], [2, 0, 1]):
        table = {"age": np.array(labels)[order], "nMx": rates[order]}
        vitals = structpop.demography(table).populations["table"]
        assert vitals.life_expectancy == pytest.approx(-np.diff(alive, append=0) @ (1 / rates))


def test_counts_per_thousand_are_a_cohort_or_in_doubt(read):
    assert read("age,dx (per 1000) // 0,600 // 1,400").life_expectancy == pytest.approx(0.9)
    assert "looks like a rate" in refusal(read, "age,deaths per 1000 // 0-9,20 // 10+,20")
    assert "looks like a rate" in refusal(read, "age,nMx,nKx,births (per 1000) // 0,1,9,0 // 1+,1,9,40")


def test_rows_that_are_no_class_or_that_nobody_reaches(read):
    vitals = read(",per 1000 // age,nMx // All ages,9 // 0-9,20 // 10+,20 // UNK,:")
    assert vitals.life_expectancy == pytest.approx(50) and "'All ages' is left out" in notes(vitals)
    assert pytest.approx(1) == read("x,lx,mx // 0,1,0 // 1,0.5,2 // 2,0,- // 3,0,").R0
    assert "04-Jan is no age" in refusal(read, "age,nMx // 0,0.1 // 04-Jan,0.1 // 5+,0.1")


def test_a_table_that_starts_late_gives_the_time_left(read, path):
    vitals = read("age,nMx,birth rate // 20,0.02,0.1 // 30,0.02,0.1 // 40+,0.02,0")
    assert vitals.life_expectancy == pytest.approx(50)
    assert vitals.R0 is None and "up to age 20 is not given" in notes(vitals)
    assert "Start at age 0" in refusal(stored_expectancy, path)


def test_a_guess_that_does_not_fit_is_left_out(read):
    annuity = "x,q(x),l(x),a(x) // 0,0.5,1000,1.75 // 1,0.5,500,1.5 // 2,1,250,1"
    vitals = read(annuity)
    assert vitals.life_expectancy == pytest.approx(0.75 / math.log(2) + 0.25 * 0.5)
    assert "a(x) is left out" in notes(vitals)
    assert "is longer than its class" in refusal(read, annuity, time_lived="a(x)")


def test_any_guess_can_be_switched_off(read, path):
    text = "age,qx,lx,ax,mx // 0,0.5,100,0.1,0 // 1,1,25,0.2,4"
    assert read(text).life_expectancy == pytest.approx(0.5 * 0.1 + 0.5 * 1.2)
    assert read(text, time_lived="none").life_expectancy == pytest.approx(0.5 / math.log(2) + 0.25)
    assert read(text, fecundity=False).R0 is None
    assert pytest.approx(1) == read(text, death_probability="none").R0
    keys = {"time_lived": False, "survivorship": False}
    assert stored_expectancy(path, **keys) == pytest.approx(0.5 / math.log(2) + 0.25)


def test_mx_beside_a_matching_qx_is_the_death_rate(read):
    vitals = read("age,qx,mx // 0,0.1,0.10536 // 1,0.1,0.10536 // 2,0.1,0.10536")
    assert vitals.life_expectancy == pytest.approx(-1 / math.log(0.9)) and vitals.R0 is None


def test_faults_in_other_columns_do_not_stop_the_reading(read):
    text = "age,qx,ax,lx,ex,n,n // 0,0.5,?,NA,x,1,2 // 1,0.5,-1,1e999,#REF!,3,4 // 2,0.5,a,,,5,6"
    assert read(text).life_expectancy == pytest.approx(1 / math.log(2))


@pytest.mark.parametrize("columns", ["qx lx nLx", "lx Tx", "qx Lx", "nMx lx Person-years_lived"])
def test_the_years_lived_give_the_mean_age_at_death_in_each_class(read, path, columns):
    alive, years = (
        np.array([100_000, 95_000, 90_000, 40_000]),
        np.array([95_750, 367_500, 4_600_000, 200_000]),
    )
    dying = -np.diff(alive, append=0)
    known = {"qx": dying / alive, "lx": alive, "nMx": dying / years, "Tx": np.cumsum(years[::-1])[::-1]}
    rows = zip(["0", "1", "5", "65"], *(known.get(name, years) for name in columns.split()), strict=True)
    vitals = read(" // ".join(",".join(map(str, row)) for row in [["age", *columns.split()], *rows]))
    # Without lx, a last class that nobody survives ends at its middle.
    expected = 52.6325 if "lx" in columns else 52.6325 + 0.4 * (30 - 5)
    assert [vitals.life_expectancy, stored_expectancy(path)] == pytest.approx([expected] * 2)


def test_a_textbook_table_with_two_digits_keeps_its_own_expectancy(read):
    assert read("x,lx,Lx // 0,1,0.75 // 1,0.5,0.3 // 2,0.1,0.05 // 3,0,0").life_expectancy == pytest.approx(
        1.1
    )


def test_years_lived_on_another_radix_are_left_out(read):
    vitals = read("age,lx,nLx // 0,1,750 // 1,0.5,250 // 2,0,0")
    assert "nLx is left out" in notes(vitals)
    assert vitals.life_expectancy == pytest.approx(0.5 / math.log(2) + 0.25)
