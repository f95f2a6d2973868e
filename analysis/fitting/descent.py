"""From a trial to the nearest optimum, by Fisher scoring in SciPy's trust-region reflective method."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Mask
from ...numerics.work import nominal_time
from .likelihood import Objective, Trial

# Added to the information, so that no step runs along a ridge. It counts only where a standard error is over 10.
_RIDGE = 0.01
# Step in any coordinate. A longer one may land on a plateau, where nothing shows the way back.
_LONGEST = 1.5


class Pull(NamedTuple):
    """A spring that holds direction · x near a target. Its optimum lies on the profile of direction · x."""

    direction: Array
    target: float
    stiffness: float

    def cost(self, trial: Trial) -> float:
        return trial.cost + self.stiffness / 2 * float(self.direction @ trial.x - self.target) ** 2


class Descent(NamedTuple):
    trial: Trial
    settled: bool  # whether less than the tolerance is left to gain
    free: Mask  # all but those that sit on a kink
    ahead: Array  # x after one more step


def descend(
    objective: Objective, start: Trial, tolerance: float, pull: Pull | None = None, iterations: int = 100
) -> Descent:
    """A threshold that passes a time of observation puts a kink in the likelihood, at which the steps stall.

    The parameter that has the kink is then searched by itself, and held while the others go on.
    """
    pull, everything = pull or Pull(np.zeros(len(start.x)), 0, 0), np.ones(len(start.x), dtype=bool)
    found = _Scoring(objective, start, everything, pull, tolerance).run(iterations)
    for _ in range(math.ceil(iterations / 40)):
        if found.settled or nominal_time() > objective.deadline:
            break
        if (kink := _kink(objective, found.trial, pull)) is None:
            break
        trial, free = kink
        if free.any():
            trial = _Scoring(objective, trial, free, pull, tolerance).run(iterations).trial
        if pull.cost(found.trial) - pull.cost(trial) < 3 * tolerance:
            return Descent(trial, True, free, trial.x)
        found = _Scoring(objective, trial, everything, pull, tolerance).run(iterations)
    return found


def _newton_step(gradient: Array, information: Array, low: Array, high: Array) -> Array:
    """The lowest point of the quadratic model between bounds on the step."""
    from scipy.optimize import lsq_linear

    root = _root(information)
    return lsq_linear(root, -np.linalg.solve(root.T, gradient), (low, high), method="bvls").x


def _root(information: Array) -> Array:
    """R with R'R = information + _RIDGE."""
    curvatures, axes = np.linalg.eigh(information)
    return np.asarray((axes * np.sqrt(np.maximum(curvatures, 1e-15 * curvatures.max()) + _RIDGE)).T)


class _Ended(Exception):
    pass


class _Scoring:
    """`least_squares` uses only |f|², J'f and J'J, so it is handed an f and a J with which these are twice the
    cost, its gradient and the information. That serves every kind of noise, and samples too.
    """

    def __init__(self, objective: Objective, start: Trial, free: Mask, pull: Pull, tolerance: float) -> None:
        self.objective, self.free, self.pull, self.tolerance = objective, free, pull, tolerance
        self.base = self.latest = start
        self.ahead, self.settled = start.x, False
        self.gradient: Array | None = None
        self.costs: list[float] = []
        # Below any cost: a count adds at least 0, and any other observation more than -100 or so.
        self.floor = min(0.0, pull.cost(start)) - 200 * len(start.linked)
        # SciPy takes the length of the start for the first radius of trust.
        self.shift = start.x[free] - 1 / math.sqrt(free.sum())

    def run(self, iterations: int) -> Descent:
        from scipy.optimize import least_squares

        low, high = (side[self.free] - self.shift for side in self.objective.box)
        start, self.iterations = np.clip(self.base.x[self.free] - self.shift, low, high), iterations
        with suppress(_Ended), np.errstate(all="ignore"):
            least_squares(self._f, start, self._jacobian, (low, high), ftol=None, xtol=1e-12, gtol=None)
        return Descent(self.base, self.settled, self.free, self.ahead)

    def _f(self, u: Array) -> Array:
        f = np.zeros(len(u) + 1)
        if self.gradient is not None:
            x = self.base.x.copy()
            x[self.free] = u + self.shift
            step = (x - self.base.x)[self.free]
            if self.latest is not self.base and -self.gradient @ step < self.tolerance / 2:
                raise _Ended  # steps have been refused until they promise nothing
            if not np.abs(step).max() <= _LONGEST:
                return f + np.inf
            if (trial := self.objective.at(np.clip(x, *self.objective.box))) is None:
                self.latest = self.base._replace(cost=math.inf)
                return f + np.inf
            self.latest = trial
        f[0] = self._height(self.latest)
        return f

    def _height(self, trial: Trial) -> float:
        return math.sqrt(2 * max(self.pull.cost(trial) - self.floor, 1e-300))

    def _jacobian(self, _: Array) -> Array:
        trial, free, (direction, target, stiffness) = self.latest, self.free, self.pull
        moved, self.base = (trial.x - self.base.x)[free], trial
        gradient, information = self.objective.linearise(trial, free)
        gradient = (gradient + stiffness * (direction @ trial.x - target) * direction)[free]
        information = (information + stiffness * np.outer(direction, direction))[np.ix_(free, free)]
        if self.gradient is not None:
            information = _secant(information, moved, gradient - self.gradient)
        self.gradient, self.ahead = gradient, trial.x.copy()
        step = _newton_step(gradient, information, *((side - trial.x)[free] for side in self.objective.box))
        self.ahead[free] += step
        self.settled = bool(-gradient @ step - step @ information @ step / 2 < self.tolerance)
        self.costs.append(self.pull.cost(trial))
        crawls = len(self.costs) > 4 and self.costs[-5] - self.costs[-1] < 4 * self.tolerance
        spent = len(self.costs) > self.iterations or nominal_time() > self.objective.deadline
        if self.settled or crawls or spent:
            raise _Ended
        return np.vstack([gradient / self._height(trial), _root(information)])


def _secant(information: Array, step: Array, change: Array) -> Array:
    """One BFGS update. With large residuals scoring converges slowly along one direction, which this learns.

    It is trusted only over a step of about a standard error or less, and if it changes the curvature moderately.
    """
    expected = information @ step
    if not (1e-8 < step @ expected < 4 and 0.1 < step @ change / (step @ expected) < 10):
        return information
    gained, lost = (
        np.outer(change, change) / (step @ change),
        np.outer(expected, expected) / (step @ expected),
    )
    return np.asarray(information + gained - lost)


def _kink(objective: Objective, trial: Trial, pull: Pull) -> tuple[Trial, Mask] | None:
    """The best trial along the coordinate whose second difference most exceeds its information, and the others."""
    from scipy.optimize import minimize_scalar

    assert objective.information is not None
    reach = 0.05 / np.sqrt(np.diag(objective.information) + pull.stiffness * pull.direction**2 + 1)
    tried = [trial]

    def rise(share: float, j: int) -> float:
        x = trial.x + share * reach * (np.arange(len(reach)) == j)
        if (found := objective.at(np.clip(x, *objective.box))) is None:
            return 1e6
        tried.append(found)
        return pull.cost(found) - pull.cost(trial)

    excess = [(rise(1, j) + rise(-1, j)) / 0.05**2 for j in range(len(reach))]
    if excess[j := int(np.argmax(excess))] < 3:
        return None
    minimize_scalar(rise, bounds=(-3, 3), args=(j,), method="bounded", options={"xatol": 1e-4})
    return min(tried, key=pull.cost), np.arange(len(reach)) != j
