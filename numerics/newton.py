"""Newton's method for F(x) = 0, damped: x becomes x + t d, where F'(x) d = -F(x) and 0 < t <= 1.

The caller owns the unknowns and the linear algebra, so x may be a vector, a point of a curve or a whole state,
and d may come from a bordered matrix, a Krylov space or an earlier Jacobian. It supplies one function, which
gives the `Step` at an iterate, or raises `NumericalError` where there is none. This module owns the choice of
t, the test of convergence and the error. All three look at steps and not at residuals, so the scale of an
equation does not matter (Deuflhard's affine covariant Newton method).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..base.arrays import Array
from ..base.errors import NumericalError

X = TypeVar("X")


@dataclass(frozen=True)
class Step(Generic[X]):
    """Newton's step d at one iterate. The last two fields are needed only for the monotonicity test."""

    size: float  # of d, in the norm in which the tolerance is meant
    to: Callable[[float], X]  # gives x + t d
    residual: Array | None = None
    size_for: Callable[[Array], float] | None = None  # of the step that this Jacobian gives for any residual

    def is_improved_by(self, trial: "Step[X]") -> bool:
        """The natural monotonicity test: with the same Jacobian, the step from the trial point is shorter."""
        if self.size_for is None or self.residual is None or trial.residual is None:
            return True
        return self.size_for(trial.residual) < self.size_for(self.residual)


@dataclass(frozen=True)
class Solution(Generic[X]):
    iterate: X  # the last at which the equations were evaluated
    step: Step[X] | None  # the step there; None if the start had none
    failure: str = ""  # why it has not converged

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def error(self) -> float:
        """The size of the last step, which measures the error of `iterate`. That of `x` is smaller."""
        return math.inf if self.step is None else self.step.size

    @property
    def x(self) -> X:
        """The iterate after its full step."""
        return self.iterate if self.step is None else self.step.to(1.0)


def newton(
    step_at: Callable[[X], Step[X]],
    start: X,
    *,
    tolerance: float,
    noise: float = 0.0,
    iterations: int = 10,
    longest: float = math.inf,
    retries: int = 0,
    stop: Callable[[X, Step[X], float], bool] | None = None,
) -> Solution[X]:
    """Iterate until a step is smaller than `tolerance`, or is smaller than `noise` and has not halved.

    `noise` is the size of step that the error of F alone can cause. No move is larger than `longest`. If a move
    ends where there is no step, or fails the monotonicity test, a third of it is tried, up to `retries` times.
    `stop(x, step, size of the step before)` may end the search early, which does not count as convergence.
    """
    try:
        x, step, previous = start, step_at(start), math.inf
    except NumericalError as error:
        return Solution(start, None, str(error))
    for left in reversed(range(iterations)):
        if step.size < tolerance or previous / 2 < step.size < noise:
            return Solution(x, step)
        if not math.isfinite(step.size) or (stop is not None and stop(x, step, previous)):
            break
        if left:
            try:
                previous, (x, step) = step.size, _damped(step_at, step, longest, retries, noise)
            except NumericalError as error:
                return Solution(x, step, str(error))
    return Solution(x, step, "Newton's method does not converge")


def _damped(
    step_at: Callable[[X], Step[X]], step: Step[X], longest: float, retries: int, noise: float
) -> tuple[X, Step[X]]:
    """The next iterate, and the step there."""
    for retry in range(retries + 1):
        try:
            trial = step_at(x := step.to(min(1.0, longest / step.size) / 3**retry))
        except NumericalError:
            if retry == retries:
                raise
        else:
            if step.size < 10 * noise or step.is_improved_by(trial):  # near the noise the test is a coin toss
                return x, trial
    raise NumericalError("no step of Newton's method brings the equations nearer to a solution")
