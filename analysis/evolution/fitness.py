"""Invasion fitness s(x, y): the growth rate of a rare mutant y where the resident x sets the environment.

At an equilibrium it is the root of Lotka's equation, and the selection gradient ds/dy at y = x is
(d log R0 / dy) / T, with the generation time T. Elsewhere it is simulated (Metz, Nisbet and Geritz 1992).
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from ...model.system import System
from ...simulate.defaults.scales import RTOL
from ...simulate.simulation import choose_method, default_step
from ..demography.felt_tables import tables, with_tables
from ..demography.lineage import Lineages, counting_interval
from ..demography.renewal import LIFE_ERROR, NetMaternity, Renewal
from ..equilibrium.block import Block
from ..equilibrium.point import Point
from .residents import Resident, ResidentSolver

# Of the range, either way, for a simulated gradient: small, but well above the run's noise.
_DIFFERENCE = 0.004


class FitnessAccuracy(NamedTuple):
    """What a way of computing fitness can resolve. Lengths are shares of a trait's range."""

    location: float  # of a singular strategy
    curvature: float  # a second derivative below this share of the largest counts as 0
    growth: float  # a mutant invades if its log number gains more than this in half a lifetime
    mutants: int  # that are tried across the range
    longest_move: float  # in one step of the canonical equation


# Second derivatives are differences, over 1e-4 of the range of exact gradients and over 0.02 of simulated fitness.
_EXACT = FitnessAccuracy(
    location=1e-10, curvature=1e-5, growth=10 * LIFE_ERROR, mutants=64, longest_move=0.01
)
_SIMULATED = FitnessAccuracy(location=1e-4, curvature=3e-2, growth=100 * RTOL, mutants=6, longest_move=0.05)


def accuracy_at(*residents: Resident) -> FitnessAccuracy:
    if any(resident.attractor is not None for resident in residents):
        return _SIMULATED
    # With a continuum of births or felt sums each resident takes seconds, as a simulated one does.
    equations = [resident.point.steady for resident in residents if resident.point is not None]
    is_dear = any(own.has_continuum or own.discretisation is not None for own in equations)
    return _EXACT._replace(longest_move=_SIMULATED.longest_move) if is_dear else _EXACT


class Estimate(NamedTuple):
    value: Array
    error: Array


