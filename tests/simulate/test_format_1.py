"""The files in `format-1/` were written by structpop 0.1.0, and are never written again."""

import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from run_helpers import last
from scipy.integrate import quad

from structpop import load, open_result, plot, report, run, save, sweep, validate
from structpop.simulate.io.stamp import model_of

FOLDER = Path(__file__).with_name("format-1")


def carp_in_the_pond(t):
    """Two at first and three more a year, under the hazard 0.2 (1 + t / 10)."""

    def survival(since):
        return np.exp(-0.2 * (t - since) - 0.01 * (t**2 - since**2))

    return 2 * survival(0) + 3 * quad(survival, 0, t)[0]


@pytest.mark.parametrize("file", sorted(FOLDER.glob("*.nc")), ids=lambda file: file.stem)
def test_a_result_opens_whole_and_is_drawn_and_saved_again(file, tmp_path):
    result = open_result(file)
    with netCDF4.Dataset(shutil.copy(file, tmp_path)) as raw:
        raw.set_auto_mask(False)
        np.testing.assert_equal(result.attrs, raw.__dict__)
        assert set(result.variables) == set(raw.variables)
        for name, stored in raw.variables.items():
            assert result[name].dims == stored.dimensions
            assert set(stored.ncattrs()) - set(result[name].attrs) <= {"_FillValue", "coordinates"}
            np.testing.assert_array_equal(result[name].values, stored[...])
    assert plot(result).axes
    assert report(file).startswith(result.attrs["title"])
    save(result, tmp_path / "again.nc")
    assert open_result(tmp_path / "again.nc").identical(result)


@pytest.mark.parametrize(
    ("name", "finding"),
    [
        ("analysis", "a cycle with a period of 1"),
        ("cycle", r"p_min +0\.36788"),  # 1 / e
        ("delay", r"-1\.08884 +7\.46149"),
        ("demography", r"R0 +2\n"),
        ("equilibrium", r"p_births +2\n"),
        ("evolution", r"0\.345492 +stable"),
    ],
)
def test_a_file_without_a_report_gives_its_findings_and_says_so(name, finding):
    assert re.search(f"(?s){finding}.*saved without its report", report(FOLDER / f"{name}.nc"))


def test_the_model_file_runs():
    assert last(run(load(FOLDER / "pond.toml"), until=4), "carp") == pytest.approx(carp_in_the_pond(4))


# The EBT is of second order, and its stored cohorts are 0.05 apart.
@pytest.mark.parametrize(("name", "tolerance"), [("run", 1e-6), ("run-ebt", 1e-4)])
def test_a_run_resumes(name, tolerance):
    resumed = run(resume=FOLDER / f"{name}.nc", until=4)
    exact = [carp_in_the_pond(t) for t in np.arange(0, 4.1, 0.5)]
    assert resumed["carp"].values == pytest.approx(exact, rel=tolerance)


def test_a_run_with_feedback_resumes():
    assert last(run(resume=FOLDER / "daphnia.nc", until=50), "food") == pytest.approx(0.1858392, rel=1e-5)


def test_an_equilibrium_starts_a_run():
    stored = open_result(FOLDER / "equilibrium.nc")
    assert run(model_of(stored), start=stored, until=1)["p"].values == pytest.approx(1)


def test_a_diagram_is_validated():
    assert (validate(FOLDER / "continuation.nc")["check_agrees"].values == 1).all()


def test_the_points_of_a_diagram_without_errors_are_reported_as_they_were():
    stored = open_result(FOLDER / "continuation.nc")
    assert stored["point_kind"].values[0] in (words := report(stored))
    assert "Converged" not in words


def test_an_interrupted_sweep_goes_on(tmp_path):
    stored = open_result(file := shutil.copy(FOLDER / "sweep.nc", tmp_path))
    assert stored.attrs["pending"] == 1
    assert sweep(model_of(stored), {"b": [2, 3]}, output=file)["p"].values == pytest.approx([1, 2])
