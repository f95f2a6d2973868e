import numpy as np
import pytest

from structpop.model.graph import OPERATIONS, apply, symbol
from structpop.model.kernel import Kernel

X, Y = symbol("state", 0), symbol("state", 1)
SPECIAL = [0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, -0.5, 1e-320, 1e-300, 1.7e308, np.inf, -np.inf, np.nan]


def compiled(op, *columns):
    kernel = Kernel([apply(op, *[X, Y][: len(columns)])], {}, [X, Y][: len(columns)], range(0))
    return kernel(np.zeros(1), np.array(columns))[0]


@pytest.mark.parametrize(("op", "rtol"), [("exp", 5e-16), ("log", 1e-15), ("tanh", 4e-15)])
def test_functions_agree_with_the_c_library(op, rtol):
    rng = np.random.default_rng(1)
    x = np.concatenate(
        [rng.uniform(-700, 700, 5000), rng.normal(size=5000), 10 ** rng.uniform(-300, 300, 5000)]
    )
    x = np.concatenate([x, SPECIAL])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(op, x), OPERATIONS[op](x), rtol=rtol, atol=1e-307)


@pytest.mark.parametrize("op", ["sin", "cos"])
def test_waves_agree_with_the_c_library_also_near_their_zeros(op):
    x = np.concatenate([np.random.default_rng(3).uniform(-1e6, 1e6, 5000), np.arange(-400, 400) * np.pi / 4])
    x = np.concatenate([x, [value for value in SPECIAL if value != 1.7e308]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled(op, x), OPERATIONS[op](x), rtol=1e-15, atol=1e-307)
    assert np.abs(compiled(op, 10.0 ** np.arange(6, 308))).max() <= 1


def test_powers_agree_with_the_c_library():
    rng = np.random.default_rng(2)
    base, exponent = np.meshgrid([0, 1, -1, -2.5, 3, np.inf, np.nan], [0, 1, 2, 3, -1, -2, 0.5, -0.3])
    base = np.concatenate([base.ravel(), 10 ** rng.uniform(-6, 6, 5000)])
    exponent = np.concatenate([exponent.ravel(), rng.uniform(-3, 3, 5000)])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(compiled("pow", base, exponent), base**exponent, rtol=2e-14)
