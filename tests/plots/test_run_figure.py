import itertools
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from run_helpers import fish

import structpop
from structpop import InputError, plot, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_the_figure_shows_each_variable_and_density_with_its_units(tmp_path):
    result = run(structpop.load("daphnia"), until=50)
    figure = plot(result, tmp_path / "run.png")
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), result.food)
    assert sum(bool(axes.lines) for axes in figure.axes) == 4
    labels = [axes.get_ylabel() for axes in figure.axes] + [axes.get_xlabel() for axes in figure.axes]
    assert {"age (day)", "time (day)"} <= set(labels)


@pytest.mark.parametrize("until", [0, 5])
@pytest.mark.parametrize("initial", [{}, {"cohorts": [{"number": 1, "x": 0}]}], ids=["empty", "extinct"])
def test_an_empty_or_extinct_population_runs_saves_and_plots(tmp_path, initial, until):
    result = run(fish(max_age=1, initial=initial), until=until, output=tmp_path / "run.nc")
    assert result.fish[-1] == bool(initial and not until)
    plot(tmp_path / "run.nc", tmp_path / "run.png")
    assert (tmp_path / "run.png").stat().st_size > 5000


def test_a_users_text_is_not_read_as_mathematics(tmp_path):
    title = r"From $5 to $\nonsense^^ <b>"
    model = fish(
        {"title": title},
        about=title,
        units="$/$",
        classes=["_a", "b"],
        births=[{"class": "_a", "influx": 1, "state": {"x": 0}}],
    )
    figure = plot(run(model, until=1), tmp_path / "run.svg")
    assert figure.get_suptitle().replace(r"\$", "$") == title
    assert [text.get_text() for text in figure.axes[0].get_legend().get_texts()] == ["all", "_a", "b"]


def test_control_characters_leave_a_valid_svg(tmp_path):
    odd = "a\x01\x1b[31m\uffffz"
    model = fish({"title": odd, "time_unit": odd}, about=odd, units=odd)
    plot(run(model, until=1, bins=0), tmp_path / "run.svg")
    assert ElementTree.parse(tmp_path / "run.svg").getroot().tag.endswith("svg")
    assert "a??[31m?z" in (tmp_path / "run.svg").read_text(encoding="utf-8")


def test_what_cannot_be_drawn_is_refused(tmp_path):
    for kind in ("", "style", "..cli", "unheard_of"):
        with pytest.raises(InputError, match="no figure"):
            plot(xr.Dataset(attrs={"kind": kind}))
    with pytest.raises(InputError, match="expected a result"):
        plot(structpop.load("daphnia"))
    with pytest.raises(InputError, match=r"End the name in \.png"):
        plot(run(fish(), until=1), tmp_path / "run.nc")


def test_long_tick_labels_do_not_touch():
    figure = structpop.plot(structpop.delay_eigenvalues({0: -0.000125}))
    figure.set_size_inches(4, 3)
    figure.axes[0].set_xlim(-0.00145, 0.00025)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) > 2 and all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
