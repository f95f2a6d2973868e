"""Ways in which a run ends other than by reaching its last time: Ctrl-C, and extinction."""

import signal
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from ..model.definition import Array
from ..model.graph import ZERO, substitute, symbol
from ..model.model import Problem

# A population has died out when it stays below this share of its greatest total.
EXTINCT = 1e-12
# Below this total, near the smallest number that a computer holds, stepping on tells nothing.
VANISHED = 1e-250
# A terminal that closes can send this signal twice. Windows has none.
_HANG_UP = [signal.SIGHUP] if hasattr(signal, "SIGHUP") else []


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C, a request to terminate and a hang-up, so that a run can stop between steps and be saved.

    After one of them, the first two act at once. A signal that the program handles or ignores is left alone.
    """
    received: list[int] = []
    usual = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
    usual |= dict.fromkeys(_HANG_UP, signal.SIG_DFL)
    in_main = threading.current_thread() is threading.main_thread()
    taken = {
        number: handler
        for number, handler in usual.items()
        if in_main and signal.getsignal(number) == handler
    }

    def restore(numbers: Iterable[signal.Signals]) -> None:
        for number in numbers:
            signal.signal(number, taken[number])

    def collect(number: int, _: object) -> None:
        received.append(number)
        restore(taken.keys() - _HANG_UP)

    for number in taken:
        signal.signal(number, collect)
    try:
        yield received
    finally:
        restore(taken)


def exit_if_asked(received: list[int]) -> None:
    """After Ctrl-C the program goes on. The other signals end it, with the code that a shell would report."""
    for number in received:
        if number != signal.SIGINT:
            raise SystemExit(128 + number)


def extinction_time(t: Array, total: Array) -> float | None:
    """The saved time from which a population that was once present is negligible, if it is still falling."""
    present = np.flatnonzero(total > EXTINCT * total.max(initial=0))
    if not present.size or present[-1] == len(t) - 1:
        return None
    first = present[-1] + 1
    quarter = max(1, (len(t) - first) // 4)
    latest, before = total[-quarter:].max(), total[-2 * quarter : -quarter].max()
    falling = latest < 0.9 * before and total[-1] < 1e3 * total[first:].min()
    return float(t[first]) if falling or total[-1] <= 0 else None


def ends_with_its_populations(problem: Problem) -> bool:
    """Whether nothing can happen once the populations are gone: no environment, immigration or stocking."""
    definition = problem.definition
    if definition.environment:
        return False
    births = [birth for population in definition.populations for birth in population.births]
    births += [birth for event in definition.events for effect in event.effects for birth in effect.births]
    empty = {symbol("input", i): ZERO for i in range(len(definition.inputs))}
    return all(
        influx is ZERO for influx in substitute(problem.fold([birth.influx for birth in births]), empty)
    )
