"""The commands demography, evolve and sweep, with their files and figures."""

import json
import math
from pathlib import Path

import pytest
from run_helpers import cf_complaints

from structpop import open_result, plot
from structpop.cli import main

MODEL = """
[parameters]
x = 0.8
y = 0.1
[populations.p]
mortality = "0.5 + p + (x - 0.3)^2 + y^2"
births = [{ fecundity = 2 }]
initial.cohorts = [{ number = 1 }]
"""


@pytest.fixture
def answer(capsys, tmp_path, monkeypatch):
    """The JSON of a command, or its message if it is refused."""
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(MODEL)

    def call(line):
        code, (out, err) = main([*line.split(), "--json"]), capsys.readouterr()
        assert code in (0, 2), err
        return err if code else json.loads(out)

    return call


def titles(file):
    return [axes.get_title("left") for axes in plot(file).axes]


def test_demography_of_a_model(answer):
    found = answer("demography daphnia-simple --at food=0.5 -o d.nc")["populations"]["consumers"]
    assert [found["R0"], found["life_expectancy"]] == pytest.approx([2, 4])
    assert found["sensitivities"]["tau"] < 0 < found["growth_rate"]
    assert cf_complaints("d.nc") == []
    assert {"Survival", "Reproductive value", "Stable distribution", "Elasticities"} < set(titles("d.nc"))
    pair = answer("demography predator-prey --guess predators=0 --guess prey=3 -o pair.nc")["populations"]
    assert [pair["prey"]["R0"], pair["predators"]["R0"]] == pytest.approx([1, 1.8])
    assert cf_complaints("pair.nc") == [] and titles("pair.nc").count("Survival") == 2
    assert "--where is for a life table" in answer("demography daphnia --where a=1")


def test_demography_of_a_table(answer):
    Path("t.csv").write_text(
        "site,age,lx,mx\n" + "".join(f"{s},0,1,0\n{s},1,0.5,{m}\n{s},2,0,0\n" for s, m in ("a4", "b6"))
    )
    assert "--where" in answer("demography t.csv")
    found = answer("demography t.csv --where site=b --daughters 0.5 -o t.nc")["populations"]["t"]
    assert [found["R0"], found["growth_rate"]] == pytest.approx([1.5, math.log(1.5)])
    assert cf_complaints("t.nc") == [] and "Elasticity of the growth rate" in titles("t.nc")
    assert "no parameters" in answer("demography t.csv --set a=1")
    assert "COLUMN=VALUE" in answer("demography t.csv --where site")


def test_evolve(answer):
    found = answer("evolve m.toml --trait x=0:1 --points 3 --mutant x=0.5 -o e.nc")
    assert [(s["value"], s["kind"]) for s in found["strategies"]] == [(pytest.approx(0.3), "stable")]
    assert found["agrees"] and found["invasion"]["measured"] == pytest.approx(0.21)
    assert cf_complaints("e.nc") == [] and "Pairwise invasibility" in titles("e.nc")
    found = answer("evolve m.toml --trait x=0.25:0.4 --trait y=-1:1 --variance x=1 --set x=0.31 -o two.nc")
    assert found["strategies"][0]["value"] == pytest.approx({"x": 0.3, "y": 0}, abs=1e-7)
    assert cf_complaints("two.nc") == [] and "Canonical equation" in titles("two.nc")
    assert "no trait" in answer("evolve m.toml")


def test_sweep(answer):
    found = answer("sweep m.toml --vary x=0.3:2.3:3 --workers 1 -o s.nc")
    assert (found["done"], found["failed"], found["attractors"]) == (
        3,
        0,
        {"equilibrium": 2, "extinction": 1},
    )
    assert open_result("s.nc")["p"].sel(x=1.3) == pytest.approx(0.49)
    assert "another grid" in answer("sweep m.toml --vary x=0.3:2.3:4 -o s.nc")
