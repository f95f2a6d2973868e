"""How long a user waits, on this tree and on an earlier commit.

python benchmarks/waits.py                                  every row, on this tree
python benchmarks/waits.py --against b79c1d6 --python PATH  beside version 0.1, by a Python that has Numba
python benchmarks/waits.py measles hopf-points              some of the rows

Each tree is copied to a temporary folder and gets a cache of its own. The two take turns, every turn is a new
process, and every answer is checked, so that a tree cannot win by being wrong.
"""

import argparse
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import many_inputs
from numpy.testing import assert_allclose

import structpop

ROOT = Path(__file__).resolve().parents[1]
MODELS = ROOT / "benchmarks" / "models"
# A row is the least of so many turns, or of fewer once they have taken so many CPU seconds.
TURNS, PATIENCE = 3, 10


class Timing(NamedTuple):
    cpu: float
    wall: float
    remark: str = ""


def timed(task: Callable[[], str | None]) -> Timing:
    """The time of a task, with that of its threads and child processes, and the remark that it returns."""

    def cpu() -> float:
        used = os.times()
        return time.process_time() + used.children_user + used.children_system

    began, before = time.perf_counter(), cpu()
    remark = task()
    return Timing(cpu() - before, time.perf_counter() - began, remark or "")


# Calls within a process. Each function prepares its model and returns the timing of the call alone.
# Both trees must reach the expected values, which hold to the digits given.


def spectrum(name: str, leading: complex) -> Timing:
    task = partial(check_spectrum, structpop.load(name), leading, 1e-8)
    task()
    return min(timed(task) for _ in range(5))


def check_spectrum(model: object, leading: complex, tolerance: float) -> None:
    found = structpop.equilibrium(model)
    assert found.complete
    assert_allclose(found.eigenvalues[0], leading, rtol=0, atol=tolerance)


def trophic_diagram(**options: float) -> Timing:
    model = structpop.load("trophic")
    structpop.equilibrium(model)

    def task() -> str:
        diagram = structpop.continuation(model, {"rho": (1e-7, 4e-5)}, **options)
        hopf = diagram["point_kind"].values == "hopf"
        expected = [8.9519695e-07, 9.3729441e-07, 9.6163924e-07, 1.8301555e-05, 3.0760908e-05]
        assert_allclose(diagram["point_parameters"].values[hopf, 0], expected, rtol=1e-7)
        resolved = [direction for direction in diagram["point_direction"].values[hopf] if direction]
        assert set(resolved) <= {"supercritical"}
        return f"{len(resolved)} of 5 directions" if resolved else ""

    return timed(task)


def inputs() -> list[Timing]:
    """The first call, which compiles the model's formulas but not the numerical core, and a later one."""
    structpop.equilibrium(structpop.load("forest"))
    path = Path("plants.toml")
    path.write_text(many_inputs.model_text(32))
    task = partial(check_spectrum, structpop.load(path), many_inputs.LEADING, 1e-7)
    return [timed(task), timed(task)]


class Call(NamedTuple):
    measure: Callable[[], Timing | list[Timing]]
    once: bool = False  # a second turn would find the cache changed


class Command(NamedTuple):
    arguments: tuple[str, ...]
    keys: tuple[str, str]  # where the answer is in the JSON
    expected: float
    after: tuple[str, ...] = ()  # a command that must have filled the cache
    once: bool = False


ANALYSE = ("analyse", "daphnia")
EBT = ("run", "daphnia", "--method", "ebt", "--until", "20")
CHAIN = ("run", str(MODELS / "chain.toml"), "--until", "20")
MEASLES = ("run", str(MODELS / "measles.toml"), "--until")
# The order matters: the first row needs the empty cache.
ROWS = {
    "first-analysis": Command(ANALYSE, ("cycle", "period"), 26.70365, once=True),
    "analysis": Command(ANALYSE, ("cycle", "period"), 26.70365, after=ANALYSE),
    "first-ebt": Command(EBT, ("values", "food"), 0.172669, after=ANALYSE, once=True),
    "short-run": Command(CHAIN, ("values", "roach"), 0.000558026, after=CHAIN),
    "spectrum-trophic": Call(partial(spectrum, "trophic", -6.71640749e-05 + 0.01418438j)),
    "spectrum-cannibal": Call(partial(spectrum, "cannibal", 0.00116191 + 0.00365343j)),
    "hopf-points": Call(partial(trophic_diagram, cycles=False)),
    "hopf-directions": Call(partial(trophic_diagram, budget=0)),
    "many-inputs": Call(inputs, once=True),
    # Once the first people are gone, there is exactly one lifetime of births.
    "measles": Command((*MEASLES, "200"), ("values", "people"), 1, after=(*MEASLES, "0.01")),
}


