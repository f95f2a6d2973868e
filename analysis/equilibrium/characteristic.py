"""The characteristic matrix of an equilibrium, whose determinant is 0 at the eigenvalues.

           | λ - f_E   -f_W        0    |   y_E, the environment
    Δ(λ) = | -H_E(λ)   1 - H_W(λ)  -Ĝ(λ)|   y_W, the sums
           | -q_E      -q_W        1    |   β, the birth rate of each life

(Diekmann et al. 2010; docs/equations.md). It is held as λ `mass` - `instant` - [H(λ) Ĝ(λ)], where `instant`
has f, q and the ones, and `transfer.py` gives Ĝ and H. The nodes of an inherited state have no q: their
births are outputs of the lives, like the sums.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Complex, Indices, Mask
from ...numerics.work import CALL, spend
from .block import Block, Response
from .point import Point

PHASE = (
    3.5  # the most that exp(λa) may turn on one segment, in radians. Twice that still serves for counting.
)


class PopulationTerms(NamedTuple):
    """Where one population's Ĝ and H stand in Δ."""

    response: Response
    births: Array  # b, [life]
    lives: slice  # the columns of β
    rows: Array  # the matrix from its outputs to the rows of Δ
    drivers: Indices  # the column of each driver
    is_slope: Mask  # the driver is that input's rate of change, λ y, which those who slide feel
    is_felt: Mask  # see `Point.unfelt`

    def columns(self, size: int) -> tuple[Indices, Array, int]:
        """For each life, the column of its Ĝ and of its terms of H, and their weights; and the number of columns.

        Those of slopes follow the `size` columns of Δ.
        """
        targets = np.empty((len(self.births), 1 + len(self.drivers)), dtype=np.int64)
        weights = np.ones(targets.shape)
        targets[:, 0], targets[:, 1:] = range(size)[self.lives], self.drivers + size * self.is_slope
        weights[:, 1:] = self.births[:, None] * self.is_felt
        return targets, weights, 2 * size if self.is_slope.any() else size


class Characteristic:
    """Δ(λ), good to about 9 digits for |λ| <= `reach` and Re λ >= `left`.

    `until` cuts each population's lives short, for a rougher and quicker Δ.
    """

    def __init__(
        self,
        point: Point,
        reach: float,
        left: float = 0.0,
        *,
        until: Sequence[float] | None = None,
        tolerance: float = 1e-12,
    ) -> None:
        steady, balance, inputs = point.steady, point.balance, len(point.inputs)
        self.size = inputs + sum(len(births) for births in balance.births.values())
        self.variables = len(steady.definition.environment)
        self.mass = np.diag((np.arange(self.size) < self.variables).astype(float))
        self.instant = self.mass - np.eye(self.size)
        sources = steady.sources(balance.context)[:, 1 : 1 + inputs]  # the derivatives of f and q by I
        self.instant[: self.variables, :inputs] = sources[: self.variables]
        unfelt = set(point.unfelt)
        is_felt = np.array([i not in unfelt for i in range(inputs)])
        self.parts: list[PopulationTerms] = []
        start = inputs
        for index, base in balance.responses.items():
            response = Block(steady.system, index).respond_at(
                base.grids,
                balance.context,
                tolerance=tolerance,
                longest=PHASE / reach if reach else math.inf,
                until=math.inf if until is None else until[index],
                left=min(left, 0.0),
            )
            lives, sums = slice(start, start := start + len(base.lives)), base.block.population.sums
            rows = np.zeros((self.size, response.to_births.shape[1]))
            rows[sums, range(len(sums))] = 1
            for life, entry in enumerate(base.entries, lives.start):
                if entry in base.grids:
                    rows[life] = response.to_births[life - lives.start]
                else:
                    self.instant[life, :inputs] = sources[steady.births[index][entry]] * is_felt
            order, drivers = np.divmod(response.linear.kernels.places, inputs)
            births = balance.births[index]
            self.parts.append(
                PopulationTerms(response, births, lives, rows, drivers, order > 0, is_felt[drivers])
            )
        self._columns = [part.columns(self.size) for part in self.parts]
        self.segments = sum(len(part.response.linear.lengths) for part in self.parts)

    def __call__(self, rate: complex) -> tuple[Complex, Complex]:
        """Δ(λ) and Δ'(λ)."""
        matrices = self.at(np.array([rate], dtype=np.complex128))[0]
        return matrices[0], matrices[1]

    def at(self, rates: Complex) -> Complex:
        """[λ, 0 or 1, row, column]: Δ and Δ' for several λ, as `numerics.zeros` wants them."""
        spend(CALL + len(rates) * (100 + self.size**3 / 50))  # the determinant that will be taken
        both = np.empty((len(rates), 2, self.size, self.size), dtype=np.complex128)
        both[:, 0], both[:, 1] = rates[:, None, None] * self.mass - self.instant, self.mass
        for part, (targets, weights, width) in zip(self.parts, self._columns, strict=True):
            values = part.response.linear.transfer(rates, targets, weights, width)
            values = (part.rows @ values.view(np.float64)).view(np.complex128)  # a real product is quicker
            both -= values[..., : self.size]
            if (
                width > self.size
            ):  # a slope's column is λ H, with the derivative λ H' + H, and joins its input's
                both -= rates[:, None, None, None] * values[..., self.size :]
                both[:, 1] -= values[:, 0, :, self.size :]
        return both

    @property
    def slow_rate(self) -> float:
        """A slow rate of the model, against which an eigenvalue near 0 is measured."""
        ages = [life.last_age for part in self.parts for life in part.response.lives]
        return 1 / (max(ages, default=0.0) or 1.0)

    def immediate(self) -> Array:
        """`instant` plus the limit of H. As λ grows, Δ(λ) tends to λ `mass` less this."""
        matrix: Array = self.instant.copy()
        for response, births, _, rows, drivers, is_slope, is_felt in self.parts:
            direct = rows @ np.tensordot(births, response.linear.immediate(), axes=1) * is_felt
            matrix[:, drivers[~is_slope]] += direct[:, ~is_slope]
        return matrix

    def null_vector(self, rate: complex) -> Complex:
        """The (y, β) of an eigenvalue, by inverse iteration."""
        matrix, slope = self(rate)
        matrix = matrix + 1e-11 * (abs(rate) + self.slow_rate) * slope  # so that it is not exactly singular
        vector = np.cos(np.arange(self.size)).astype(np.complex128)
        for _ in range(3):
            vector = np.linalg.solve(matrix, vector).astype(np.complex128)
            found, vector = vector / np.abs(vector).max(), slope @ vector / np.abs(vector).max()
        return np.asarray(found)


def why_no_linearisation(point: Point) -> str:
    """Empty if the model has one at the point."""
    balance = point.balance
    if not np.isfinite(balance.jacobian).all():
        return "A rate has no finite derivative at this equilibrium, so there is no linearisation."
    for index, response in balance.responses.items():
        if balance.births[index].any() and response.linear.stops_on_moving_threshold():
            return (
                f"Individuals of {response.block.population.name} stop on a threshold that moves with the "
                "environment. They follow it one way and not the other, so there is no linearisation. "
                "A run can tell whether the equilibrium attracts."
            )
    return ""
