"""Work done, counted in evaluations of rates, so that a budget buys the same on every machine.

The unit is one individual's rates in compiled code. Other operations are charged as so many of those, by the
ratio of their times, which `benchmarks/nominal.py` checks. Each thread has its own count.
"""

import threading

# Evaluations in a nominal second, about one second in docs/performance.md. A power of two keeps times exact.
RATE = 2**25
CALL = 5_000  # one call of compiled code from Python, with the array operations around it


class _Count(threading.local):
    evaluations = 0


_COUNT = _Count()


def spend(evaluations: float) -> None:
    _COUNT.evaluations += int(evaluations)


def nominal_time() -> float:
    """The nominal seconds that this thread has worked. Only differences have a meaning."""
    return _COUNT.evaluations / RATE
