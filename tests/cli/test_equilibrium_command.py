import json

import pytest

from structpop.cli import main


def test_the_json_has_the_values_the_eigenvalues_and_the_verdict(capsys):
    assert main(["equilibrium", "daphnia", "--set", "K=0.15", "--guess", "daphnia=0.004", "--json"]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert summary["values"]["food"] == pytest.approx(0.1111723686)
    assert summary["eigenvalues"][0] == pytest.approx([-0.0504133489, 0.226082497])
    assert summary["stable"] is True
    assert summary["right_of"] < summary["eigenvalues"][-1][0]


def test_the_report_is_in_words_and_the_file_can_be_drawn(capsys, tmp_path):
    saved, figure = str(tmp_path / "steady.nc"), tmp_path / "steady.png"
    assert main(["equilibrium", "allee", "--guess", "insects=0.1", "-o", saved]) == 0
    report = capsys.readouterr().out
    assert "It is unstable: small disturbances double every 10.8 time units." in report
    assert "6.53536" in report
    assert main(["plot", saved, "-o", str(figure)]) == 0
    assert figure.stat().st_size > 10_000


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("voles", 2, "no equilibrium"),
        ("daphnia --set K=0.05 --guess daphnia=1", 1, "no equilibrium was found"),
    ],
)
def test_a_refusal_and_a_failure_have_their_exit_codes(capsys, line, code, words):
    assert main(["equilibrium", *line.split()]) == code
    assert words in capsys.readouterr().err
