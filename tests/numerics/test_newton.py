import math

import numpy as np
import pytest

from structpop.base.errors import NumericalError
from structpop.numerics.newton import Step, newton


def scalar(function, slope, tested=False):
    def step_at(x):
        d = -function(x) / slope(x)
        test = (np.array([function(x)]), lambda r: abs(r[0] / slope(x))) if tested else ()
        return Step(abs(d), lambda t: x + t * d, *test)

    return step_at


def test_the_error_is_that_of_the_last_iterate():
    found = newton(scalar(lambda x: x * x - 2, lambda x: 2 * x), 1.0, tolerance=1e-4)
    assert found.converged
    assert found.error == pytest.approx(abs(found.iterate - math.sqrt(2)), rel=1e-3)
    assert abs(found.x - math.sqrt(2)) < found.error**2


def test_damping_finds_the_zero_of_the_arctangent_from_afar():
    equation = (math.atan, lambda x: 1 / (1 + x * x))
    assert not newton(scalar(*equation), 3.0, tolerance=1e-12, iterations=6).converged
    assert newton(scalar(*equation, tested=True), 3.0, tolerance=1e-12, retries=3).x == pytest.approx(0)
    assert newton(scalar(*equation), 3.0, tolerance=1e-12, longest=0.7).x == pytest.approx(0)


def test_a_step_out_of_the_domain_is_shortened_or_reported():
    def logarithm(x):
        if x <= 0:
            raise NumericalError("not positive")
        return math.log(x)

    step_at = scalar(logarithm, lambda x: 1 / x)
    assert newton(step_at, 5.0, tolerance=1e-12, retries=2).x == pytest.approx(1)
    assert newton(step_at, 5.0, tolerance=1e-12).failure == "not positive"
    assert newton(step_at, -1.0, tolerance=1e-12).error == math.inf


def test_steps_that_stall_converge_only_within_the_noise():
    step_at = scalar(lambda x: x + math.copysign(1e-6, x), lambda x: 1.0)
    assert not newton(step_at, 1.0, tolerance=1e-12).converged
    found = newton(step_at, 1.0, tolerance=1e-12, noise=1e-5)
    assert found.converged
    assert abs(found.x) <= found.error < 1e-5


def test_stopping_early_is_no_convergence():
    step_at = scalar(lambda x: x * x, lambda x: 2 * x)
    found = newton(step_at, 1.0, tolerance=1e-12, stop=lambda x, step, before: step.size == before / 2)
    assert (found.converged, found.iterate) == (False, 0.5)
