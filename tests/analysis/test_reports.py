import pickle
import re

import pytest
import xarray as xr

import structpop
from structpop import InputError, report
from structpop.cli import main

FOREST = structpop.load("forest")


@pytest.mark.parametrize(
    "line",
    [
        "run forest --until 1",
        "equilibrium forest",
        "analyse forest",
        "continue forest --vary K=0.2:0.3 --validate",
        "demography forest",
        "evolve forest --trait K=0.2:0.6 --points 3",
    ],
)
def test_a_file_gives_what_its_command_printed(line, tmp_path, capsys):
    assert main([*line.split(), "-o", str(tmp_path / "result.nc")]) == 0
    assert capsys.readouterr().out == report(tmp_path / "result.nc") + "\n"


def test_a_table_is_folded_to_fit_a_terminal_and_its_text_stays_text(tmp_path, monkeypatch, capsys):
    units = "[/b] :smile: " + "grams of carbon " * 5
    model = structpop.Model(
        environment={"x": {"change": "-x", "initial": 1, "units": units}}, populations={"p": {"mortality": 1}}
    )
    (file := tmp_path / "wide.toml").write_text(model.to_toml(), encoding="utf-8")
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "70"}.items():
        monkeypatch.setenv(name, value)
    assert main(["run", str(file), "--until", "1"]) == 0
    printed = re.sub(r"\x1b\[\d*m", "", capsys.readouterr().out)
    assert "[/b] :smile:" in printed
    assert printed.count("carbon") == 5
    assert "─" * 70 in printed.splitlines()


def test_a_result_its_dataset_and_its_file_have_one_report(tmp_path):
    result = structpop.delay_eigenvalues({1: -1})
    structpop.save(result, file := tmp_path / "delay.nc")
    assert report(result) == report(result.to_dataset()) == report(str(file)) == str(result)
    assert "-0.318132 ± 1.33724i" in report(file)  # Lambert's W(-1)


def test_a_report_is_text_that_shows_itself():
    text = report(structpop.run(FOREST, until=1))
    assert isinstance(text, str)
    assert repr(text) == text
    assert "<td>trees</td>" in pickle.loads(pickle.dumps(text))._repr_html_()


def test_a_stored_report_stays_text():
    text = report(xr.Dataset(attrs={"kind": "cycle", "report": "<b>\x1b[2J"}))
    assert text == "<b>?[2J"
    assert "<pre>&lt;b&gt;?[2J</pre>" in text._repr_html_()


@pytest.mark.parametrize(
    ("subject", "words"),
    [
        (FOREST, "expected a result"),
        ("absent.nc", "no such file"),
        (xr.Dataset(), "no report for this"),
        *((xr.Dataset(attrs={"kind": kind}), "edited") for kind in ("run", "sweep", "chart", "cycle")),
    ],
)
def test_what_is_no_result_is_refused(subject, words):
    with pytest.raises(InputError, match=words):
        report(subject)
