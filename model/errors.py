"""The two ways in which structpop refuses."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A fault in a model, a file or an argument. The message says where, what, and what to do."""


class NumericalError(RuntimeError):
    """A computation that could not reach its tolerance. The message says why, and what to try."""


def suggest(name: str, known: Iterable[str], nearest: bool = True) -> str:
    """The remedy for an unknown name: the nearest known one, or else the choice."""
    choices = sorted(known)
    by_lower_case = {choice.lower(): choice for choice in choices}
    if nearest and (near := get_close_matches(name[:200].lower(), by_lower_case, n=1)):
        return f"Did you mean {by_lower_case[near[0]]!r}?"
    if not choices:
        return "There are none to choose from."
    return f"Choose from {', '.join(choices[:24])}{', ...' if len(choices) > 24 else ''}."