class Fitness:
    def __init__(self, residents: ResidentSolver) -> None:
        self.residents, self.mutation = residents, residents.mutation
        self.failures: dict[str, str] = {}  # what the result lacks, and the first cause of each
        mutation, count = self.mutation, len(self.mutation.resident.values)
        system = mutation.system
        self._tables: tuple[Point, Array] | None = None  # the felt sums at the latest resident
        if system.rows[mutation.mutant].felt:
            system = System(with_tables(system.definition, mutation.mutant))
        self._block = Block(system, mutation.mutant, range(count, count + len(mutation.traits)))

    def of(self, resident: Resident, mutants: Array, accuracy: float = 1e-4) -> Array:
        """The growth rate of each of mutants[k, trait], or not a number if its rates are impossible.

        So it is where the numerics fail, which is noted in `failures`. The relative `accuracy` is that of a simulation.
        """
        if resident.attractor is None:
            return np.array([self._exact(resident, mutant) for mutant in mutants])
        pairs = zip(mutants[::2], [*mutants[1::2], mutants[-1]], strict=False)
        return np.concatenate([self._pair(resident, *pair, accuracy) for pair in pairs])[: len(mutants)]

    def _pair(self, resident: Resident, first: Array, second: Array, accuracy: float) -> Array:
        try:
            return self._simulated(resident, first, second, np.eye(2), accuracy).value
        except (InputError, NumericalError) as error:
            if np.array_equal(first, second):
                return np.full(2, self._unknown(first, error))
            return np.array([self._pair(resident, one, one, accuracy)[0] for one in (first, second)])

    def gradient(self, resident: Resident) -> Estimate:
        """The slope of fitness in the mutant's traits, where they are the resident's."""
        if resident.attractor is None:
            maternity = self._maternity(resident, resident.traits)
            self._require_neutrality(resident, maternity)
            age = maternity.mean_age()
            error = LIFE_ERROR + abs(maternity.leading.value - 1)  # this mutant's R0 should be just 1
            return Estimate(self._slopes(maternity) / age, error / (age * self.residents.span))
        found = []
        for step in np.diag(_DIFFERENCE * self.residents.span):
            up = np.minimum(resident.traits + step, self.residents.high)
            down = np.maximum(resident.traits - step, self.residents.low)
            found.append(self._simulated(resident, up, down, np.array([[1, -1]]) / (up - down).sum(), 1e-3))
        return Estimate(*(np.concatenate(part) for part in zip(*found, strict=True)))

    def curvature(self, resident: Resident, steps: Array) -> Array:
        """The second derivatives by the mutant's traits at a singular strategy."""
        x = resident.traits
        if resident.attractor is None:
            # Where the gradient vanishes, the growth rate bends as log(R0) over the generation time does.
            slopes = [
                [self._slopes(self._maternity(resident, x + side * step)) for side in (1, -1)]
                for step in np.diag(steps)
            ]
            matrix = np.array([up - down for up, down in slopes]) / (2 * steps[:, None])
            return np.asarray((matrix + matrix.T) / 2 / self._maternity(resident, x).mean_age())
        along = np.diag(steps)

        def bend(step: Array) -> float:
            return float(self._simulated(resident, x + step, x - step, np.ones((1, 2)), 1e-2).value[0])

        matrix = np.diag([bend(step) for step in along])
        for i, j in zip(*np.triu_indices(len(x), 1), strict=True):
            matrix[i, j] = matrix[j, i] = (bend(along[i] + along[j]) - matrix[i, i] - matrix[j, j]) / 2
        return np.asarray(matrix / np.outer(steps, steps))

    def steps(self, resident: Resident) -> Array:
        """How far apart the values are from which second derivatives are taken."""
        span = self.residents.span
        if resident.attractor is not None:
            return 0.02 * span
        return np.asarray(1e-4 * np.clip(np.abs(resident.traits), 1e-2 * span, span))

    def estimates(self, resident: Resident, first: Array, second: Array, **settings: Any) -> Iterator[Array]:
        """Two mutants' growth rates in ever longer runs, less the resident's drift, which they share."""
        mutation, own = self.mutation, self.residents.problem(resident.traits)
        problem, state = mutation.with_mutants(resident.traits, first, second), resident.state()
        method = choose_method(problem, settings.pop("method", None))
        settings = {"method": method, "step": default_step(own.model, method), **settings}
        lineages = [state.members[mutation.index]] * 2
        for rates in Lineages(problem, state, lineages, **settings).estimates(self.interval(resident)):
            yield rates[-2:] - rates[mutation.index]

    def interval(self, resident: Resident) -> float:
        period = None if resident.attractor is None else resident.attractor.period
        return counting_interval(self.residents.problem(resident.traits), period)

    def _simulated(
        self, resident: Resident, first: Array, second: Array, weights: Array, accuracy: float
    ) -> Estimate:
        """Weighted sums of two mutants' growth rates."""
        floor = RTOL / self.interval(resident) * np.abs(weights).sum(axis=1)
        before, error = None, np.full(len(weights), math.inf)
        # A mean over a run converges more slowly where the run does not repeat.
        doublings = 4 if resident.kind in ("equilibrium", "cycle") else 6
        for rates in islice(self.estimates(resident, first, second), doublings):
            value = (np.where(weights != 0, rates, 0) * weights).sum(axis=1)
            if before is not None:
                error = np.abs(np.subtract(value, before, out=np.zeros(len(value)), where=np.isfinite(value)))
                if (error <= accuracy * np.abs(value) + floor).all():
                    break
            before = value
        return Estimate(value, error + floor)

    def _context(self, resident: Resident, mutant: Array) -> Array:
        problem = self.mutation.with_mutants(resident.traits, mutant, mutant)
        point, system = resident.equilibrium, self._block.system
        inputs = np.pad(point.inputs, (0, len(system.inputs) - len(point.inputs)))
        context = problem.derive(system).context(0.0, inputs)
        if system is not problem.system:  # the mutant feels the resident
            if (known := self._tables) is None or known[0] is not point:
                known = self._tables = point, tables(point, self.mutation.index).data
            context[-len(known[1]) :] = known[1]
        return context

    def _maternity(self, resident: Resident, mutant: Array) -> NetMaternity:
        return NetMaternity(self._block.respond(self._context(resident, mutant)), 0.0)

    def _slopes(self, maternity: NetMaternity) -> Array:
        return maternity.slopes()[-len(self.mutation.traits) :]

    def _exact(self, resident: Resident, mutant: Array) -> float:
        try:
            renewal = Renewal(self._block, self._context(resident, mutant), slack=3.0)
            renewal.check()
            return renewal.growth_rate
        except (InputError, NumericalError) as error:
            return self._unknown(mutant, error)

    def _unknown(self, mutant: Array, error: InputError | NumericalError) -> float:
        if isinstance(error, NumericalError):
            self.failures.setdefault(
                "some mutants have no fitness, and count as not invading",
                f"At {self.mutation.place(mutant)}: {error}",
            )
        return math.nan

    def _require_neutrality(self, resident: Resident, maternity: NetMaternity) -> None:
        """A mutant that is like the resident must just replace itself, or its fitness means nothing."""
        mutation, (R0, _, values) = self.mutation, maternity.leading
        where = f"{mutation.origin}, at {mutation.place(resident.traits)}"
        if not abs(R0 - 1) < 1e-5:  # far beyond the error of an equilibrium, so the model is at fault
            remedy = (
                "Check that 'siring' is positive for some."
                if mutation.is_sexual
                else "Write all births as 'fecundity'."
            )
            raise InputError(
                f"{where}: a mutant just like the resident has R0 = {R0:.6g}, and not 1. {remedy}"
            )
        if np.isnan(values).any():
            raise InputError(
                f"{where}: {mutation.name} holds several kinds that breed true, and a mutant would belong "
                "to just one. Make them populations of their own."
            )
