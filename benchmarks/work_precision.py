"""Print error against CPU time for both steppers and a plain SciPy EBT, and draw the work-precision plot."""

import argparse
from collections.abc import Iterator
from functools import partial

import scipy_ebt
from matplotlib.figure import Figure
from problems import PROBLEMS, Problem, error, solve, timed

METHODS = {
    "characteristics": "rtol",
    "ebt": "step",
    "SciPy EBT": "step",
}


def measurements(problem: Problem, method: str, budget: float) -> Iterator[tuple[float, float, float]]:
    """Setting, seconds and error of three or more ever finer runs, until one exceeds the budget."""
    solver = (
        partial(scipy_ebt.solve, problem) if method == "SciPy EBT" else partial(solve, problem, method=method)
    )
    key = METHODS[method]
    settings = [10.0 ** -(2 + k) if key == "rtol" else problem.coarsest / 2**k for k in range(9)]
    if method != "SciPy EBT":
        solver(**{key: settings[0]})  # compiles
    for count, setting in enumerate(settings, 1):
        seconds, values = timed(partial(solver, **{key: setting}))
        yield setting, seconds, error(problem, values)
        if seconds > budget and count >= 3:
            return


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--budget", type=float, default=1.0, help="stop refining after a run this long (1 s)")
    parser.add_argument("--plot", default="work-precision.png", help="where to write the figure")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"there is no problem {unknown.pop()!r}. Choose from {', '.join(PROBLEMS)}.")
    names = arguments.problems or list(PROBLEMS)
    figure = Figure(figsize=(3.4 * len(names), 3.6), layout="constrained")
    print(f"{'problem':9}{'method':17}{'setting':>16}{'seconds':>10}{'error':>10}")
    for name, axes in zip(names, figure.subplots(1, len(names), sharey=True, squeeze=False)[0], strict=True):
        for method, key in METHODS.items():
            points = []
            for setting, seconds, size in measurements(PROBLEMS[name], method, arguments.budget):
                print(f"{name:9}{method:17}{f'{key} {setting:g}':>16}{seconds:10.4f}{size:10.1e}", flush=True)
                points.append((size, seconds))
            axes.loglog(*zip(*points, strict=True), "o-", markersize=4, label=method)
        axes.set(title=f"{name} to t = {PROBLEMS[name].until}", xlabel="relative error")
        axes.invert_xaxis()
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("CPU seconds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(arguments.plot, dpi=110)
    print(f"Wrote {arguments.plot}")


if __name__ == "__main__":
    main()
