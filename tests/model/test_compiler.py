"""Compiled functions against Python running the same text."""

import cmath
import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pytest

from structpop.base.compiler.kinds import Untranslatable
from structpop.base.jit import entry, inner

TABLE = np.array([[1.5, -2.0], [0.25, 8.0]])
RECORD = np.dtype([("count", np.int64), ("mass", np.float64)])


class Pair(NamedTuple):
    low: int
    high: float


class Bundle(NamedTuple):
    pair: Pair
    is_on: bool
    records: np.ndarray
    rate: complex


def on_integers(a, b, out):
    out[0], out[1], out[2], out[3] = a // b, a % b, a / b, abs(a) ** 3
    out[4], out[5], out[6] = a and b, a or b, (a > 0) + (b > 0) - (not a)
    out[7], out[8], out[9] = -3 < a <= b < 7, a in (0, 7), (a & b) | (a ^ 5) << 1


def on_floats(x, y, out):
    out[0], out[1], out[2], out[3] = max(x, y), min(x, y, 1), x != y, x >= y
    out[4], out[5], out[6] = math.isfinite(x), math.isnan(y), 1 if x else 0.5
    out[7], out[8] = math.copysign(2, y), abs(x) ** 0.3
    out[9] = int(x) + np.floor(x) * np.ceil(x) if abs(x) < 9 else x**5


def on_complex_numbers(a, b, out):
    out[0], out[1], out[2], out[3] = a * b, 2 * a - b / 4, -a + 1, cmath.exp(a)
    out[4], out[5], out[6], out[7] = abs(b), complex(a.imag, b.real), a == b, a**3


def loops(start, step, out):
    total = 0  # which becomes a float
    for k in range(start, 2, step):
        if k == -1:
            continue
        if k == 5:
            break
        total += k / 2
    else:
        out[0] = 1
    while start < 3:
        start, step = start + 2, start
    for row in TABLE:
        for weight in (1, 0.5):
            total += weight * row[-1]
    out[1], out[2], out[3] = total, step, (3, 4.5, 6)[start % 3 - 1]


@inner
def weighted(values, scale=2.0):
    total = 0.0
    for k in range(len(values)):
        total += (k + 1) * values[k]
    return total * scale, len(values)


def slices(start, stop, out):
    cube = CUBE[1:]
    out[0], out[1] = weighted(cube[0, 1, start:stop])
    out[2], _ = weighted(cube[-1, start:, 2], scale=1)
    out[3], _ = weighted(cube[:stop, :, 1:][:, 2, 0])
    out[4], out[5], out[6] = cube[:, start:stop].shape


CUBE = np.arange(60.0).reshape(3, 4, 5) ** 2
ENDS = (-9, -2, 0, 1, 3, 9)
FLOATS = (-2.5, 0.0, 3.0, math.inf, math.nan)


@pytest.mark.parametrize(
    ("function", "firsts", "seconds"),
    [
        (on_integers, (-7, -2, 0, 6, 7), (-3, -1, 2, 7)),
        (on_floats, FLOATS, FLOATS),
        (on_complex_numbers, (1 - 2j, 0.5j), (1 - 2j, 1 + 3j)),
        (loops, (-4, 2, 9), (-2, -1, 1, 3)),
        (slices, ENDS, ENDS),
    ],
)
def test_compiled_code_does_what_python_does(function, firsts, seconds):
    compiled = entry(function)
    for pair in product(firsts, seconds):
        found, expected = np.zeros((2, 10), complex if function is on_complex_numbers else float)
        compiled(*pair, found)
        function(*pair, expected)
        np.testing.assert_allclose(found, expected, rtol=1e-14, err_msg=str(pair))  # a few roundings


@inner
def widened(pair):
    return Pair(pair.low - 1, high=2 * pair.high)


def unbundle(bundle, marks, counts):
    record, wider = bundle.records[1], widened(widened(bundle.pair))
    record.count += wider.low
    record.mass *= wider.high
    marks[1], counts[1] = not marks[0], counts[0] + 2.9
    return bundle.is_on, record.count, bundle.rate.imag


def test_tuples_records_and_views_pass_both_ways():
    records, marks, counts = np.array([(1, 1.0), (10, 0.5)], RECORD), np.zeros(2, bool), np.arange(4)
    bundle = Bundle(Pair(np.int64(5), 1.5), True, records, 2 - 3j)
    assert entry(unbundle)(bundle, marks, counts[::-2]) == (True, 13, -3.0)
    assert (records.tolist(), marks.tolist()) == ([(1, 1.0), (13, 3.0)], [False, True])
    assert counts.tolist() == [0, 5, 2, 3]


def allocates(x):
    x[0] = np.zeros(3)[0]


def adds_arrays(x):
    x[0] = (x + x)[0]


def indexes_by_a_float(x):
    x[0] = x[x[1]]


def changes_kind(x):
    x = x[0]


@pytest.mark.parametrize("function", [allocates, adds_arrays, indexes_by_a_float, changes_kind])
def test_what_cannot_be_translated_is_refused_with_its_line(function):
    with pytest.raises(
        Untranslatable, match=f"test_compiler.py, line {function.__code__.co_firstlineno + 1}"
    ):
        entry(function)(np.zeros(2))
