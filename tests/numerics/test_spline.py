"""The spline against SciPy's."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from structpop.numerics.spline import Spline


@pytest.mark.parametrize("shape", [(4,), (40,), (3, 40)])
def test_values_slopes_and_integrals_are_scipys(shape):
    random = np.random.default_rng(1)
    t, values = np.cumsum(random.uniform(0.1, 1, shape[-1])), random.normal(size=shape)
    times = np.concatenate([t, np.linspace(t[0] - 0.1, t[-1] + 0.1, 57)])
    ours, theirs = Spline(t, values), CubicSpline(t, values, axis=-1)
    found = [ours(times), ours(times, 1), ours.integral(times)]
    np.testing.assert_allclose(
        found, [theirs(times), theirs(times, 1), theirs.antiderivative()(times)], atol=1e-11
    )
