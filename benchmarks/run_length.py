"""Print how time and memory grow when a run is ten times as long and saves as many times."""

import tracemalloc
from functools import partial

from problems import model_of, timed

import structpop

# The shorter run is long enough for the first generations to have died.
CASES = [
    ("daphnia", 1000, {"method": "characteristics"}),
    ("daphnia", 1000, {"method": "ebt"}),
    ("chain", 5000, {"method": "characteristics"}),
    ("chain", 5000, {"method": "ebt", "step": 2, "rtol": 1e-4}),
    ("rotifer", 200, {"method": "characteristics"}),
    ("rotifer", 200, {"method": "ebt", "step": 0.04}),
]


def cost(name: str, until: float, settings: dict) -> tuple[float, float]:
    """CPU seconds, and the peak in megabytes of what the run allocates. Compiled code allocates nothing."""
    task = partial(structpop.run, model_of(name), until=until, save_every=until / 100, **settings)
    tracemalloc.start()
    task()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return timed(task)[0], peak / 1e6


def main() -> None:
    print(f"{'model':9}{'method':17}{'until':>7}{'seconds':>9}{'x 10':>8}{'ratio':>7}{'MB':>7}{'x 10':>7}")
    for name, until, settings in CASES:
        structpop.run(model_of(name), until=until / 100, **settings)  # compiles
        (short, small), (long, large) = (cost(name, end, settings) for end in (until, 10 * until))
        print(
            f"{name:9}{settings['method']:17}{until:7}{short:9.3f}{long:8.3f}{long / short:7.1f}"
            f"{small:7.1f}{large:7.1f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
