"""An estimate of a run's global error, from a second and finer run."""

import numpy as np

from ..base.progress import report
from ..model.definition import Array
from .recorder import new_recorder
from .simulation import Samples, Simulation
from .state import State

_TASK = "Estimating the error"


def global_errors(simulation: Simulation, start: State | None, samples: Samples) -> dict[str, float]:
    """For each variable, its greatest error at any saved time as a share of its greatest size.

    The finer run has a hundredth of the tolerance and a quarter of the step, so its own error is small beside
    the first's even where a threshold brings the order down to one.
    """
    # Either change makes the error at least ten times smaller, so the difference is that of the first run.
    rtol, step = max(simulation.settings.rtol / 100, 1e-13), simulation.settings.step / 4
    finer = Simulation(simulation.problem.model, start, method=simulation.method, rtol=rtol, step=step)
    recorder, first = new_recorder(finer.problem.definition, samples.t), finer.t
    try:
        for _ in finer.march(float(samples.t[-1]), recorder):
            report(_TASK, 0.999 * (finer.t - first) / (samples.t[-1] - first))
    finally:
        report(_TASK, 1)
    rough = samples.values | simulation.born.counts(samples.t)
    fine = finer.recorded(recorder).values | finer.born.counts(samples.t)
    return {name: _distance(rough[name], values) for name, values in fine.items()}


def _distance(rough: Array, fine: Array) -> float:
    both = np.isfinite(rough) & np.isfinite(fine)
    size = np.abs([rough[both], fine[both]]).max(initial=0)
    return float(np.abs(rough[both] - fine[both]).max() / size) if size else 0.0
