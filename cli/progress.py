"""Notes and progress bars, on standard error."""

import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Self

from ..base.errors import printable

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_DELAY = 0.5  # seconds of a task before it gets a bar
_LOG_INTERVAL = 10.0  # seconds between lines where standard error is no terminal


def say(message: str) -> None:
    with suppress(OSError):  # a terminal that has hung up must not keep the work from being saved
        print(printable(message), file=sys.stderr, flush=True)


class ProgressDisplay:
    """Shows each note once, and a bar for each task that takes a while."""

    def __init__(self) -> None:
        self._said: set[str] = set()
        self._since: dict[str, float] = {}
        self._bars: dict[str, TaskID] = {}
        self._display: Progress | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def note(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            say(message)

    def progress(self, task: str, fraction: float) -> None:
        now = time.monotonic()
        waited = now - self._since.setdefault(task, now)
        if fraction >= 1:
            self._finish(task)
        elif sys.stderr.isatty():
            if waited > _DELAY:
                with suppress(OSError):  # as in `say`
                    self._draw(task, fraction)
        elif waited > _LOG_INTERVAL:
            self._since[task] = now
            say(f"{task}: {fraction:.0%}")

    def _draw(self, task: str, fraction: float) -> None:
        from rich import progress
        from rich.console import Console

        if self._display is None:
            self._display = progress.Progress(
                progress.SpinnerColumn("line"),  # which turns even while a bar stands still, as in compiling
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeRemainingColumn(),
                console=Console(stderr=True),
                transient=True,
                redirect_stdout=False,
            )
            self._display.start()
        if task not in self._bars:
            self._bars[task] = self._display.add_task(printable(task), total=1)
        self._display.update(self._bars[task], completed=fraction)

    def _finish(self, task: str) -> None:
        del self._since[task]
        if self._display is not None and task in self._bars:
            self._display.remove_task(self._bars.pop(task))
        if not self._bars:
            self._close()

    def _close(self) -> None:
        if self._display is not None:
            with suppress(OSError):  # as in `say`
                self._display.stop()
            self._display = None
