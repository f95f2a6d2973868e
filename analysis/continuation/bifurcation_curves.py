"""Curves of transcritical, fold and Hopf points in two parameters: an equilibrium and one more condition.

The condition is that an amplitude is 0, that the Jacobian by the unknowns is singular, or that iω is an
eigenvalue (Kuznetsov 2004, section 10.3).
"""

from abc import abstractmethod

import numpy as np

from ...base.arrays import Array
from ...base.errors import NumericalError
from ...numerics.arclength import CurvePoint, null_space
from ..equilibrium.species import Species
from .manifold import BranchCurve, Manifold

_SHIFT = 2e-5  # for the differences of a condition


class InvasionCurve(BranchCurve):
    """Where a species of the manifold has the amplitude 0."""

    def __init__(self, manifold: Manifold, species: Species) -> None:
        self.manifold, self.window, self.pivot = manifold, manifold.window, manifold.amplitudes[species]
        self.low, self.high, self.free = manifold.low.copy(), manifold.high, manifold.free
        self.low[self.pivot] = -np.inf

    def equations(self, y: Array) -> tuple[Array, Array]:
        residual, jacobian = self.manifold.equations(y)
        return np.append(residual, y[self.pivot]), np.vstack([jacobian, np.eye(len(y))[self.pivot]])

    def sizes(self, y: Array, jacobian: Array) -> Array:
        return self.manifold.sizes(y, jacobian)

    def prepare(self, node: CurvePoint) -> None:
        self.manifold.prepare(node)


class _Conditioned(BranchCurve):
    """The condition holds first derivatives, so its own are differences. Those along the manifold suffice."""

    tolerance = 3e-7  # with a gradient that is reused, the error left is more than the square of the step
    _serves = 1e-3  # how far from where it was taken the gradient is used

    def __init__(self, manifold: Manifold) -> None:
        self.manifold, self.window = manifold, manifold.window
        self.low, self.high, self.free = manifold.low, manifold.high, manifold.free
        self._gradient: tuple[Array, Array] | None = None  # where it was taken, and its value

    @abstractmethod
    def _condition(self, y: Array) -> Array:
        """The residuals that are added to the manifold's."""

    def equations(self, y: Array) -> tuple[Array, Array]:
        own = len(self.manifold.low)
        residual, jacobian = self.manifold.equations(y[:own])
        if not np.isfinite(jacobian).all():
            raise NumericalError("a rate or its derivative is not finite beyond")
        value, sizes = self._condition(y), self.manifold.sizes(y[:own], jacobian)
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
        own = len(self.manifold.low)
        return np.append(self.manifold.sizes(y[:own], jacobian), 3 * np.abs(y[own:]))

    def prepare(self, node: CurvePoint) -> None:
        self.manifold.prepare(node)
        self._gradient = None


class FoldCurve(_Conditioned):
    """Where the Jacobian by the unknowns is singular. A cusp needs the gradient to second order."""

    _serves = 1e-6

    def _slope(self, y: Array, direction: Array, value: Array) -> Array:
        ahead, behind = y + _SHIFT * direction, y - _SHIFT * direction
        if not (self._allows(ahead) and self._allows(behind)):
            return super()._slope(y, direction, value)
        return (self._condition(ahead) - self._condition(behind)) / (2 * _SHIFT)

    def _condition(self, y: Array) -> Array:
        count = self.manifold.count
        return np.array([np.linalg.det(self.manifold.equations(y)[1][:, :count] * self.manifold.units)])


class HopfCurve(_Conditioned):
    """Where iω is an eigenvalue. The last coordinate is ω, and a curve ends where that nears 0."""

    def __init__(self, manifold: Manifold, frequency: float) -> None:
        super().__init__(manifold)
        self.low, self.high = np.append(manifold.low, frequency / 200), np.append(manifold.high, np.inf)

    def _condition(self, y: Array) -> Array:
        rate = self.manifold.eigenvalue(y, 1j * y[-1])
        return np.array([rate.real, rate.imag - y[-1]])

    def equations(self, y: Array) -> tuple[Array, Array]:
        residual, jacobian = super().equations(y)
        return residual, np.column_stack([jacobian, -np.eye(len(residual))[-1]])
