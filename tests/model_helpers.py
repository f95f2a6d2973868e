"""Small models, and the values of their formulas as the compiled kernels give them."""

import numpy as np
import pytest

import structpop
from structpop.model.definition import AGE
from structpop.model.model import Problem

NOBODY = {"nobody": {"mortality": 0}}


def by_age(model, formula, ages):
    """A formula of a model's definition at those ages."""
    problem = Problem(model)
    return problem.system.kernel([formula], [AGE])(problem.context(), np.array([ages], dtype=float))[0]


def function_of_age(formula, ages, **keys):
    model = structpop.Model(populations={"p": {"mortality": 0, "integrals": {"value": formula}}}, **keys)
    return by_age(model, population(model).integrals["value"], ages)


def population(model):
    return Problem(model).definition.populations[0]


def refusal(action, *arguments, **options):
    with pytest.raises(structpop.InputError) as caught:
        action(*arguments, **options)
    return str(caught.value)
