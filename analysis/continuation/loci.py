"""Curves of transcritical, fold and Hopf points in two parameters: a sheet, and one more condition."""

from abc import abstractmethod

import numpy as np

from ...base.errors import NumericalError
from ...model.definition import Array
from ..equilibrium.species import Species
from .sheet import Sheet
from .spectra import polished
from .tracker import Curve, Node, null_space

_SHIFT = 2e-5  # for the differences of a condition


class Invasions(Curve):
    """Where a species of the sheet has the amplitude 0."""

    def __init__(self, sheet: Sheet, species: Species) -> None:
        self.sheet, self.pivot = sheet, sheet.amplitudes[species]
        self.low, self.high, self.free = sheet.low.copy(), sheet.high, sheet.free
        self.low[self.pivot] = -np.inf

    def equations(self, y: Array) -> tuple[Array, Array]:
        residual, jacobian = self.sheet.equations(y)
        return np.append(residual, y[self.pivot]), np.vstack([jacobian, np.eye(len(y))[self.pivot]])

    def sizes(self, y: Array, jacobian: Array) -> Array:
        return self.sheet.sizes(y, jacobian)

    def prepare(self, node: Node) -> None:
        self.sheet.prepare(node)


class _Conditioned(Curve):
    """The condition holds first derivatives, so its own are differences. Those along the sheet suffice."""

    tolerance = 3e-7
    _serves = 1e-3  # how far from where it was taken the gradient is used

    def __init__(self, sheet: Sheet) -> None:
        self.sheet, self.low, self.high, self.free = sheet, sheet.low, sheet.high, sheet.free
        self._gradient: tuple[Array, Array] | None = None  # where it was taken, and its value

    @abstractmethod
    def _condition(self, y: Array) -> Array:
        """The residuals that are added to the sheet's."""

    def equations(self, y: Array) -> tuple[Array, Array]:
        own = len(self.sheet.low)
        residual, jacobian = self.sheet.equations(y[:own])
        if not np.isfinite(jacobian).all():
            raise NumericalError("a rate or its derivative is not finite beyond")
        value, sizes = self._condition(y), self.sheet.sizes(y[:own], jacobian)
        if self._gradient is None or np.linalg.norm((y[:own] - self._gradient[0]) / sizes) > self._serves:
            directions = null_space(jacobian, sizes, 2)
            slopes = [self._slope(y, np.pad(one, (0, len(y) - own)), value) for one in directions]
            gradient = np.transpose(slopes) @ (directions / sizes**2)
            self._gradient = y[:own], gradient
        return np.append(residual, value), np.vstack([jacobian, self._gradient[1]])

    def _slope(self, y: Array, direction: Array, value: Array) -> Array:
        shift = _SHIFT if self._allows(y + _SHIFT * direction) else -_SHIFT
        return (self._condition(y + shift * direction) - value) / shift

    def _allows(self, y: Array) -> bool:
        return bool(((self.low <= y) & (y <= self.high)).all())

    def sizes(self, y: Array, jacobian: Array) -> Array:
        own = len(self.sheet.low)
        return np.append(self.sheet.sizes(y[:own], jacobian), 3 * np.abs(y[own:]))

    def prepare(self, node: Node) -> None:
        self.sheet.prepare(node)
        self._gradient = None


class Folds(_Conditioned):
    """Where the Jacobian by the unknowns is singular. A cusp needs the gradient to second order."""

    _serves = 1e-6

    def _slope(self, y: Array, direction: Array, value: Array) -> Array:
        ahead, behind = y + _SHIFT * direction, y - _SHIFT * direction
        if not (self._allows(ahead) and self._allows(behind)):
            return super()._slope(y, direction, value)
        return (self._condition(ahead) - self._condition(behind)) / (2 * _SHIFT)

    def _condition(self, y: Array) -> Array:
        count = self.sheet.count
        return np.array([np.linalg.det(self.sheet.equations(y)[1][:, :count] * self.sheet.units)])


class Hopfs(_Conditioned):
    """Where iω is an eigenvalue. The last coordinate is ω, and a curve ends where that nears 0."""

    def __init__(self, sheet: Sheet, frequency: float) -> None:
        super().__init__(sheet)
        self.low, self.high = np.append(sheet.low, frequency / 200), np.append(sheet.high, np.inf)

    def rate(self, y: Array, frequency: float) -> complex:
        return complex(polished(self.sheet.point(y), np.array([1j * frequency]))[0])

    def _condition(self, y: Array) -> Array:
        rate = self.rate(y, y[-1])
        return np.array([rate.real, rate.imag - y[-1]])

    def equations(self, y: Array) -> tuple[Array, Array]:
        residual, jacobian = super().equations(y)
        return residual, np.column_stack([jacobian, -np.eye(len(residual))[-1]])
