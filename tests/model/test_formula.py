"""The parser against Python's own, and the compiled kernels and derivatives against NumPy and SymPy."""

import math
import random

import numpy as np
import pytest
import sympy
from model_helpers import refusal

from structpop import InputError
from structpop.model.calculus import derivative, gradients
from structpop.model.formula import Formula
from structpop.model.graph import ZERO, constant, symbol
from structpop.model.kernel import Kernel

VARIABLES = {"x": symbol("state", 0), "y": symbol("state", 1)}
PYTHON = {name: getattr(math, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")} | {
    "mod": lambda a, b: a % b
}


def graph(text, names=VARIABLES):
    return Formula(text, "here").bind(names, {})


def compiled(formulas, points):
    return Kernel(formulas, {}, list(VARIABLES.values()), range(0))(np.zeros(1), points)


def any_formula(draw, depth=4):
    """Mostly without brackets, so that precedence decides."""
    if not depth or draw.random() < 0.15:
        return draw.choice(["x", "y", "x", "y", "2.0", "0.5", "3.", ".25", "1e-1", "1_0.0"])
    shapes = [f"{{}} {sign} {{}}" for sign in "++--**//"] + [
        "{}^2.0",
        "2.0**-{}",
        "-{}",
        "+{}",
        "({})",
        "({})",
    ]
    shapes += ["({} < {})", "({} >= {} > {})", "({} != {})", "({} <= {} == {})", "(not {} > {})"]
    shapes += ["({} > {} and {} < {} or not {} < 1.0)", "({} if {} > {} else {} if x < y else {})"]
    shapes += ["min({}, {})", "max({}, {}, {})", "abs({})", "mod({}, 1.7)", "exp(-abs({}))", "sqrt(abs({}))"]
    shapes += ["sin({})", "cos({})", "tanh({})", "log(1.0 + abs({}))", "abs({})^1.5"]
    shape = draw.choice(shapes)
    return shape.format(*(any_formula(draw, depth - 1) for _ in range(shape.count("{}"))))


def smooth_formula(draw, depth=3):
    if not depth:
        return draw.choice(["x", "y", "x", "y", "2", "0.5"])
    shapes = ["({} + {})", "({} - {})", "({} * {})", "({} / (1 + {}^2))", "(2 + sin({}))^({})", "(-{})^3"]
    shapes += ["exp(cos({}))", "tanh({})", "sqrt(1 + {}^2)", "log(2 + sin({}))", "(1 + {}^2)^-1.5"]
    shape = draw.choice(shapes)
    return shape.format(*(f"({smooth_formula(draw, depth - 1)})" for _ in range(shape.count("{}"))))


def test_formulas_mean_what_they_mean_in_python():
    draw = random.Random(1)
    points = np.random.default_rng(1).uniform(-2, 2, (2, 5))
    texts = [any_formula(draw, 3) for _ in range(400)]
    kernel_values = compiled([graph(text) for text in texts], points)
    checked = 0
    for text, values in zip(texts, kernel_values, strict=True):
        for (x, y), value in zip(points.T.tolist(), values, strict=True):
            try:
                expected = float(eval(text.replace("^", "**"), PYTHON | {"x": x, "y": y}))
            except (ZeroDivisionError, OverflowError):
                continue
            folded = graph(text, {"x": constant(x), "y": constant(y)}).value
            assert (folded, value) == pytest.approx((expected, expected), rel=1e-9, abs=1e-12), text
            checked += 1
    assert checked > 1600


def test_first_and_second_derivatives_equal_sympys():
    draw = random.Random(2)
    x, y = sympy.symbols("x y")
    points = np.random.default_rng(2).uniform(-1.5, 1.5, (2, 4))
    for _ in range(25):
        text = smooth_formula(draw)
        exact = sympy.sympify(text)
        by_x = derivative([graph(text)], {VARIABLES["x"]: 1})
        found = compiled([graph(text), *by_x, *derivative(by_x, {VARIABLES["y"]: 1})], points)
        expected = sympy.lambdify((x, y), [exact, exact.diff(x), exact.diff(x, y)], "numpy")(*points)
        assert found == pytest.approx(
            np.array(np.broadcast_arrays(*expected, points[0]))[:3], rel=1e-9, abs=1e-11
        ), text


def test_a_sparse_jacobian_holds_the_derivatives_that_are_not_zero():
    draw, variables = random.Random(4), list(VARIABLES.values())
    formulas = [graph(any_formula(draw, 3)) for _ in range(100)]
    columns = [derivative(formulas, {variable: 1}) for variable in variables]
    expected = [
        {j: slope for j, slope in enumerate(row) if slope is not ZERO} for row in zip(*columns, strict=True)
    ]
    assert gradients(formulas, variables) == expected
    assert {len(row) for row in expected} == {0, 1, 2}


def test_derivatives_between_thresholds_equal_differences():
    draw = random.Random(3)
    formulas = [graph(any_formula(draw, 2)) for _ in range(150)]
    points, step = np.random.default_rng(3).uniform(0.3, 2, (2, 3)), np.array([[1e-6], [0]])
    with np.errstate(invalid="ignore"):
        differences = (compiled(formulas, points + step) - compiled(formulas, points - step)) / 2e-6
    slopes = compiled(derivative(formulas, {VARIABLES["x"]: 1}), points)
    finite = np.isfinite(differences)
    assert finite.mean() > 0.9
    assert slopes[finite] == pytest.approx(differences[finite], rel=1e-5, abs=1e-6)


def test_random_words_are_read_exactly_when_python_reads_them():
    draw = random.Random(4)
    words = [*"xyxy1()()+-*/<", "**", ">=", "and", "or", "not", "if", "else"]
    accepted = 0
    for _ in range(30_000):
        text = " ".join(draw.choices(words, k=draw.randint(1, 6)))
        if any(call in text for call in ("x (", "y (", "1 (", ") (", "( )")):
            continue
        try:
            compile(text, "", "eval")
        except SyntaxError:
            assert refusal(graph, text).startswith("here: "), text
        else:
            accepted += bool(graph(text))
    assert accepted > 500


def test_noise_gives_a_formula_or_a_message():
    draw = random.Random(5)
    refused = 0
    for _ in range(3000):
        text = list(any_formula(draw, 2))
        text[draw.randrange(len(text))] = draw.choice("()[],.'\"\\#:=e_²٣é \n\0")
        try:
            formula = Formula("".join(text), "here")
            formula.bind(dict.fromkeys(formula.names, VARIABLES["x"]), {})
        except InputError:
            refused += 1
    assert 1000 < refused < 3000


@pytest.mark.parametrize(
    "text", ["sqrt(x) if x > 0 else 0", "(x > 0) * log(x)", "0 if x < 0 else x^0.3", "x > 0 and log(x) > 1"]
)
def test_a_branch_not_taken_gives_no_nan(text):
    formulas = [graph(text)]
    assert list(compiled(formulas + derivative(formulas, {VARIABLES["x"]: 1}), np.array([-1.0, 0]))) == [0, 0]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("2 x", "Write * in every product"),
        ("2(x + 1)", "Write * in every product"),
        ("0,5 * x", "decimals with a point"),
        ("x if y", "'a if condition else b'"),
        ("(x + 1", "brackets do not match"),
        ("x +", "A number or a name is missing"),
        ("x % 2", "mod(a, b)"),
        ("ln(x)", "Write log(x)"),
        ("np.exp(x)", "Did you mean 'exp'?"),
        ("max(x)", "two arguments or more"),
        ("1e999", "too large"),
        (" ", "is empty"),
    ],
)
def test_a_slip_gets_its_remedy(text, remedy):
    assert remedy in refusal(graph, text)
