"""How time and memory grow with the size of a model: python benchmarks/growth.py [CASE ...]

Each size gets a new process, in which a small model of the same kind has run. So the numerical core is loaded, and
the first call pays for reading and compiling the model. Memory is the peak of the whole process. Unix only.
"""

import argparse
import math
import os
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import many_inputs
import numpy as np
from numpy.testing import assert_allclose
from waits import check_spectrum, timed

import structpop


def long_model(term: str, characters: int) -> structpop.Model:
    """Its hazard is 0.5 plus negligible terms, so it settles at food 0.5 and one fish."""
    hazard, k = "0.5", 5
    while len(longer := f"{hazard}+{term.format(k)}") <= characters:
        hazard, k = longer, k + 1
    fish = {
        "growth": {"x": "1 - x"},
        "mortality": hazard,
        "births": [{"fecundity": "food", "state": {"x": 0}}],
        "initial": {"cohorts": [{"number": 1, "x": 0}]},
    }
    food = {"change": "1 - food - food * fish", "initial": 0.5}
    return structpop.Model(environment={"food": food}, populations={"fish": fish})


def formula_run(term: str, characters: int) -> None:
    # The added terms come to less than 1e-6.
    assert_allclose(structpop.run(long_model(term, characters), until=2)["fish"][-1], 1, rtol=1e-5)


def formula_equilibrium(term: str, characters: int) -> None:
    assert_allclose(structpop.equilibrium(long_model(term, characters)).values["food"], 0.5, rtol=1e-5)


def inputs(integrals: int) -> None:
    waves = integrals // 2
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plants.toml")
        path.write_text(many_inputs.model_text(waves))
        check_spectrum(structpop.load(path), many_inputs.LEADING, max(2.0**-waves, 1e-7))


def individuals(method: str, count: int) -> None:
    """Measured individuals that mature one by one."""
    lengths = np.random.default_rng(1).uniform(0.1, 0.9, count)
    fish = {
        "growth": {"length": "1 - length"},
        "mortality": 0.3,
        "births": [{"fecundity": "0.5 * (length >= 0.7)", "state": {"length": 0.1}}],
        "integrals": {"adults": "length >= 0.7"},
        "initial": {"individuals": {"columns": {"length": lengths}, "total": 1}},
    }
    run = structpop.run(structpop.Model(populations={"fish": fish}), until=5, save_every=0.25, method=method)
    # No newborn has matured by t = 1. One individual counted wrongly in 10,000 would exceed the tolerance.
    exact = np.mean(1 - (1 - lengths) / math.e >= 0.7) * math.exp(-0.3)
    assert_allclose(run["adults"].sel(t=1), exact, rtol=5e-5)


SMOOTH, THRESHOLD = "1e-10*x/({}+x+food)", "(0.1 if x>{} else 0)"
# The first size of each case is the small model that runs before each of the others.
CHARACTERS, COUNTS = (100, 10_000, 30_000, 100_000), (10, 1000, 3000, 10_000)
CASES = {
    "formula-run": (partial(formula_run, SMOOTH), CHARACTERS),
    "formula-equilibrium": (partial(formula_equilibrium, SMOOTH), CHARACTERS),
    "thresholds-run": (partial(formula_run, THRESHOLD), CHARACTERS),
    "inputs": (inputs, (32, 64, 128)),
    "individuals": (partial(individuals, "characteristics"), COUNTS),
    "individuals-ebt": (partial(individuals, "ebt"), COUNTS),
}


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)  # bytes on macOS, KiB elsewhere


def measure(name: str, size: int) -> tuple[float, float, float]:
    """CPU seconds, and the peak of memory before and after."""
    task, sizes = CASES[name]
    task(sizes[0])
    before = peak_megabytes()
    return timed(partial(task, size)).cpu, before, peak_megabytes()


def in_new_process(name: str, size: int) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as process:
        return process.submit(measure, name, size).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    names = parser.parse_args().cases or list(CASES)
    if unknown := set(names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()!r}. Choose from {', '.join(CASES)}.")
    print(f"{'':21}{'size':>8}{'seconds':>9}{'MB':>7}{'MB added':>10}")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["STRUCTPOP_CACHE"] = cache
        for name in names:
            small, *sizes = CASES[name][1]
            in_new_process(name, small)  # compiles the core, whose memory would hide the model's
            for size in sizes:
                seconds, before, peak = in_new_process(name, size)
                print(f"{name:21}{size:8}{seconds:9.2f}{peak:7.0f}{peak - before:10.0f}", flush=True)


if __name__ == "__main__":
    main()
