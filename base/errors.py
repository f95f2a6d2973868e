"""The two ways in which structpop refuses, and the wording of messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

# Control characters but tab and line feed, and what neither UTF-8 nor XML can hold.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """A user's text may not steer the terminal, nor spoil a figure or a page."""
    return _UNPRINTABLE.sub("?", text)


class _Refusal(Exception):
    def __str__(self) -> str:
        return printable(super().__str__())


class InputError(_Refusal, ValueError):
    """A fault in a model, a file or an argument. The message says where, what, and what to do.

    Examples
    --------
    >>> structpop.load("forest").set(V_0=1)
    Traceback (most recent call last):
    structpop.base.errors.InputError: forest: unknown parameter 'V_0'. Did you mean 'V0'?
    """


class NumericalError(_Refusal, RuntimeError):
    """A computation that could not reach its tolerance. The message says why, and what to try.

    Examples
    --------
    >>> structpop.periodic_orbit(structpop.load("forest"))
    Traceback (most recent call last):
    structpop.base.errors.NumericalError: ...
    """


def suggest(name: str, known: Iterable[str], nearest: bool = True) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choice."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest and (near := get_close_matches(name[:200].lower(), by_lower_case, n=1)):
        return f"Did you mean {by_lower_case[near[0]]!r}?"
    if not choices:
        return "There are none to choose from."
    return f"Choose from {', '.join(choices[:24])}{', ...' if len(choices) > 24 else ''}."
