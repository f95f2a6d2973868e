"""`equilibrium`: check the arguments, choose the steady state, and find its spectrum."""

import math
from collections.abc import Mapping
from numbers import Integral, Real

from ...base.errors import InputError
from ...model.model import Model
from .choice import choose
from .result import Equilibrium
from .spectrum import COUNT, spectrum

_MOST_EIGENVALUES = 100


def equilibrium(
    model: Model,
    *,
    guess: Mapping[str, float] | None = None,
    count: int = COUNT,
    right_of: float | None = None,
) -> Equilibrium:
    """Find an equilibrium, and tell from its eigenvalues whether it is stable.

    Parameters
    ----------
    model
        Its rates must not depend on time.
    guess
        Values for any of a run's variables. The nearest equilibrium is returned, and 0 keeps a species
        absent. With no guess, it is the one that a run from the initial state reaches or circles.
    count
        About how many eigenvalues to look for. There are fewer if the others lie far to the left.
    right_of
        List instead every eigenvalue whose real part is larger than this negative number.

    Returns
    -------
    Equilibrium
        With `values`, `eigenvalues`, their `errors`, and `stable`.

    Raises
    ------
    InputError
        If the model or an argument is at fault.
    NumericalError
        If no equilibrium is found.

    Examples
    --------
    >>> structpop.equilibrium(structpop.load("forest")).stable
    True
    """
    if not isinstance(count, Integral) or not 1 <= count <= _MOST_EIGENVALUES:
        raise InputError(f"count cannot be {count!r}. Give a whole number from 1 to {_MOST_EIGENVALUES}.")
    if right_of is not None and not (isinstance(right_of, Real) and -math.inf < right_of < 0):
        raise InputError(
            f"right_of cannot be {right_of!r}. Give a negative number, so that stability can be told."
        )
    point, note = choose(model, guess)
    return Equilibrium(point, spectrum(point, count=count, right_of=right_of), note)
