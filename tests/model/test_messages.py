"""A faulty model gives one message with the file, the key and the remedy."""

import numpy as np
import pytest
from model_helpers import NOBODY, function_of_age, refusal

import structpop
from structpop.model.model import parse_model

PERCH = """
title = "Größe"
[parameters]
mu_0 = 0.2
[define]
f = "food / (1 + food)"
[environment.food]
change = "1 - food - food * perch"
initial = 1
[populations.perch]
growth.length = "f"
mortality = "mu_0"
births = [{ state.length = 1, fecundity = "0.3 * f" }]
initial.cohorts = [{ number = 1 }]
"""


def perch(old="", new=""):
    assert old in PERCH
    return parse_model(PERCH.replace(old, new), "perch.toml")


@pytest.mark.parametrize(
    ("old", "new", "key", "remedy"),
    [
        ('"mu_0"', '"mu0"', "populations.perch.mortality", "unknown name 'mu0'. Did you mean 'mu_0'?"),
        ("mortality", "mortalty", "populations.perch", "Did you mean 'mortality'?"),
        ("[parameters]", "[parameter]", "", "Did you mean 'parameters'?"),
        ('mortality = "mu_0"', "", "populations.perch", "the key 'mortality' is missing. Add it"),
        ("initial = 1", "", "environment.food", "the key 'initial' is missing"),
        ("state.length = 1, ", "", "populations.perch.births[1].state", "the key 'length' is missing"),
        ("[define]", '[define]\ng = "2 * h"\nh = "g"', "define.", "circular definition"),
        ("[define]", '[define]\nunused = "fod"', "define.unused", "Did you mean 'food'?"),
        ("* perch", "* length", "environment.food.change", "Sum it under that population's 'integrals'"),
        ("mu_0 = 0.2", "mu_0 = 0.2\nfood = 1", "environment.food", "already taken by parameters.food"),
        ("mu_0 = 0.2", "mu_0 = nan", "parameters.mu_0", "not a finite number"),
        ("mu_0 = 0.2", "mu_0 = 0.2\nt = 1", "parameters.t", "built into formulas"),
        ("initial = 1", 'initial = "perch"', "environment.food.initial", "Use only parameters"),
        ("mu_0 = 0.2", "mu_0 = 0,2", "", "Write decimals with a point"),
        ('"mu_0"', "mu_0", "", "need quotes"),
        ('"mu_0"', "“mu_0”", "", "Use straight quotes"),
    ],
)
def test_faults_found_on_reading(old, new, key, remedy):
    message = refusal(perch, old, new)
    assert message.startswith(f"perch.toml, {key}" if key else "perch.toml: ") and remedy in message


@pytest.mark.parametrize("method", ["characteristics", "ebt"])
@pytest.mark.parametrize(
    ("old", "new", "key", "cause"),
    [
        ('"mu_0"', '"1 - age"', "populations.perch.mortality", "the hazard is negative"),
        ("0.3 * f", "1.5 - length", "populations.perch.births[1].fecundity", "the fecundity is negative"),
        ('length = "f"', 'length = "sqrt(1 - t)"', "populations.perch.growth.length", "not a number"),
        ("1 - food - food * perch", "sqrt(2 - t)", "environment.food.change", "not a number"),
    ],
)
def test_faults_found_on_running(method, old, new, key, cause):
    message = refusal(structpop.run, perch(old, new), until=10, method=method)
    assert message.startswith(f"perch.toml, {key}: ") and cause in message


@pytest.mark.parametrize(
    "formula",
    [
        "open('made', 'w')",
        "__import__('pathlib').Path('made').touch()",
        "print(1)",
        "f.real(1)",
        "[t for t in f]",
    ],
)
def test_nothing_of_a_call_runs(formula, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert refusal(perch, '"mu_0"', f'"{formula}"').startswith("perch.toml, populations.perch.mortality: ")
    assert not list(tmp_path.iterdir()) and not capsys.readouterr().out


def test_any_other_word_is_a_name():
    names = ["lambda", "yield", "beta", "gamma", "E", "I", "N", "S", "in", "None", "μ"]
    assert function_of_age(" + ".join(names), [0], parameters=dict.fromkeys(names, 2)) == [22]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("1 + " * 30_000 + "1", "longer than 100,000 characters"),
        ("(" * 5000 + "1" + ")" * 5000, "nests more than 100"),
        ("-" * 5000 + "1", "nests more than 100"),
        ("2^" * 5000 + "1", "nests more than 100"),
        ("1 or 1 and 1 < 1 + 1 * exp(" * 1000 + "1" + ")" * 1000, "nests more than 100"),
    ],
    ids=["length", "brackets", "signs", "powers", "mixed"],
)
def test_limits_on_one_formula(formula, message):
    assert message in refusal(function_of_age, formula, [0])


def test_limit_on_expansion():
    define = {f"d{i}": "-" * 90 + f"d{i - 1}" for i in range(1, 600)}
    assert "more than 50,000 operations" in refusal(
        function_of_age, "d599", [0], define={"d0": "age", **define}
    )


def test_limit_on_nested_lists():
    assert "nest" in refusal(parse_model, "a = " + "[" * 5000 + "]" * 5000, "deep.toml")


def test_long_flat_formulas_are_no_nesting():
    assert function_of_age(" + ".join(f"{i} * age" for i in range(1500)), [2]) == [1500 * 1499]
    stages = " else ".join(f"{i} if age < {i}" for i in range(150)) + " else 0"
    assert function_of_age(stages, [141.5]) == [142]


def test_a_long_chain_of_definitions_that_double():
    define = {f"d{i}": f"(d{i - 1} + d{i - 1}) / 2" for i in range(1200, 0, -1)}
    assert function_of_age("d1200", [3], define={**define, "d0": "age"}) == [3]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_model_file_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "m.toml").write_bytes(PERCH.replace("\n", "\r\n").encode(encoding))
    assert structpop.load(tmp_path / "m.toml").to_toml() == perch().to_toml()


def test_set_and_start_leave_the_model_and_refuse_slips():
    model = perch()
    assert model.set(mu_0=np.float32(0.5)).parameters == {"mu_0": 0.5}
    assert model.parameters == {"mu_0": 0.2}
    assert "Did you mean 'mu_0'?" in refusal(model.set, mu0=1)
    assert "finite number" in refusal(model.set, mu_0="1")
    assert "Give 0 or more" in refusal(model.start, perch=-1)


def test_a_notebook_shows_present_values_and_text_as_text():
    model = structpop.Model(
        title="<b>a & b", parameters={"k": {"value": 1, "about": "<i>"}}, populations=NOBODY
    )
    html = model.set(k=0.125)._repr_html_()
    assert "&lt;b&gt;a &amp; b" in html and "<i>" not in html and "0.125" in html
