"""How long work tells whoever is watching. With no observer installed, it is silent."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from .errors import printable


class Observer(Protocol):
    def note(self, message: str) -> None: ...

    def progress(self, task: str, fraction: float) -> None: ...


_OBSERVER: ContextVar[Observer | None] = ContextVar("observer", default=None)


@contextmanager
def observed_by(observer: Observer | None) -> Iterator[None]:
    token = _OBSERVER.set(observer)
    try:
        yield
    finally:
        _OBSERVER.reset(token)


def announce(message: str) -> None:
    if (observer := _OBSERVER.get()) is not None:
        observer.note(printable(message))


def report(task: str, fraction: float) -> None:
    """Say how far a task has come. 1 ends it."""
    if (observer := _OBSERVER.get()) is not None:
        observer.progress(task, fraction)