class Tree:
    """A copy of the package as an install would leave it, with bytecode, and its cache of compiled code."""

    def __init__(self, folder: Path, python: str, commit: str | None) -> None:
        self.folder, self.python, self.name = folder, python, commit or "this tree"
        self.done: set[tuple[str, ...]] = set()
        package = folder / "structpop"
        if commit:
            archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
            if archive.returncode:
                raise SystemExit(f"git cannot unpack {commit!r}. Give a commit of this repository.")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(package, filter="data")
        else:
            shutil.copytree(ROOT, package, ignore=shutil.ignore_patterns(".*", "build", "__pycache__"))
        self.execute("-m", "compileall", "-q", "-x", "/tests/", str(package))

    def execute(self, *arguments: str) -> str:
        own = {"PYTHONPATH": str(self.folder), "STRUCTPOP_CACHE": str(self.folder / "cache")}
        environment = os.environ | own | {"PYTHONDONTWRITEBYTECODE": "", "OPENBLAS_NUM_THREADS": "1"}
        process = subprocess.run(
            [self.python, *arguments], env=environment, cwd=self.folder, capture_output=True, text=True
        )
        if process.returncode:
            raise SystemExit(f"{process.stderr}\nOn {self.name}, this failed: python {' '.join(arguments)}")
        return process.stdout

    def command(self, arguments: tuple[str, ...]) -> dict:
        self.done.add(arguments)
        return json.loads(self.execute("-m", "structpop", *arguments, "--json"))

    def turn(self, name: str) -> list[Timing]:
        row = ROWS[name]
        if isinstance(row, Call):
            return [Timing(*fields) for fields in json.loads(self.execute(__file__, "--here", name))]
        if row.after and row.after not in self.done:
            self.command(row.after)

        def task() -> None:
            answer = self.command(row.arguments)[row.keys[0]][row.keys[1]]
            # The error of a run is within some tens of its default tolerance, 1e-6.
            assert_allclose(answer, row.expected, rtol=5e-5, err_msg=f"{name} on {self.name}")

        return [timed(task)]


def compare(name: str, trees: list[Tree]) -> None:
    """Let the trees take turns at a row, and print the least times."""
    turns: dict[Tree, list[list[Timing]]] = {tree: [] for tree in trees}
    for _ in range(1 if ROWS[name].once else TURNS):
        for tree, taken in turns.items():
            if sum(timings[0].cpu for timings in taken) < PATIENCE:
                taken.append(tree.turn(name))
    for label, least in zip((name, "  again"), zip(*map(min, turns.values()), strict=True), strict=False):
        line = f"{label:18}" + "".join(f"{timing.cpu:11.3f}{timing.wall:9.3f}" for timing in least)
        if len(least) == 2:
            line += f"{least[0].cpu / least[1].cpu:11.1f}{least[0].wall / least[1].wall:9.1f}"
        print(line, "; ".join(timing.remark for timing in least if timing.remark), sep="  ", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("rows", nargs="*", help="by default all of:\n" + "\n".join(ROWS))
    parser.add_argument("--against", metavar="COMMIT", help="an earlier commit to time as well")
    parser.add_argument(
        "--python", default=sys.executable, help="an interpreter with that commit's dependencies"
    )
    parser.add_argument("--here", help=argparse.SUPPRESS)  # how a tree runs one call in a process of its own
    arguments = parser.parse_args()
    if arguments.here:
        timings = ROWS[arguments.here].measure()
        print(json.dumps([timings] if isinstance(timings, Timing) else timings))
        return
    if unknown := set(arguments.rows) - set(ROWS):
        parser.error(f"there is no row {unknown.pop()!r}. Choose from {', '.join(ROWS)}.")
    if not (python := shutil.which(arguments.python)):
        parser.error(f"there is no interpreter {arguments.python!r}. Give the path of one.")
    with tempfile.TemporaryDirectory() as folder:
        trees = [Tree(Path(folder, "now"), sys.executable, None)]
        if arguments.against:
            trees.insert(0, Tree(Path(folder, "before"), os.path.abspath(python), arguments.against))
        titles = [tree.name for tree in trees] + ["ratio"] * (len(trees) - 1)
        print(f"{'':18}" + "".join(f"{title:>20}" for title in titles))
        print(f"{'seconds':18}" + f"{'CPU':>11}{'wall':>9}" * len(titles), flush=True)
        for name in ROWS:
            if name in (arguments.rows or ROWS):
                compare(name, trees)


if __name__ == "__main__":
    main()
