"""The gallery shows every scenario, and each number in it is a reference value or is computed here."""

import re
from decimal import Decimal
from pathlib import Path

import pytest
from references import BIRTHS, DYNAMICS, SEASONS, STEADY, model_of

import structpop
from structpop import scenarios

DOCS = Path(__file__).parents[1] / "docs"
TEXT = (DOCS / "gallery.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^### (\S+)\n(.*?)(?=^##|\Z)", TEXT, re.MULTILINE | re.DOTALL))
ROWS = [
    (name, *[cell.strip() for cell in line.split("|")[1:5]])
    for name, section in SECTIONS.items()
    for line in re.findall(r"^\|.*", section, re.MULTILINE)[2:]
]


def assignments(text):
    return {name: float(value) for name, value in re.findall(r"(\w+)=([^\s`]+)", text)}


def as_printed(text):
    """Equal to any number that is within one unit of the last digit shown."""
    return pytest.approx(float(text), abs=10.0 ** Decimal(text).as_tuple().exponent)


def cases_of(model, cases):
    return [
        case
        for case in cases
        if case["model"] == model.name and model_of(case).parameters == model.parameters
    ]


def check_bifurcation(model, computed, published, kind, parameter):
    kind, value = kind.lower(), float(computed)
    for case in cases_of(model, STEADY["bifurcations"]):
        if (case["kind"], case["parameter"], case["value"]) == (kind, parameter, as_printed(computed)):
            assert case.get("published") == (None if published in ("", "none") else float(published))
            return
    for case in cases_of(model, SEASONS["bifurcations"]):
        if (case["kind"], *case["vary"], case["value"]) == (kind, parameter, as_printed(computed)):
            return
    diagram = structpop.continuation(model, {parameter: (0.98 * value, 1.03 * value)}, cycles=False)
    assert (
        as_printed(computed) in diagram["point_parameters"].values[diagram["point_kind"] == kind, 0].tolist()
    )


def check_equilibrium(model, computed, _, name):
    for case in cases_of(model, BIRTHS["equilibria"]):
        assert case["values"][name] == as_printed(computed)
        return
    found = structpop.equilibrium(model, guess={name: float(computed)}, count=1)
    assert found.values[name] == as_printed(computed)


def check_eigenvalue(model, computed, _, guess):
    found = structpop.equilibrium(model, guess=assignments(guess), count=1).eigenvalues[0]
    real, _, imaginary = computed.removesuffix("i").partition(" ± ")
    assert (found.real, found.imag) == (as_printed(real), as_printed(imaginary) if imaginary else 0)


def check_run(model, computed, _, name, until, rtol):
    run = structpop.run(model, until=float(until), rtol=rtol and float(rtol), bins=0)
    assert float(run[name][-1]) == as_printed(computed)


def check_period(model, computed, _):
    assert [case["period"] for case in cases_of(model, DYNAMICS["cycles"])] == [as_printed(computed)]


def check_mean(model, computed, _, name):
    assert [case["mean"][name] for case in cases_of(model, SEASONS["cycles"])] == [as_printed(computed)]


def check_exponent(model, computed, _):
    (case,), (value, error) = cases_of(model, DYNAMICS["chaos"]), map(float, computed.split(" ± "))
    assert abs(value - case["lyapunov"]) < 2 * (error + case["plus_minus"])


def check_strategy(model, computed, _, trait):
    (case,) = cases_of(model, STEADY["strategies"])
    assert (case["trait"], case["ess"]) == (trait, as_printed(computed))


CHECKS = {
    r"(Transcritical|Hopf|Fold|Torus|Period-doubling)(?: point)? in `(\w+)`": check_bifurcation,
    r"`(\w+)` at equilibrium": check_equilibrium,
    r"Leading eigenvalue near `(.+)`": check_eigenvalue,
    r"`(\w+)` at t = (\d+)(?:, with rtol = (\S+))?": check_run,
    r"Period of the cycle": check_period,
    r"Mean of `(\w+)` over the cycle": check_mean,
    r"Lyapunov exponent": check_exponent,
    r"Strategy in `(\w+)`": check_strategy,
}


def test_every_scenario_has_a_small_figure_with_its_command_and_some_numbers():
    assert sorted(SECTIONS) == sorted(scenarios.names()) == sorted({name for name, *_ in ROWS})
    for name, section in SECTIONS.items():
        assert re.search(rf"\(gallery/{name}\.png\)\n\n`structpop \w+ {name}[ `]", section)
        assert (DOCS / "gallery" / f"{name}.png").stat().st_size < 40_000


@pytest.mark.parametrize(("name", "quantity", "changes", "computed", "published"), ROWS)
def test_a_number_holds(name, quantity, changes, computed, published):
    ((check, match),) = [(c, m) for form, c in CHECKS.items() if (m := re.fullmatch(form, quantity))]
    check(structpop.load(name).set(assignments(changes)), computed, published, *match.groups())
