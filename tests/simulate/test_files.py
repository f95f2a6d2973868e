import csv
import os
import resource
import stat
import tomllib

import numpy as np
import pytest
import tomli_w
import xarray as xr
from run_helpers import cf_complaints, fish, last

import structpop
from structpop import InputError, open_result, run, save
from structpop.simulate.io.stamp import model_of, stamp
from structpop.simulate.io.units import cf_units


@pytest.fixture(scope="module")
def daphnia():
    return run(structpop.load("daphnia").set(K=0.3).start(food=0.1), until=20)


def awkward_model(greek="β"):
    """Shared state and class names, and names that a Dataset might want for itself."""
    population = {
        "classes": ["female", "male"],
        "growth": {"size": {"formula": "1", "units": "mm"}},
        "mortality": 1,
        "births": [{"class": "male", "influx": 1, "state": {"size": 0}}],
    }
    integrals = {
        "values": "size",
        greek: "male",
        "cod_size": "2",
        "cod_class": "3",
        "last_state": "4",
        "ends": "5",
    }
    return structpop.Model(
        time_unit="days",
        environment={"time": {"change": 1, "initial": 0, "units": "mg C/L"}},
        populations={"cod": {**population, "integrals": integrals, "units": "1/m²"}, "hake": population},
    )


def test_a_file_gives_back_the_run_and_its_model(tmp_path, daphnia):
    save(daphnia, tmp_path / "run.nc")
    reopened = open_result(tmp_path / "run.nc")
    assert reopened.identical(daphnia)
    assert xr.load_dataset(tmp_path / "run.nc").food.identical(daphnia.food)
    model = model_of(reopened)
    assert (model.parameters["K"], model.initial) == (0.3, {"food": 0.1})
    assert run(model, until=20).food.identical(daphnia.food)


def test_a_file_keeps_the_models_table(tmp_path):
    (table := tmp_path / "hazard.csv").write_text("day,hazard\n0,0\n10,1\n")
    tables = {
        "hazard": {
            "file": str(table),
            "x": "day",
            "y": "hazard",
            "interpolation": "linear",
            "outside": "hold",
        }
    }
    model = fish({"tables": tables}, mortality="hazard(t)", initial={"cohorts": [{"number": 1, "x": 0}]})
    run(model, until=4, output=tmp_path / "run.nc")
    table.unlink()
    assert last(run(resume=tmp_path / "run.nc", until=12), "fish") == pytest.approx(np.exp(-7), rel=1e-6)


def test_a_run_without_an_end_stops_where_its_table_does():
    tables = {"hazard": {"x": [1990, 1997], "y": [0, 1], "interpolation": "linear", "outside": "refuse"}}
    result = run(
        fish(
            {"tables": tables},
            mortality="0.1 + hazard(1990 + t)",
            initial={"cohorts": [{"number": 1, "x": 0}]},
        )
    )
    assert (result.t[-1], last(result, "fish")) == (7, pytest.approx(np.exp(-4.2), rel=1e-6))


def test_users_names_survive(tmp_path):
    run(awkward_model(), until=1, output=tmp_path / "run.nc")
    result = run(resume=tmp_path / "run.nc", until=2)
    total = 1 - np.exp(-2)
    names = ["β", "cod_size", "cod_class", "last_state", "ends", "values", "time", "hake"]
    exact = [total, 2 * total, 3 * total, 4 * total, 5 * total, 1 - 3 * np.exp(-2), 2, total]
    assert [last(result, name) for name in names] == pytest.approx(exact, rel=1e-5)
    assert result["time"].units_text == "mg C/L"
    assert structpop.plot(result).axes


def test_names_that_netcdf_would_alter_or_refuse_survive(tmp_path):
    ohm, omega, long = "\u2126", "\u03a9", "é" * 250  # netCDF makes the first into the second
    newborns = {"influx": 1, "state": {"\u212b": 0}}
    model = structpop.Model(
        title="null \0 and \udcff",
        environment={name: {"change": k, "initial": 0} for k, name in enumerate([ohm, omega, long + "s"])},
        populations={long: {"growth": {"\u212b": 1}, "mortality": 1, "births": [newborns]}},
    )
    first = run(model, until=1, output=tmp_path / "run.nc")
    reopened = open_result(tmp_path / "run.nc")
    assert reopened.identical(first.assign_attrs(title="null \ufffd and \ufffd", model=reopened.model))
    resumed = run(resume=tmp_path / "run.nc", until=2)
    assert [last(resumed, name) for name in (ohm, omega, long + "s")] == pytest.approx([0, 2, 4])


@pytest.mark.parametrize("name", ["k\\m", "\udcff", "e\u0301 #mode=zarr", "[a]?%20", "x" * 250])
def test_any_path_saves_and_opens_and_touches_no_other(tmp_path, daphnia, name):
    (tmp_path / "k" / "m").mkdir(parents=True)
    (folder := tmp_path / name).mkdir()
    (file := folder / f"{name}.nc").write_text("earlier")
    save(daphnia.assign_attrs(model_name=name), file)
    assert open_result(file).equals(daphnia)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [file]


@pytest.mark.parametrize("name", ["x" * 300, "a\0b"], ids=["long", "null"])
def test_an_impossible_path_is_refused(tmp_path, daphnia, name):
    for action in (lambda path: save(daphnia, path), open_result, structpop.load):
        with pytest.raises(InputError):
            action(tmp_path / name)


