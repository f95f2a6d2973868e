"""Newton's method for a state that returns to itself, with the linear systems solved in a Krylov space.

Each new state is the end of a simulated period plus a correction that vanishes on convergence. The orbit is
therefore the stepper's own, and owes nothing to the coordinates in which the corrections are found.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...base.progress import report
from ...model.definition import Array
from ...model.model import Model, Problem
from ...numerics.work import nominal_time
from ...simulate.defaults.scales import RTOL, scales
from ...simulate.simulation import Simulation
from ...simulate.state import State
from ..shared.forcing import forcing
from ..shared.perturbation import at_time
from .chart import Chart
from .cohorts import has_only_pulsed_births
from .monodromy import Condition, Monodromy, Shooter, Shot
from .orbit import Orbit

_TASK = "Converging the cycle"
_MOST_ITERATIONS = 30
_LONGEST_STEP = 0.4  # in the chart's units, and in the logarithms of the period and the parameter


class _Guess(NamedTuple):
    shooter: Shooter
    state: State
    period: float


class _Step(NamedTuple):
    correction: Array  # to the end state
    period: float  # relative
    parameter: float  # relative
    size: float
    miss: float  # how far the guess was from returning to itself


def can_converge(problem: Problem) -> bool:
    """With `feels` and continuous births a period costs too much, and the order of sizes leaves it ragged."""
    return has_only_pulsed_births(problem) or not any(
        population.feels for population in problem.definition.populations
    )


def converge(
    model: Model,
    state: State,
    period: float,
    *,
    rtol: float = RTOL / 10,
    method: str | None = None,
    step: float | None = None,
    free: str | None = None,
    condition: Condition | None = None,
    smallest: float = 0.0,
    attempts: int = 8,
    seconds: float = math.inf,
) -> Orbit:
    """The periodic orbit near a state, stable or not. A forced model's period is kept as given.

    With a `free` parameter, `condition(samples, value, period)` is made 0 as well. The search is given up
    after so many `attempts`, each with a new linearisation, or nominal `seconds`. Multipliers of a
    size below `smallest` will not be worked out.
    """
    first = Simulation(model, state, method=method, rtol=rtol, step=step)
    driven = forcing(first.problem)
    # The EBT's cohorts must fit the period a whole number of times.
    share = 1 / math.ceil(period / first.settings.step - 1e-6)
    shooter = Shooter(
        model, first.method, rtol, share, not driven.periods, free, condition, nominal_time() + seconds
    )
    state = first.state()
    if shooter.autonomous and not driven.begins:
        state = at_time(state, 0.0)
    if shooter.is_noisy and not math.isclose(share * period, first.settings.step, rel_tol=1e-6):
        for _ in range(math.ceil(3 * scales(model).lifetime / period)):  # until the old cohorts are gone
            state = shooter.shoot(state, period).end
    try:
        guess, error = _iterate(_Guess(shooter, state, period), attempts)
    except (InputError, np.linalg.LinAlgError) as fault:
        raise NumericalError(f"{_failure(model)}: it strayed to where the model fails. {fault}") from None
    finally:
        report(_TASK, 1)
    shooter = guess.shooter._replace(condition=None, deadline=math.inf)
    return Orbit(shooter, guess.state, guess.period, error, smallest)


def _failure(model: Model) -> str:
    return f"{model.name}: Newton's method found no periodic orbit"


def _iterate(guess: _Guess, attempts: int) -> tuple[_Guess, float]:
    """The orbit and its error."""
    tolerance = _tolerance(guess.shooter)
    linear, shot = _linearise(guess)
    first_speed, made, steps = linear.speed, 1, []
    for _ in range(_MOST_ITERATIONS):
        step = linear.solve(guess.state, shot, tolerance)
        steps.append(step)
        report(_TASK, min(max(math.log(step.size + 1e-300) / math.log(tolerance), 0), 0.99))
        slow = len(steps) > 1 and step.miss > 0.5 * steps[-2].miss and step.size > 0.5 * steps[-2].size
        # Near the stepper's own error the steps stop shrinking.
        if step.size < tolerance or (slow and step.size < 30 * tolerance):
            _refuse_rest(guess, linear.monodromy.chart, 100 * tolerance)
            return guess, step.size
        if slow:
            if (made := made + 1) > attempts:
                break
            (linear, shot), steps = _linearise(guess), []
            if linear.speed < 0.01 * first_speed:
                raise NumericalError(f"{_failure(guess.shooter.model)}: it fell onto an equilibrium.")
            continue
        guess = _take(guess, shot, step, linear)
        shot = guess.shooter.shoot(guess.state, guess.period)
    raise NumericalError(f"{_failure(guess.shooter.model)} near the guess.")


def _refuse_rest(guess: _Guess, chart: Chart, least: float) -> None:
    """An equilibrium returns to itself after any period."""
    if guess.shooter.autonomous:
        simulation = guess.shooter.simulation(guess.state, guess.period)
        simulation.advance(guess.state.t + 0.15 * guess.period)
        if np.linalg.norm(chart.read(simulation.state()) - chart.read(guess.state)) < least:
            raise NumericalError(f"{_failure(guess.shooter.model)}: it fell onto an equilibrium.")


def _tolerance(shooter: Shooter) -> float:
    return max(10 * shooter.rtol, 1e-4) if shooter.is_noisy else 10 * shooter.rtol


def _linearise(guess: _Guess) -> tuple["_Linearisation", Shot]:
    linear = _Linearisation(Monodromy(*guess))
    return linear, linear.monodromy.shot


def _take(guess: _Guess, shot: Shot, step: _Step, linear: "_Linearisation") -> _Guess:
    damping = min(1.0, _LONGEST_STEP / step.size)
    shooter = guess.shooter.at(guess.shooter.value + damping * step.parameter * linear.parameter_size)
    chart = Chart(Problem(shooter.model), shot.end, linear.sizes(shot.end))
    state = chart.write(damping * chart.carry(step.correction, linear.monodromy.chart))
    return _Guess(shooter, state, guess.period * (1 + damping * step.period))


class _Linearisation:
    """The bordered Newton system at one guess. Later guesses reuse it, and the Krylov space grown so far."""

    def __init__(self, monodromy: Monodromy) -> None:
        self.monodromy, shooter, period = monodromy, monodromy.shooter, monodromy.period
        self.parameter_size = abs(shooter.value) or 1.0
        self.speed = float(np.linalg.norm(monodromy.motion)) if shooter.autonomous else 1.0
        increment, self._borders = shooter.increment, []
        if shooter.autonomous:
            self._borders.append(monodromy.slopes(shooter, period * (1 + increment / 6), increment / 6))
        if shooter.free is not None:
            changed = shooter.at(shooter.value + increment * self.parameter_size)
            self._borders.append(monodromy.slopes(changed, period, increment))

    def sizes(self, state: State) -> Array:
        return np.maximum(np.abs(state.inputs), 1e-3 * np.abs(self.monodromy.chart.base.inputs))

    def solve(self, state: State, shot: Shot, tolerance: float) -> _Step:
        """Minimise the residual over the basis, and extend that by the residual until it is small."""
        monodromy, autonomous = self.monodromy, self.monodromy.shooter.autonomous
        miss = np.append(monodromy.chart.read(shot.end) - monodromy.chart.read(state), shot.condition)
        # A condition is relative to the orbit's swing, and the chart to the whole state, which may be far larger.
        row_scale = np.append(np.ones(len(miss) - 1), min(1.0, self.speed / (2 * math.pi)))
        miss *= row_scale
        goal = max(
            (0.01 if monodromy.shooter.free is None else 0.002) * float(np.linalg.norm(miss)),
            0.03 * tolerance,
        )
        while True:
            # Leaving out the direction of motion fixes the phase.
            basis, images = monodromy.basis[int(autonomous) :], monodromy.images[int(autonomous) :]
            columns = np.column_stack([images - basis, monodromy.condition_slopes[int(autonomous) :]])
            columns = np.vstack([columns, *(np.append(*border) for border in self._borders)]) * row_scale
            weights = np.linalg.lstsq(columns.T, -miss)[0]
            left = miss + weights @ columns
            if np.linalg.norm(left) < goal and (len(basis) or np.linalg.norm(miss) < tolerance):
                break
            if not any(map(monodromy.extend, [left[:-1], *images[::-1]])):
                break
        own, others = np.split(weights, [len(basis)])
        correction = (own @ basis - miss[:-1]) + left[:-1]
        if autonomous:
            # A shift along the orbit is better left undone than done linearly.
            correction -= (correction @ monodromy.basis[0]) * monodromy.basis[0]
        period = others[0] if autonomous else 0.0
        parameter = others[-1] if monodromy.shooter.free is not None else 0.0
        size = math.hypot(np.linalg.norm(weights), np.linalg.norm(left))
        return _Step(correction, period, parameter, size, float(np.linalg.norm(miss)))
