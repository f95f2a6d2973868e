"""From a state far from a forced cycle to one near it, even if the cycle is unstable.

The iteration u ← (1 - α) u + α Φ_T(u) has the fixed points of Φ_T, and turns a multiplier ρ into 1 - α + α ρ
(Mann 1953). That is inside the unit circle, for a small α, whenever Re ρ < 1: past period doublings and tori.
"""

from collections.abc import Callable

import numpy as np

from ....base.errors import NumericalError
from ....model.model import Model, Problem
from ....simulate.state import State
from ...orbit.coordinates import StateChart
from ...shared.perturbation import at_time
from .solver import ROUGH, OrbitSolver

# α in turn. The first suits multipliers above -3, and the second above -9.
_SHARES = (0.5,) * 30 + (0.2,) * 50
_NEAR, _HOPELESS = 0.02, 0.5  # the change in a period, as a share of the whole state


def relaxed(
    solver: OrbitSolver,
    model: Model,
    state: State,
    period: float,
    held: Callable[[State], State] | None = None,
) -> State:
    """The iterate that a period changes least. `held` may put some totals back after each."""
    best, least = state, np.inf
    for share in _SHARES:
        run = solver.run(model, state, ROUGH)
        run.advance(state.t + period)
        chart = StateChart(Problem(model), at_time(run.state(), state.t))
        back = chart.read(state)
        if (change := float(np.linalg.norm(back))) < least:
            best, least = state, change
        if change < _NEAR:
            break
        state = chart.write((1 - share) * back)
        state = held(solver.run(model, state, ROUGH).state()) if held else state
    if not least < _HOPELESS:
        raise NumericalError("no run comes near to a cycle")
    return best
