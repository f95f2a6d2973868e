"""How much faster a sweep is on two cores than on one. Run it on an idle machine."""

import subprocess
import sys
import time

import structpop

GRID = {"K": (0.1, 0.5, 8), "mu": (0.06, 0.12, 6)}
TARGET = 1.7


def seconds(workers: int) -> float:
    """Wall time, with the start of the workers included."""
    began = time.perf_counter()
    result = structpop.sweep(structpop.load("daphnia"), GRID, workers=workers)
    if result.attrs["failed"]:
        raise SystemExit(f"{result.attrs['failed']} points failed")
    return time.perf_counter() - began


def busy(copies: int) -> float:
    """The wall time of some independent processes that only count. A shared machine may slow two down."""
    began = time.perf_counter()
    program = [sys.executable, "-c", "sum(i * i for i in range(100_000_000))"]
    for process in [subprocess.Popen(program) for _ in range(copies)]:
        process.wait()
    return time.perf_counter() - began


def main() -> None:
    # One point of each kind, so that all is compiled.
    structpop.sweep(structpop.load("daphnia"), {"K": [0.05, 0.15, 0.4]}, workers=1)
    one, two = seconds(1), seconds(2)
    print(f"daphnia, {GRID['K'][2] * GRID['mu'][2]} points: {one:.1f} s on one core and {two:.1f} s on two")
    print(f"speed-up {one / two:.2f} (target {TARGET}; plain loops gain {2 * busy(1) / busy(2):.2f} here)")


if __name__ == "__main__":
    main()
