import math

import numpy as np
import pytest
from model_helpers import refusal
from references import STEADY
from scipy.optimize import newton
from scipy.special import lambertw

import structpop
from structpop import delay_eigenvalues


def lambert_roots(a, b, delay):
    """The roots of λ = a + b exp(-λ delay), where a may be complex."""
    return a + lambertw(b * delay * np.exp(-a * delay), np.arange(-60, 61), tol=1e-15) / delay


def rightmost(roots, count):
    upper = roots[roots.imag > -1e-9]
    return upper[np.argsort(-upper.real)][:count]


def assert_found(spectrum, exact, within=1e-11):
    assert len(spectrum.eigenvalues) == len(exact)
    assert (np.abs(spectrum.eigenvalues - exact) <= spectrum.errors).all()
    assert (spectrum.errors < within * (1 + np.abs(exact))).all()


def test_the_double_eigenvalue_of_example_3_4_12():
    spectrum = delay_eigenvalues({0: 2, 1: -math.e})
    assert spectrum.eigenvalues[0] == pytest.approx(1, abs=1e-13)
    assert list(spectrum.multiplicities) == [2, 1, 1, 1, 1, 1]
    assert spectrum.eigenvalues[1:] == pytest.approx(2 + lambertw(-1 / math.e, range(1, 6)), rel=1e-12)
    assert spectrum.complete and spectrum.stable is False


def test_example_3_4_13_has_eigenvalues_all_along_the_imaginary_axis():
    spectrum = delay_eigenvalues({1: [[1, 0], [0, 0]]}, {(0, 1): [[3 - 2 * math.e, 1], [2, 1]]}, renewal=1)
    assert_found(spectrum, np.array([1, *(2j * np.pi * np.arange(1, 6))]))
    assert not spectrum.complete and "with a modulus below" in str(spectrum)
    assert spectrum.summary()["eigenvalues"][0] == pytest.approx([1, 0])


@pytest.mark.parametrize("case", [c for c in STEADY["equilibria"] if c["model"] == "daphnia-simple"])
def test_the_linearised_consumer_of_example_3_4_15(case):
    beta, food, births = case["set"]["beta"], case["values"]["food"], case["values"]["consumers_births"]
    present = [[0, beta * births], [0, 1 - 2 * food - births]]
    spectrum = delay_eigenvalues({0: present}, {(3, 4): [[beta * food, 0], [-food, 0]]}, renewal=1, count=3)
    assert spectrum.eigenvalues == pytest.approx([complex(*pair) for pair in case["eigenvalues"]], rel=1e-7)
    assert spectrum.complete and spectrum.stable == (beta < 3)


@pytest.mark.parametrize("seed", range(12))
def test_coupled_equations_with_several_delays(seed):
    draw = np.random.default_rng(seed)
    unit = 10 ** draw.uniform(-4, 4)
    a, b, delays = draw.normal(size=3) / unit, draw.normal(size=3) / unit, draw.uniform(0.3, 3, 3) * unit
    mixing = draw.normal(size=(3, 3)) * 10 ** draw.uniform(-3, 3, (3, 1))
    terms = {0: np.diag(a)} | {delay: np.diag(b * (delays == delay)) for delay in delays}
    spectrum = delay_eigenvalues(
        {lag: mixing @ m @ np.linalg.inv(mixing) for lag, m in terms.items()}, count=8
    )
    exact = rightmost(np.concatenate([lambert_roots(*args) for args in zip(a, b, delays, strict=True)]), 8)
    assert spectrum.eigenvalues * unit == pytest.approx(exact * unit, abs=1e-9)
    assert spectrum.complete and spectrum.stable == (exact[0].real < 0)


def test_a_fast_oscillation_is_not_missed():
    spectrum = delay_eigenvalues({0: [[-0.5, 150], [-150, -0.5]], 1: np.eye(2)}, count=2)
    assert_found(spectrum, rightmost(lambert_roots(-0.5 + 150j, 1, 1), 2))
    assert spectrum.complete and spectrum.stable is False


def test_a_smooth_kernel_against_the_linear_chain():
    spectrum = delay_eigenvalues({0: -0.1}, {(0, 25): lambda s: -27 * s**2 * np.exp(-3 * s) / 2}, count=1)
    exact = rightmost(np.roots(np.polyadd(np.poly([-0.1, -3, -3, -3]), 27)), 1)
    assert_found(spectrum, exact)


def test_a_kernel_with_an_undeclared_jump():
    spectrum = delay_eigenvalues(distributed={(0, 3): lambda s: 2.0 * (s > 1.2345)}, renewal=1, count=3)

    def lotka(z):
        return 2 * (np.exp(-1.2345 * z) - np.exp(-3 * z)) / z - 1

    assert_found(spectrum, np.array([newton(lotka, z, tol=1e-14) for z in (0.6, 2.9j, 4.5j - 0.2)]))


def test_a_triple_eigenvalue():
    # λ - 3/2 + 2 exp(-λ) - exp(-2 λ) / 2 vanishes at 0 with its first two derivatives.
    spectrum = delay_eigenvalues({0: 1.5, 1: -2, 2: 0.5}, count=1)
    assert abs(spectrum.eigenvalues[0]) < 1e-12 and spectrum.multiplicities[0] == 3
    assert spectrum.stable is None


def test_close_eigenvalues_are_kept_apart():
    spectrum = delay_eigenvalues({0: 2, 1: -math.e * (1 - 1e-8)}, count=2)
    assert spectrum.eigenvalues - 1 == pytest.approx(np.array([1, -1]) * 2e-8**0.5, rel=1e-3)


def test_stability_is_left_open_on_the_axis():
    assert [delay_eigenvalues({1: -np.pi / 2 + shift}).stable for shift in (1e-9, 0, -1e-9)] == [
        True,
        None,
        False,
    ]


@pytest.mark.parametrize("delayed", [{}, {1: [[0, 5], [0, 0]]}])
def test_a_finite_spectrum_gets_no_spurious_company(delayed):
    assert_found(delay_eigenvalues({0: [[-1, 0], [0, -2]], **delayed}), np.array([-1, -2]))


def test_a_jordan_block_without_delay():
    spectrum = delay_eigenvalues({0: [[0.3, 1], [-1.69, -2.3]]})
    assert spectrum.eigenvalues == pytest.approx([-1]) and list(spectrum.multiplicities) == [2]


def test_the_result_is_saved_and_drawn(tmp_path):
    structpop.save(delay_eigenvalues({0: 2, 1: -math.e}, count=2), tmp_path / "d.nc")
    points = structpop.plot(structpop.open_result(tmp_path / "d.nc")).axes[0].lines[1]
    assert points.get_xdata()[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "no terms are given"),
        ({"discrete": {-1: 1}}, "a delay cannot be -1"),
        ({"distributed": {(0, np.inf): 1}}, "cut an endless kernel off"),
        ({"distributed": {(2, 1): 1}}, "no range of delays"),
        ({"discrete": {0: 1, 1: np.eye(2)}}, "the sizes [1, 2]"),
        ({"discrete": {1: [[1, 2]]}}, "square matrix"),
        ({"discrete": {1: 1j}}, "real and finite"),
        ({"distributed": {(0, 1): lambda s: np.nan}}, "real and finite"),
        ({"discrete": {1: 1}, "renewal": 2}, "from 0 to 1"),
        ({"discrete": {0: 1, 1: 1}, "renewal": 1}, "do not determine"),
        ({"discrete": {1: 1}, "count": 0}, "1 or more"),
    ],
)
def test_faults(arguments, message):
    assert message in refusal(delay_eigenvalues, **arguments)
