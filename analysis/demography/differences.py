"""The derivative of a growth rate, from the polynomial through five values of it."""

import math
from collections.abc import Callable, Iterator
from itertools import tee

import numpy as np

from ...base.errors import InputError

# Ever better estimates of a growth rate, given the change in a parameter. An exact one comes once.
Rates = Callable[[float], Iterator[float]]

# Multiples of the step. The last two serve at the end of a parameter's range, where the model refuses one side.
_STENCILS = ((-1, 1, 2, -2), (1, 2, 3, 4), (-1, -2, -3, -4))

_SETTLED = 3e-5  # of a relative change. A run twice as long is some hundred times closer.


def slope(
    rates: Rates, unchanged: Iterator[float], step: float, noise: float, upwards: bool = False
) -> tuple[float, float]:
    """The derivative and its error. Estimates are taken until it has settled, or `noise` in a rate explains its change.

    The error is that last change, plus the difference from a cubic through the four nearest values.
    """
    fault = None
    for stencil, centre in zip(_STENCILS[upwards:], tee(unchanged, len(_STENCILS)), strict=False):
        places = np.array([0, *stencil], dtype=np.float64)
        quartic, cubic = (np.linalg.inv(np.vander(places[:n], increasing=True))[1] / step for n in (5, 4))
        value = error = math.nan
        try:
            for found in zip(centre, *(rates(k * step) for k in stencil), strict=False):
                last, value = value, float(quartic @ found)
                change = 0.0 if math.isnan(last) else abs(value - last)
                error = change + abs(value - cubic @ found[:4])
                if not math.isnan(last) and (change * step <= noise or change <= _SETTLED * abs(value)):
                    break
        except InputError as refusal:
            fault = fault or refusal
        else:
            return value, float(error)
    raise fault or AssertionError
