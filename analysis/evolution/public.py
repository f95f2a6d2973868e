"""`evolve`: check the request, and put the parts together."""

import math
import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ...base.errors import InputError, printable, suggest
from ...model.definition import Array
from ...model.model import Model, Problem
from .canonical import CanonicalPath
from .fitness import Fitness
from .invasion import favoured_mutant, invade
from .mutation import Mutation
from .residents import Resident, ResidentSolver
from .result import Evolution
from .scan import Scan


def evolve(
    model: Model,
    traits: Mapping[str, Sequence[float]],
    *,
    population: str | None = None,
    mutant: Mapping[str, float] | None = None,
    covariance: ArrayLike | None = None,
    cycles: bool = True,
    points: int = 25,
) -> Evolution:
    """Where selection takes one or several parameters, taken as traits of one population.

    With one trait all singular strategies in the range are sought. With several, the canonical equation is
    followed from the model's own values to its end.

    Parameters
    ----------
    model
        That of the resident.
    traits
        Each parameter with its lowest and highest value: {"x_A": (1, 4)}.
    population
        Whose traits they are, if several populations' rates use them.
    mutant
        The one to put into a simulation. By default one a little way up the gradient.
    covariance
        That of mutations, as a matrix or as variances. By default each range squared.
    cycles
        If False, mutants meet the resident's equilibrium even where it is unstable.
    points
        How many residents are examined across the range of a single trait.

    Returns
    -------
    Evolution
        With `strategies`, the cross-check `invasion`, and the methods `fitness` and `gradient`.

    Raises
    ------
    InputError
        If the model or an argument is at fault, or no resident persists in the range.
    NumericalError
        If the resident's equilibrium or attractor cannot be computed.

    Examples
    --------
    >>> found = structpop.evolve(structpop.load("forest"), {"K": (0.3, 0.4)}, points=3)
    >>> [strategy.kind for strategy in found.strategies]
    ['stable']
    """
    Problem(model)
    low, high = _limits(traits)
    if not isinstance(points, Integral) or not 3 <= points <= 10_000:
        raise InputError(f"points cannot be {points!r}. Give a whole number from 3 to 10,000.")
    matrix = _covariance(covariance, high - low)
    for name in (name for name in mutant or {} if name not in traits):
        raise InputError(f"the mutant's {name!r} is no trait. {suggest(name, traits)}")
    model.set(mutant or {})  # refuses what is no number
    residents = ResidentSolver(Mutation(model, list(traits), population), low, high, cycles)
    fitness = Fitness(residents)
    found: Scan | CanonicalPath
    if len(traits) == 1:
        found = Scan(fitness, points)
        if not found.samples:
            _refuse(residents)
        start = min(found.samples, key=lambda sample: abs(sample.x - float(residents.own[0]))).resident
    else:
        start = _first_resident(residents)
        found = CanonicalPath(fitness, start, matrix)
    if mutant is None:
        invader = favoured_mutant(fitness, start)
    else:
        invader = np.array([float(mutant.get(name, x)) for name, x in zip(traits, start.traits, strict=True)])
    result = Evolution(model, fitness, found, matrix, start, invade(fitness, start, invader))
    for warning in result.warnings:
        warnings.warn(printable(warning), RuntimeWarning, stacklevel=2)
    return result


def _limits(traits: Mapping[str, Sequence[float]]) -> tuple[Array, Array]:
    if not isinstance(traits, Mapping) or not traits:
        raise InputError("there is no trait. Give a parameter with its lowest and highest value.")
    for name, ends in traits.items():
        try:
            low, high = map(float, ends)
        except (TypeError, ValueError):
            low = high = math.nan
        if not -math.inf < low < high < math.inf:
            raise InputError(
                f"{name}: its range cannot be {ends!r}. Give two finite numbers, the lower first."
            )
    lows, highs = np.array(list(traits.values()), dtype=np.float64).T
    return lows, highs


def _covariance(given: ArrayLike | None, span: Array) -> Array:
    try:
        matrix = np.atleast_1d(np.asarray(span**2 if given is None else given, dtype=np.float64))
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        if (
            matrix.shape == (len(span), len(span))
            and np.isfinite(matrix).all()
            and np.allclose(matrix, matrix.T, atol=0)
        ):
            np.linalg.cholesky(matrix)
            return matrix
    except (TypeError, ValueError):
        pass
    raise InputError(
        "the covariance of mutations must be positive definite. Give each trait a variance above 0."
    )


def _first_resident(residents: ResidentSolver) -> Resident:
    found = residents.by_running(residents.own) or residents.by_survey(residents.own)
    return (found and residents.tested(found)) or _refuse(residents)


def _refuse(residents: ResidentSolver) -> NoReturn:
    mutation = residents.mutation
    where = "anywhere in the range" if len(mutation.traits) == 1 else f"at {mutation.place(residents.own)}"
    raise residents.failure or InputError(
        f"{mutation.origin}: {mutation.name} dies out or grows without bound {where}, so there is no "
        "resident to invade. Change the range, the other parameters or the initial state."
    )
