import json
import subprocess
import sys

import pytest
from run_helpers import fish

from structpop import open_result
from structpop.cli import main
from structpop.cli.options import ranges


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(line):
        code = main(line.split())
        return code, *capsys.readouterr()

    return call


def test_run_prints_only_json_and_its_file_resumes_and_plots(command, tmp_path):
    code, out, _ = command("run daphnia --until 10 --json -o run.nc")
    summary = json.loads(out)
    assert (code, summary["t"], summary["method"]) == (0, 10, "characteristics")
    assert summary["values"]["food"] == pytest.approx(0.006461649, rel=1e-5)
    assert summary["seconds"] > 0
    summary = json.loads(command("run --resume run.nc --until 50 --json -o run.nc")[1])
    assert summary["values"]["food"] == pytest.approx(0.1858392, rel=1e-5)
    assert json.loads(command("plot run.nc --json")[1]) == {"kind": "run", "figure": "run.png"}
    assert (tmp_path / "run.png").exists()


def test_a_resumed_run_keeps_its_parameters(command):
    command("run daphnia --set K=0.2 --initial food=0.05 --initial daphnia=0.001 --until 5 -o a.nc")
    code, _, err = command("run daphnia --resume a.nc --until 10 -o b.nc")
    assert code == 0 and "K = 0.2" in err
    result = open_result("b.nc")
    assert json.loads(result.parameters)["K"] == 0.2
    assert (result.food[0], result.daphnia[0]) == pytest.approx((0.05, 0.001))


def test_a_users_escapes_do_not_reach_the_terminal(command, tmp_path):
    (tmp_path / "\x1b[2J.toml").write_text(fish({"title": "\x1b[2J", "time_unit": "\x9b2J"}).to_toml())
    for options in ("--until 1 -o \x1b[2J.nc", "--set \x1b[2J=1", "--set \x1b[2J"):
        _, out, err = command(f"run \x1b[2J.toml {options}")
        assert "?[2J" in err and (out + err).replace("\n", "").isprintable()


def test_what_is_not_finite_is_null(command):
    assert json.loads(command("run rotifer --until 0.5 --json")[1])["values"]["sex_ratio"] is None


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run dafnia", "Did you mean 'daphnia'"),
        ("run", "Give a MODEL"),
        ("run daphnia --set k=1", "Did you mean 'K'"),
        ("run daphnia --set K=0,3", "decimal point"),
        ("run daphnia --initial food", "NAME=VALUE"),
        ("run daphnia --until soon", "--until"),
        ("run daphnia --until 1e9 -o nowhere/run.nc", "no folder"),
        ("run daphnia --until 1e9 --plot run.doc", "no kind of figure"),
        ("run daphnia --set mu=-1 --json", "mortality"),
        ("plot missing.nc", "no such file"),
        ("walk daphnia", "walk"),
    ],
)
def test_bad_input_gives_one_message_and_exit_code_2(command, line, words):
    code, out, err = command(line)
    assert (code, out, err.count("Error")) == (2, "", 1)
    assert words in err


def test_a_blow_up_exits_with_1_and_keeps_the_run(command, tmp_path):
    model = fish(births=[{"fecundity": "fish", "state": {"x": 0}}], initial={"cohorts": [{"number": 1}]})
    (tmp_path / "boom.toml").write_text(model.to_toml())
    code, out, err = command("run boom.toml --until 2 -o boom.nc --json")
    assert (code, json.loads(out)["status"], err.count("grows without bound")) == (1, "unbounded", 1)
    assert open_result("boom.nc").t[-1] == pytest.approx(1, rel=1e-3)


def test_a_users_text_is_not_read_as_markup(command, tmp_path):
    (tmp_path / "m.toml").write_text(fish({"title": "[/bold] :fish: \x1b[2J"}, units="[red]kg").to_toml())
    code, out, _ = command("run m.toml --until 1")
    assert code == 0 and "[/bold] :fish: ?[2J" in out and "[red]kg" in out


def test_ranges_are_read():
    assert ranges(["K=-1:2e3:5"], "--vary", counted=True) == {"K": (-1, 2000, 5)}


def test_list_names_the_scenarios(command):
    assert "daphnia" in json.loads(command("list --json")[1])["scenarios"]
    assert "Daphnia grazing" in command("list")[1]


@pytest.mark.parametrize(
    "line", ["list", "--help", "--version", "run forest --until 1", "analyse daphnia-simple --json"]
)
def test_commands_load_nothing_slow_that_they_do_not_need(line):
    slow = {"xarray", "pandas", "dask", "netCDF4", "matplotlib", "scipy"}
    slow |= set() if " " in line else {"llvmlite"}
    script = (
        f"import sys; from structpop.cli import main; code = main({line.split()}); "
        f"print(code, {slow} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-1] == "0 set()"
