"""Nominal seconds, by which budgets are counted, beside the CPU seconds that the same work takes here."""

import time
from functools import partial

import structpop
from structpop.numerics.work import nominal_time

daphnia, trophic, rotifer = map(structpop.load, ["daphnia", "trophic", "rotifer"])
JOBS = {
    "run daphnia": partial(structpop.run, daphnia, until=1000, bins=0),
    "run daphnia, EBT": partial(structpop.run, daphnia, until=1000, bins=0, method="ebt"),
    "run trophic": partial(structpop.run, trophic, until=10_000, bins=0),
    "equilibrium trophic": partial(structpop.equilibrium, trophic),
    "analyse rotifer": partial(structpop.analyse, rotifer),
    "continue daphnia": partial(structpop.continuation, daphnia, {"K": (0.05, 0.5)}),
}

if __name__ == "__main__":
    print(f"{'':22}{'CPU':>8}{'nominal':>9}")
    for name, job in JOBS.items():
        job()
        cpu, nominal = time.thread_time(), nominal_time()
        job()
        print(f"{name:22}{time.thread_time() - cpu:8.2f}{nominal_time() - nominal:9.2f}")
