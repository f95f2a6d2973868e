"""Run every example in the README, the docs and `examples/`, each page in an empty folder."""

import re
import runpy
import shlex
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from branch_helpers import arrays
from scipy.integrate import quad

from structpop import open_result
from structpop.analysis.continuation.report import Findings
from structpop.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^(?:<!-- (\S+) -->\n)?```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
matplotlib.use("Agg")


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def has_examples(page):
    return any(kind == "python" or "$ structpop" in code for _, kind, code in blocks(page))


def forest_has_one_curve_on_which_a_tree_replaces_itself():
    found = Findings(open_result("chart.nc")).summary()
    (curve,) = found["branches"]
    for share, speed in zip(*arrays(curve, "K", "V0"), strict=True):
        size = quad(lambda a, rate=share * speed: (1 - np.exp(-rate * a)) * np.exp(-0.2 * a), 0, 100)[0]
        assert (1 - share) * size == pytest.approx(1, rel=1e-7)
    assert [region["verdict"] for region in found["regions"]] == ["stable: trees", "stable: empty"]


@pytest.mark.parametrize("page", [page for page in PAGES if has_examples(page)], ids=lambda page: page.stem)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for name, kind, code in blocks(page):
        if kind == "toml" and (header := re.match(r"# (\S+\.toml)\n", code)):
            name = header[1]
        if name:
            Path(name).write_text(code, encoding="utf-8")
        elif kind == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif kind == "console":
            for line in re.findall(r"^\$ structpop (.*)", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(line, comments=True)) == 0, line
    if page == ROOT / "docs" / "continuation.md":  # its chart is too dear to be made twice
        forest_has_one_curve_on_which_a_tree_replaces_itself()


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_an_example_runs_and_draws(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_a_heading(page):
    for target, anchor in re.findall(r"\]\(([\w/-]+\.md)?#([^)]+)\)", page.read_text(encoding="utf-8")):
        text = (page.parent / target if target else page).read_text(encoding="utf-8").lower()
        headings = [re.sub(r"[^\w -]", "", own) for own in re.findall(r"^#+ (.*)", text, re.MULTILINE)]
        assert anchor in [own.replace(" ", "-") for own in headings], target
