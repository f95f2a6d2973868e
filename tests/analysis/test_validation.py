import numpy as np
import pytest
from branch_helpers import normal_form, system
from model_helpers import refusal
from references import STEADY
from run_helpers import cf_complaints

import structpop
from structpop import continuation, load, validate
from structpop.analysis.continuation.report import Findings
from structpop.analysis.validation import checks as experiments


def checks(dataset):
    return Findings(dataset).summary()["validation"]


def failures(dataset):
    return sorted((check["kind"], check["row"]) for check in checks(dataset)["disagreements"])


def table_of(name, parameter, picks, stable):
    cases = [[case for case in STEADY["equilibria"] if case["model"] == name][i] for i in picks]
    table = {key: [case["values"][key] for case in cases] for key in cases[0]["values"]}
    values = [load(name).set(case["set"]).parameters[parameter] for case in cases]
    return table | {parameter: values, "stable": stable}


@pytest.fixture(scope="module")
def oscillating():
    return continuation(normal_form("p - 1 - r2", "1 + r2", p=0.7), {"p": (0.5, 1.5)})


@pytest.fixture
def wherever_it_goes(monkeypatch):
    """A run that has left is judged, and is then followed only to say where to. That gets a small budget."""
    settle = experiments.settle
    monkeypatch.setattr(
        experiments, "settle", lambda *run, **limits: settle(*run, **limits | {"budget": 0.1})
    )


def test_every_stretch_of_a_right_diagram_agrees_and_the_result_saves_and_plots(oscillating, tmp_path):
    structpop.save(oscillating, tmp_path / "diagram.nc")
    result = validate(tmp_path / "diagram.nc")
    assert result["check_kind"].values.tolist() == ["fate", "rate", "fate", "rate", "small cycle", "cycle"]
    assert (checks(result)["checked"], checks(result)["disagreements"]) == (6, [])
    structpop.save(result, tmp_path / "checked.nc")
    assert cf_complaints(tmp_path / "checked.nc") == []
    figure = structpop.plot(tmp_path / "checked.nc")
    assert {"range of a simulation", "Hopf", "unstable"} <= {
        t.get_text() for t in figure.legends[0].get_texts()
    }


@pytest.mark.parametrize(
    ("name", "factor", "kinds"),
    [
        ("frequency", 1.1, {"rate"}),
        ("x", 1.01, {"equilibrium"}),
        ("point_amplitude", 1.5, {"small cycle"}),
        ("orbit_period", 1.01, {"cycle"}),
    ],
)
def test_each_kind_of_check_can_disagree(oscillating, name, factor, kinds):
    assert {
        kind for kind, _ in failures(validate(oscillating.assign({name: oscillating[name] * factor})))
    } == kinds


def test_a_stability_turned_round_is_rejected_on_both_sides(oscillating):
    assert failures(validate(oscillating.assign(stable=1 - oscillating["stable"]))) == [("fate", None)] * 2


def test_hysteresis_between_two_folds_is_observed():
    result = validate(continuation(system({"x": ("p + (x - 3) - (x - 3)^3", 3)}, p=0.9), {"p": (-1, 1)}))
    found = [check["observed"] for check in checks(result)["checks"] if check["kind"] == "hysteresis"]
    assert found == ["jumps to another equilibrium", "stays at another equilibrium"] * 2
    assert (result["check_agrees"] == 1).all()


def test_a_structured_diagram_with_absent_species_agrees():
    result = validate(continuation(load("daphnia"), {"K": (0.05, 0.2)}))
    assert result.sizes["check"] == 8
    assert (result["check_agrees"] == 1).all()


def test_a_chart_is_checked_in_each_region(tmp_path):
    result = validate(
        continuation(system({"n": ("n * (a - b - n)", 1)}, a=1, b=0.6), {"a": (0, 2), "b": (0, 1)})
    )
    assert result["check_agrees"].values.tolist() == [1] * 6
    structpop.save(result, tmp_path / "chart.nc")
    assert cf_complaints(tmp_path / "chart.nc") == []
    words = {t.get_text() for t in structpop.plot(tmp_path / "chart.nc").legends[0].get_texts()}
    assert {"transcritical: n invades", "stable: n + guests", "a check agrees"} <= words


@pytest.mark.usefixtures("wherever_it_goes")
def test_the_stabilities_that_the_thesis_claims_for_trophic_are_rejected_where_they_are_wrong():
    model = load("trophic")
    table = table_of("trophic", "rho", [0, 1, 2], ["unstable", "stable", "stable"])
    past_hopf = structpop.equilibrium(
        model.set(rho=4e-5), guess={"predator": 1.3e-4, "resource": 2.5e-4}
    ).values
    for key, column in table.items():
        column.append((past_hopf | {"rho": 4e-5, "stable": "stable"})[key])
    result = validate(model, table)
    assert (result["row_equilibrium"] == 1).all()
    assert failures(result) == [("fate", 3), ("fate", 4), ("stability", 3), ("stability", 4)]


@pytest.mark.usefixtures("wherever_it_goes")
def test_the_stability_that_the_thesis_claims_for_cannibal_is_rejected():
    result = validate(load("cannibal"), table_of("cannibal", "K_2", [0], [1]))
    assert failures(result) == [("fate", 1), ("stability", 1)]


def test_a_table_in_the_layout_of_pspmanalysis_with_a_wrong_row_and_a_rounded_fold(tmp_path):
    juveniles = np.array([0.2, 0.7777778, 2.0, 3.0])
    crowding = 0.5 * (1 + juveniles)
    theta = 0.5 * (1 + crowding) * (5 * crowding + 4 * juveniles) / (crowding + 4 * juveniles)  # formula 1.36
    theta[1] -= 1e-5  # just beyond the fold, where there is no equilibrium
    adults = juveniles / crowding * [1, 1, 1.05, 1]
    lines = ["#", "# Executing : PSPMequi", "#", "#  1:theta   2:I[ 0]   3:I[ 1]   4:RHS norm"]
    lines += [
        f"  {a:.8E}  {b:.8E}  {c:.8E}  1.0E-09" for a, b, c in zip(theta, juveniles, adults, strict=True)
    ]
    (path := tmp_path / "allee-EQ-0000.out").write_text("\n".join(lines))
    result = validate(load("allee"), path, columns={"juveniles": "I[0]", "adults": 3})
    assert failures(result) == [("equilibrium", 7)]
    assert result["row_stable"].values[[0, 3]].tolist() == [0, 1]
    assert "row: no equilibrium" in {t.get_text() for t in structpop.plot(result).legends[0].get_texts()}


@pytest.mark.parametrize(
    ("table", "columns", "words"),
    [
        ({"a": [1], "insects": [1]}, {}, "no column is a parameter"),
        ({"theta": [1], "b": [1]}, {}, "no column is a variable"),
        ({"theta": [1], "b": [1]}, {"insect": "b"}, "Did you mean 'insects'"),
        ({"theta": [1], "b": [1]}, {"insects": "c"}, "no column 'c'"),
        ({"theta": [1], "insects": [1], "stable": ["perhaps"]}, {}, "row 1"),
        (None, {}, "give a table"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused(table, columns, words):
    assert words in refusal(validate, load("allee"), table, columns=columns)


@pytest.mark.usefixtures("wherever_it_goes")
def test_an_invader_that_starves_after_its_outbreak_has_left_the_empty_state():
    table = {"rho": [6.37449e-6], "resource": [6.37449e-5], "roach": [0], "predator": [0], "stable": [0]}
    assert validate(load("trophic"), table)["check_agrees"].values.tolist() == [1, 1, 1]
