"""An equilibrium as a Dataset, a file and a figure."""

import numpy as np
import pytest
from run_helpers import cf_complaints
from steady_models import user_model

import structpop
from structpop.simulate.io.dataset import edges_of


def mode(dataset, name):
    return (dataset[f"{name}_mode_real"] + 1j * dataset[f"{name}_mode_imag"]).values[0]


@pytest.fixture(scope="module")
def daphnia():
    return structpop.equilibrium(
        structpop.load("daphnia"), guess={"food": 0.11, "daphnia": 0.012}
    ).to_dataset()


def test_the_densities_of_daphnia_have_their_closed_forms(daphnia):
    births, food = float(daphnia["daphnia_births"]), float(daphnia["food"])
    rate, limit = (
        complex(daphnia["eigenvalue_real"][0], daphnia["eigenvalue_imag"][0]),
        42 * food / (1 + 7 * food),
    )
    for name in ("daphnia_by_age", "daphnia_by_length"):
        widths = np.diff(edges_of(daphnia, name))
        assert daphnia[name].values[0] @ widths == pytest.approx(float(daphnia["daphnia"]), rel=1e-10)
        assert mode(daphnia, name)[0] @ widths == pytest.approx(mode(daphnia, "daphnia"), rel=2e-3)

    ages = daphnia["daphnia_age"].values
    by_age = mode(daphnia, "daphnia_by_age")[0]
    newborns = by_age[0] * np.exp((rate + 0.075058) * ages[0])
    np.testing.assert_allclose(by_age[:-1], newborns * np.exp(-(rate + 0.075058) * ages[:-1]), rtol=2e-3)

    # Below a length there are more by those born, and fewer by those whom more food has carried past it.
    edges = edges_of(daphnia, "daphnia_by_length")
    ages = np.log((limit - 0.8) / (limit - edges[:90])) / 0.15
    shift = (
        0.15
        * 42
        / (1 + 7 * food) ** 2
        * mode(daphnia, "food")
        * -np.expm1(-(rate + 0.15) * ages)
        / (rate + 0.15)
    )
    below = newborns * -np.expm1(-(rate + 0.075058) * ages) / (rate + 0.075058)
    below -= births * np.exp(-0.075058 * ages) * shift / (0.15 * (limit - edges[:90]))
    found = np.cumsum(mode(daphnia, "daphnia_by_length")[0] * np.diff(edges))
    np.testing.assert_allclose(found[:89], below[1:], atol=5e-3 * np.abs(below).max())


def test_a_moving_change_of_class_shows_in_the_eigenfunction():
    found = structpop.equilibrium(
        user_model("sex-change-by-size"), guess={"fish": 16, "males": 1.5}
    ).to_dataset()
    males = mode(found, "fish_by_age")[1] @ np.diff(edges_of(found, "fish_by_age"))
    assert males == pytest.approx(mode(found, "males"), rel=0.02)


def test_a_run_starts_from_a_saved_equilibrium_and_stays(tmp_path):
    model = structpop.load("daphnia").set(K=0.15)
    result = structpop.equilibrium(model, guess={"food": 0.11, "daphnia": 0.004})
    structpop.save(result, tmp_path / "steady.nc")
    assert cf_complaints(tmp_path / "steady.nc") == []
    run = structpop.run(model, start=tmp_path / "steady.nc", until=100, rtol=1e-9)
    np.testing.assert_allclose(run["daphnia"], result.values["daphnia"], rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "guess", "titles"),
    [
        ("rotifer", {"males": 0.011}, 5),
        ("daphnia", {"daphnia": 0}, 5),
        ("voles-condition", {"voles": 1.8}, 5),
    ],
)
def test_the_figure_has_the_spectrum_and_each_distribution(name, guess, titles):
    figure = structpop.plot(structpop.equilibrium(structpop.load(name), guess=guess, count=1))
    shown = [axes.get_title(loc="left") for axes in figure.axes]
    assert len(shown) == titles
    assert shown[0] == "Eigenvalues"
    assert shown[-1].startswith("Eigenfunction")


def test_a_leap_leaves_no_spike_in_the_eigenfunction():
    """Larvae reach the mass 1 and go on as adults of half that. Nothing happens to an adult at the mass 1."""
    frogs = {
        "classes": ["larva", "adult"],
        "growth": {"mass": "food * (1 if larva else 0.3) * (1 - mass / 3)"},
        "mortality": "0.3 + 0.02 * age",
        "transitions": [{"from": "larva", "to": "adult", "when": "mass >= 1", "state": {"mass": "mass / 2"}}],
        "births": [{"class": "larva", "state": {"mass": 0.1}, "fecundity": "2 * adult * mass * food"}],
        "integrals": {"eaten": "food * mass", "biomass": "mass"},
        "initial": {"birth_rate": 0.3},
    }
    food = {"change": "0.5 * food * (2 - food) - eaten", "initial": 1}
    model = structpop.Model(environment={"food": food}, populations={"frogs": frogs})
    found = structpop.equilibrium(model, count=1).to_dataset()
    masses, by_mass = found["frogs_mass"].values, mode(found, "frogs_by_mass")
    adults = by_mass[1, masses > 0.55]
    assert np.abs(np.diff(adults)).max() < 0.1 * np.abs(adults).max()
    biomass = by_mass.sum(axis=0) @ (masses * np.diff(edges_of(found, "frogs_by_mass")))
    assert biomass == pytest.approx(mode(found, "biomass"), rel=0.02)


def test_a_trait_that_is_spread_at_birth_has_a_smooth_density_and_eigenfunction():
    """The trait does nothing, so both keep the shape of the newborns' parabola."""
    births = {"over": {"z": [0, 1]}, "fecundity": "12 * z * (1 - z) * exp(-n)", "state": {"x": "z"}}
    model = structpop.Model(populations={"n": {"growth": {"x": 0}, "mortality": 1.5, "births": [births]}})
    found = structpop.equilibrium(model, guess={"n": 0.2877}, count=1).to_dataset()
    inner = slice(10, -10)
    shape = (6 * found["n_x"] * (1 - found["n_x"])).values[inner]
    np.testing.assert_allclose(found["n_by_x"].values[0, inner], np.log(4 / 3) * shape, rtol=2e-3)
    np.testing.assert_allclose(mode(found, "n_by_x")[0, inner], mode(found, "n") * shape, rtol=0.01)
