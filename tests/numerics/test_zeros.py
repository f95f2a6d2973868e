import math

import numpy as np
import pytest
from scipy.special import lambertw

from structpop.numerics.zeros import Box, Zeros, mean_zero, polish


def delayed(a, b):
    """Δ of x' = a x + b x(t - 1), whose zeros are a + W(b exp(-a))."""

    def delta(rates):
        wave = b * np.exp(-rates)
        return np.stack([rates - a - wave, 1 + wave], axis=1)[:, :, None, None]

    return delta


def test_every_zero_in_a_box_is_counted_and_found():
    exact = lambertw(-2, np.arange(30))
    zeros, box = Zeros(delayed(0, -2), 1.0, 1.0), Box(-3, 5, 0, 60)
    exact = exact[[box.holds(z) for z in exact]]
    assert zeros.missing(box).number == 2 * len(exact) > 10
    assert zeros.add_all(box)
    np.testing.assert_allclose(sorted(filter(box.holds, zeros.found), key=np.imag), exact, rtol=1e-12)


def test_a_double_zero_is_found_twice():
    zeros = Zeros(delayed(2, -math.e), 1.0, 1.0)
    assert zeros.add_all(Box(0, 5, 0, 5))
    np.testing.assert_allclose(zeros.found, [1, 1], rtol=1e-10)
    mean, error = mean_zero(zeros.delta, 1.05, 0.5, 2)
    assert abs(mean - 1) < error < 1e-6
    assert mean_zero(zeros.delta, 1.05, 0.5, 1)[1] == math.inf


def test_no_count_is_given_with_a_zero_on_the_outline():
    assert Zeros(delayed(0, -math.pi / 2), 1.0, 1.0).missing(Box(0, 5, 0, 5)) is None


def test_polishing_says_which_guesses_have_converged():
    # No zero is real, and a real guess stays real.
    found = polish(delayed(0, -2), np.array([0.2 + 1.6j, 0.5]), 1.0, 1e-8)
    assert list(found.within(1e-8)) == [True, False]
    assert found.values[0] == pytest.approx(lambertw(-2), rel=1e-14)
