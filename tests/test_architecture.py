"""Imports run one way, in the order of the tables in docs/architecture.md."""

import ast
import re
import tomllib
from collections import defaultdict
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import structpop

PACKAGE = Path(structpop.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
PAGE = (DOCS / "architecture.md").read_text(encoding="utf-8")
LAYERS = re.findall(r"^\| `(\w+)/` \|", PAGE, re.MULTILINE)
QUESTIONS = re.findall(r"^\| `analysis/(\w+)/` \|", PAGE, re.MULTILINE)
FILES = [path.relative_to(PACKAGE) for layer in LAYERS for path in sorted((PACKAGE / layer).rglob("*.py"))]


@cache
def syntax(file):
    """The imports and constants of a file."""
    nodes = ast.walk(ast.parse((PACKAGE / file).read_text(encoding="utf-8")))
    return [node for node in nodes if isinstance(node, ast.ImportFrom | ast.Constant)]


def imports(file):
    """The package's files that a file imports from, inside its functions too."""
    for node in syntax(file):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                options = (source / f"{alias.name}.py", Path(f"{source}.py"), source / "__init__.py")
                yield next(option for option in options if (PACKAGE / option).exists())


IMPORTS = [(file, source) for file in FILES for source in set(imports(file))]


def test_the_page_lists_every_folder():
    def packages(folder):
        return {path.parent.name for path in folder.glob("*/__init__.py")}

    assert (set(LAYERS), set(QUESTIONS)) == (packages(PACKAGE), packages(PACKAGE / "analysis"))
    assert [path.name for path in (PACKAGE / "analysis").glob("*.py")] == ["__init__.py"]


def test_every_folder_is_installed():
    project = tomllib.loads((DOCS.parent / "pyproject.toml").read_text(encoding="utf-8"))
    files = [
        path.relative_to(DOCS.parent) for layer in LAYERS for path in (DOCS.parent / layer).rglob("*.py")
    ]
    folders = {".".join(("structpop", *file.parent.parts)) for file in files}
    assert set(project["tool"]["setuptools"]["packages"]) == {"structpop", *folders}


@pytest.mark.parametrize(
    ("order", "inside"), [(LAYERS, ()), (QUESTIONS, ("analysis",))], ids=["layers", "analyses"]
)
def test_a_folder_imports_only_from_those_listed_before_it(order, inside):
    def rank(file):
        *above, folder = file.parts[: len(inside) + 1]
        return order.index(folder) if tuple(above) == inside and folder in order else None

    ranks = [(str(file), str(source), rank(file), rank(source)) for file, source in IMPORTS]
    assert [
        (file, source) for file, source, own, other in ranks if None not in (own, other) and other > own
    ] == []


def test_no_modules_import_each_other():
    graph = defaultdict(set)
    for file, source in IMPORTS:
        if file.parts[0] != "cli":  # its commands register themselves with the application that loads them
            graph[file].add(source)
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_no_analysis_knows_a_stepper_by_name():
    def knows(file):
        names = {node.value for node in syntax(file) if isinstance(node, ast.Constant)}
        return {"ebt", "characteristics"} & {*names, *(part for path in imports(file) for part in path.parts)}

    assert [str(file) for file in FILES if file.parts[0] == "analysis" and knows(file)] == []


def test_the_modules_that_the_manual_names_exist():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    named = set(re.findall(rf"`((?:{'|'.join(LAYERS)})/[\w/]+\.py)`", text))
    assert named and [name for name in named if not (PACKAGE / name).exists()] == []
