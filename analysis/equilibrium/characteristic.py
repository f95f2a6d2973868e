"""The characteristic matrix Δ(λ) of an equilibrium, whose determinant is 0 at the eigenvalues.

Its unknowns are the inputs, and then the birth rate of each life. Δ(0) is minus Newton's Jacobian, except
that the nodes of an inherited state are unknowns of their own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model.definition import Array, Indices
from ...numerics.work import CALL, spend
from .block import Block, Response
from .point import Point
from .transfer import Complex


class Part(NamedTuple):
    """Where one population stands in Δ."""

    response: Response
    births: Array  # [life]: at the equilibrium
    lives: slice  # their unknowns
    rows: Array  # the matrix from its outputs to all equations
    drivers: Indices  # the unknown that each driver is, or is the slope of
    is_slope: Array
    is_felt: NDArray[np.bool_]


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
        steady, balance = point.steady, point.balance
        inputs = len(point.inputs)
        self.size = inputs + sum(len(births) for births in balance.births.values())
        self.variables = len(steady.definition.environment)
        # Δ(λ) = λ mass - instant - what passes through lives
        self.mass = np.diag((np.arange(self.size) < self.variables).astype(float))
        self.instant = self.mass - np.eye(self.size)
        sources = steady.sources(balance.context)[:, 1 : 1 + inputs]
        self.instant[: self.variables, :inputs] = sources[: self.variables]
        is_felt = np.isin(range(inputs), point.unfelt, invert=True)
        self.parts: list[Part] = []
        start = inputs
        for index, base in balance.responses.items():
            response = Block(steady.system, index).respond_at(
                base.grids,
                balance.context,
                tolerance=tolerance,
                longest=3.5 / reach if reach else math.inf,
                until=math.inf if until is None else until[index],
                tilt=min(left, 0.0),
            )
            lives, sums = slice(start, start := start + len(base.lives)), base.block.population.sums
            rows = np.zeros((self.size, response.to_births.shape[1]))
            rows[sums, range(len(sums))] = 1
            for life, entry in enumerate(base.entries, lives.start):
                if entry in base.grids:
                    rows[life] = response.to_births[life - lives.start]
                else:
                    self.instant[life, :inputs] = sources[steady.births[index][entry]] * is_felt
            places = response.linear.kernels.places
            self.parts.append(
                Part(
                    response,
                    balance.births[index],
                    lives,
                    rows,
                    places % inputs,
                    (places >= inputs).astype(float),
                    is_felt[places % inputs],
                )
            )
        self.segments = sum(len(part.response.linear.lengths) for part in self.parts)

    def __call__(self, rate: complex) -> tuple[Complex, Complex]:
        """Δ(λ) and its derivative by λ."""
        matrices = self.at(np.array([rate], dtype=np.complex128))[0]
        return matrices[0], matrices[1]

    def at(self, rates: Complex) -> Complex:
        """[λ, 0 or 1, row, column]: Δ and its derivative for several λ."""
        spend(CALL + 130 * len(rates) * self.segments)  # a complex collocation on each segment
        both = np.empty((len(rates), 2, self.size, self.size), dtype=np.complex128)
        both[:, 0], both[:, 1] = rates[:, None, None] * self.mass - self.instant, self.mass
        for response, births, lives, rows, drivers, is_slope, is_felt in self.parts:
            values = rows @ response.linear.transfer(rates)  # [λ, order, life, row, column]
            both[..., lives] -= values[..., 0].swapaxes(2, 3)
            driven = (values[..., 1:] * births[:, None, None]).sum(axis=2) * is_felt
            if is_slope.any():
                by_factor = driven[:, 0] * is_slope
                driven *= np.where(is_slope, rates[:, None, None, None], 1)
                driven[:, 1] += by_factor
                driven, drivers = driven @ (drivers[:, None] == np.arange(self.size)), np.arange(self.size)
            both[..., drivers] -= driven
        return both

    def logarithm(self, rates: Complex) -> tuple[Complex, Complex]:
        """log det Δ, and its derivative by λ. That is infinite where Δ is singular to the last digit."""
        both = self.at(rates)
        with np.errstate(all="ignore"):
            phase, size = np.linalg.slogdet(both[:, 0])
            regular = np.isfinite(size)
            slope = np.where(size == -np.inf, np.inf, np.nan).astype(np.complex128)
            slope[regular] = np.linalg.solve(both[regular, 0], both[regular, 1]).trace(axis1=1, axis2=2)
        return size + 1j * np.angle(phase), slope

    def polish(self, rate: complex) -> complex | None:
        """The simple eigenvalue that Newton's method reaches from `rate`."""
        previous = math.inf
        for _ in range(30):
            slope = complex(self.logarithm(np.array([rate], dtype=np.complex128))[1][0])
            step = 0 if math.isinf(slope.real) else 1 / slope if slope else math.nan
            rate -= step
            if abs(step) <= 1e-12 * abs(rate) or previous / 4 < abs(step) < 1e-8 * (
                abs(rate) + self.slow_rate
            ):
                return rate
            if not math.isfinite(previous := abs(step)):
                break
        return None

    @property
    def slow_rate(self) -> float:
        """A slow rate of the model, against which an eigenvalue near 0 is measured."""
        ages = [life.last_age for part in self.parts for life in part.response.lives]
        return 1 / (max(ages, default=0.0) or 1.0)

    def immediate(self) -> Array:
        """`instant`, with what lives give back at once. Δ(λ) tends to λ mass less this as λ grows."""
        matrix: Array = self.instant.copy()
        for response, births, _, rows, drivers, is_slope, is_felt in self.parts:
            direct = rows @ np.tensordot(births, response.linear.immediate(), axes=1) * is_felt
            matrix[:, drivers[is_slope == 0]] += direct[:, is_slope == 0]
        return matrix

    def null_vector(self, rate: complex) -> Complex:
        """The unknowns' share in an eigenfunction."""
        matrix, slope = self(rate)
        matrix = matrix + 1e-11 * (abs(rate) + self.slow_rate) * slope
        vector = np.cos(np.arange(self.size)).astype(np.complex128)
        for _ in range(3):
            vector = np.linalg.solve(matrix, vector).astype(np.complex128)
            found, vector = vector / np.abs(vector).max(), slope @ vector / np.abs(vector).max()
        return np.asarray(found)
