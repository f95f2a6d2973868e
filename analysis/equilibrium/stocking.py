"""Equilibria with one more species, from a curve that needs no guess.

Scale the species' births by whatever factor 1 / (1 + μ) holds it steady. The steady states then form a curve
that starts where the species is rare, and each zero of μ along it is an equilibrium of the model itself.
"""

from collections.abc import Iterator

import numpy as np

from ...base.errors import InputError, NumericalError
from ...model.definition import Array
from .point import Point
from .reduced import Reduced, seed
from .species import Species

_STEPS = 90
_SHORTEST, _LONGEST = 0.004, 2.0  # in natural logarithms
_RANGE = 20.0  # nothing is followed further than this from its start


class _Curve:
    """Its coordinates are those of `Reduced` and then μ. Amplitudes and resources are taken as logarithms."""

    def __init__(self, point: Point, species: Species) -> None:
        steady, self.values = point.steady, point.values
        start = point.unknowns + 0.01 * (seed(point, species) - point.unknowns)
        self.reduced = reduced = Reduced(steady, start, values=point.values)
        x, variables = reduced.coordinates(start), len(steady.definition.environment)
        self.pivot, self.pivots = reduced.amplitudes[species], list(reduced.amplitudes.values())
        self.logs = np.append((reduced.kept < variables) & (x > 0), False)
        self.logs[self.pivots] = True
        born = np.isin(reduced.kept, species.core) & (reduced.kept >= len(steady.system.inputs))
        is_population = any(p.first_input == species.pivot for p in steady.definition.populations)
        self.taxed = np.flatnonzero(born) if is_population else np.array([self.pivot])
        self.start = np.append(x, 0.0)
        self.start[self.logs] = np.log(self.start[self.logs])

    def unknowns(self, y: Array) -> Array:
        return self.reduced.unknowns(np.where(self.logs, np.exp(y), y)[:-1])

    def units(self, y: Array) -> Array:
        """How much a change in each coordinate counts. The others follow from these."""
        return np.append(self.logs[:-1], 1 / np.hypot(0.5, y[-1]))

    def equations(self, y: Array) -> tuple[Array, Array]:
        stretch = np.where(self.logs, np.exp(y), 1)[:-1]
        x = np.where(self.logs[:-1], stretch, y[:-1])
        residual, jacobian, _ = self.reduced.residual(x, self.values)
        by_tax = np.zeros(len(x))
        for row in self.taxed:
            by_tax[row] = -1 if row in self.pivots else -x[row]
            jacobian[row, row] -= 0 if row in self.pivots else y[-1]
        return residual + y[-1] * by_tax, np.column_stack([jacobian * stretch, by_tax])

    def correct(self, y: Array, normal: Array) -> tuple[Array, Array] | None:
        """The nearby point of the curve across `normal`, and the tangent there."""
        sides = np.zeros((len(y), 2))
        sides[-1, 1] = 1
        for _ in range(8):
            try:
                sides[:-1, 0], jacobian = self.equations(y)
                step, tangent = np.linalg.solve(np.vstack([jacobian, normal]), sides).T
            except (InputError, NumericalError, np.linalg.LinAlgError):
                return None
            y = y - step
            if not np.abs(step[self.logs]).max() < 3:
                return None
            if np.abs(step * self.units(y)).max() < 5e-3 and np.abs(sides[:, 0]).max() < 0.1 * (
                1 + abs(y[-1])
            ):
                return y, tangent / np.linalg.norm(tangent * self.units(y))
        return None


def stocked(point: Point, species: Species) -> Iterator[Array]:
    """Guesses for the equilibria that hold the point's species and this absent one."""
    curve = _Curve(point, species)
    here, length = curve.correct(curve.start, np.eye(len(curve.start))[curve.pivot]), _LONGEST
    for _ in range(_STEPS):
        if here is None or np.abs(here[0] - curve.start)[curve.logs].max() > _RANGE:
            return
        y, tangent = here
        if y[-1] < -0.98 and tangent[-1] < 0 < y[curve.pivot] - curve.start[curve.pivot] - 6:
            return  # so crowded that it has stopped breeding
        units = curve.units(y)
        there = curve.correct(ahead := y + length * tangent, tangent * units**2)
        bend = np.inf if there is None else float(np.linalg.norm((there[0] - ahead) * units))
        # Near μ = 0 a long step could pass two equilibria.
        allowed = 0.02 + 0.25 * min(1, abs(y[-1]))
        # Beyond a size that newborns only just reach, μ plunges to -1, and a guess from there has no offspring.
        plunges = there is not None and there[0][-1] < -0.5 < 0 < y[-1]
        if (bend > allowed or plunges) and length > _SHORTEST:
            length /= 2.5
            continue
        if there is not None and y[-1] * there[0][-1] <= 0:
            yield curve.unknowns(y + (there[0] - y) * y[-1] / (y[-1] - there[0][-1]))
        here, length = there, min(_LONGEST, length * (2 if bend < allowed / 4 else 1))