@pytest.mark.parametrize(
    "model", [structpop.load("daphnia"), structpop.load("rotifer"), awkward_model("beta")]
)
def test_a_run_file_follows_cf(tmp_path, model):
    run(model, until=2, output=tmp_path / "run.nc")
    assert cf_complaints(tmp_path / "run.nc") == []


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("days", "day"),
        ("1/year", "year-1"),
        ("µg/L", "ug L-1"),
        ("g m^-2 d^-1", "g m-2 day-1"),
        ("kg per ha", "kg/hectare"),
        ("per day", "day-1"),
        ("1/m²", "m-2"),
        ("°C", "degC"),
    ],
)
def test_units_mean_the_same_to_udunits(text, meant):
    from cf_units import Unit

    assert Unit(cf_units(text)) == Unit(meant)


@pytest.mark.parametrize("text", ["mg C/L", "generation", "individuals/L", "g/m day", "12", ""])
def test_units_that_udunits_would_misread_stay_text(text):
    assert cf_units(text) is None


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_run_exports_to_csv_with_all_digits(tmp_path):
    result = run(structpop.load("rotifer"), until=2, save_every=1, output=tmp_path / "run.csv")
    rows = read_csv(tmp_path / "run.csv")
    assert [row["t"] for row in rows] == ["0.0", "1.0", "2.0"]
    assert float(rows[2]["virgins"]) == last(result, "virgins")
    assert float(rows[2]["females_by_class.mated"]) == result.females_by_class.sel(females_class="mated")[-1]
    assert rows[0]["sex_ratio"] == ""


def test_text_stays_text_in_csv(tmp_path):
    texts = ["=1+1", "@SUM(A1)", "-x", 'a,"b"\nc']
    table = xr.Dataset({"+note": ("K", texts), "y": ("K", [-1.5] * 4)}, {"K": np.arange(4.0)})
    save(stamp(table, "sweep", None), tmp_path / "table.csv")
    rows = read_csv(tmp_path / "table.csv")
    assert [row["'+note"] for row in rows] == ["'=1+1", "'@SUM(A1)", "'-x", texts[3]]
    assert rows[0]["y"] == "-1.5"


@pytest.mark.parametrize("name", ["run.nc", "run.csv", "run.png"])
def test_a_full_disk_destroys_nothing(tmp_path, daphnia, name):
    (file := tmp_path / name).write_text("earlier")
    write = structpop.plot if name.endswith("png") else save
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        with pytest.raises(InputError, match=f"{name}: cannot be written"):
            write(daphnia, file)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert file.read_text() == "earlier"
    assert os.listdir(tmp_path) == [name]


def test_saving_follows_a_link_keeps_permissions_and_replaces_only_files(tmp_path, daphnia):
    (real := tmp_path / "real.nc").touch(mode=0o600)
    (link := tmp_path / "link.nc").symlink_to(real)
    save(daphnia, link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o600
    assert open_result(real).identical(daphnia)
    os.mkfifo(tmp_path / "pipe")
    for path in (tmp_path, tmp_path / "pipe"):
        with pytest.raises(InputError, match="folder or a device"):
            save(daphnia, path)
    with pytest.raises(InputError, match=r"cannot be saved as \.toml"):
        save(daphnia, tmp_path / "model.toml")


def test_files_that_are_no_results_are_refused(tmp_path, daphnia):
    save(daphnia, tmp_path / "whole.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "whole.nc").read_bytes()[:20_000])
    (tmp_path / "text.nc").write_text("t,food\n")
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc")
    save(daphnia.assign_attrs(format_version=99), tmp_path / "later.nc")
    reasons = {
        "cut": "damaged",
        "text": "not a netCDF",
        "foreign": "did not write",
        "later": "Upgrade",
        "none": "no such",
    }
    for name, words in reasons.items():
        with pytest.raises(InputError, match=f"{name}.nc: .*{words}"):
            open_result(tmp_path / f"{name}.nc")


def test_a_stored_model_keeps_the_order_of_plain_and_labelled_entries_and_resumes():
    fish = {
        "growth": {"length": {"formula": 1, "units": "cm"}, "fat": 2},
        "mortality": "mu",
        "integrals": {"total_length": {"formula": "length", "units": "cm"}, "total_fat": "k * fat"},
        "initial": {"cohorts": [{"number": 1, "length": 0, "fat": 0}]},
    }
    parameters = {"mu": {"value": 1, "about": "hazard"}, "k": 3}
    model = structpop.Model(parameters=parameters, populations={"fish": fish})
    half = structpop.run(model, until=1, bins=0)
    stored = tomllib.loads(half.attrs["model"])
    assert list(stored["parameters"]) == ["mu", "k"]
    assert list(stored["populations"]["fish"]["growth"]) == ["length", "fat"]
    # The first release stored the plain entries first.
    older = half.assign_attrs(model=tomli_w.dumps({"parameters": parameters, "populations": {"fish": fish}}))
    for earlier in (half, older):
        end = structpop.run(model, until=2, resume=earlier).isel(t=-1)
        found = [end["total_length"].item(), end["total_fat"].item()]
        assert found == pytest.approx(np.array([2, 12]) * np.exp(-2), rel=1e-6)
