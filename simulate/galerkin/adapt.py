"""Which panels are too wide or needlessly narrow, and where individuals are about to leave a mesh.

A panel is judged by the last two Legendre coefficients of its part in each sum. Most of what those stand for cancels
in the sum (Cockburn et al. 2003), so they may be about the square root of the error that is wanted.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Mask
from ...model.faults import find_fault
from ...model.graph import Node
from .equations import Equations
from .mesh import Mesh
from .terms import Terms

# Of what a sum would be if all had the greatest weight: a smaller one is measured against this.
_RIPPLES = 1e-3
_MOST_PANELS = 150  # in a frame, beyond which it is not extended


class Resolution(NamedTuple):
    order: int
    tail: float  # the share of a sum that a panel's last coefficients may have
    felt_tail: float  # the same for a felt sum on its frame, where nothing cancels
    halvings: int  # of the usual width at most: at a jump in the density, halving would never end
    loss: float  # the share of a sum that may lie in a panel from which individuals leave the mesh

    @staticmethod
    def of(rtol: float) -> "Resolution":
        """Fitted to the errors on the models of tests/simulate/test_galerkin.py."""
        digits = -math.log10(rtol)
        order = int(np.clip(round(3 + digits), 6, 8))
        return Resolution(
            order, min(1.6 * rtol**0.4, 0.2), 5 * rtol**0.8, max(3, round(1.5 + digits / 2)), rtol / 100
        )


class Survey:
    """The rates at the nodes of one system of equations."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self._rows, entries, start = equations, [], [], 0
        for index, (own, mesh) in enumerate(
            zip(equations.formulas.populations, equations.meshes, strict=True)
        ):
            groups: list[tuple[Node, ...]] = [own.sums, own.change, own.unsigned, tuple(own.feels.values())]
            formulas = [own.growth, *(formula for group in groups for formula in group)]
            targets = start + np.arange(len(formulas) * mesh.size).reshape(-1, mesh.size)
            self._rows.append(np.split(targets, np.cumsum([1, *map(len, groups[:-1])])))
            entries.append(equations.at_nodes(index, formulas, list(targets)))
            start += targets.size
        self._terms = Terms(entries, start, equations.problem.definition.data)

    def feels(self, z: Array) -> list[Array]:
        """For each population, [column of z, entry, node]."""
        values = self._terms(z).T
        return [values[:, own[-1]] for own in self._rows]

    def look(self, z: Array) -> "View":
        one_each = z.copy()
        one_each[self.equations.first_number : self.equations.size] = 1
        values, each = self._terms(np.column_stack([z, one_each])).T
        rates = [_Rates._make([*(values[rows] for rows in own), each[own[1]]]) for own in self._rows]
        return View(self.equations, z, rates)


class _Rates(NamedTuple):
    """Each is [formula, node]."""

    growth: Array
    sums: Array
    change: Array
    unsigned: Array
    feels: Array
    weights: Array  # of the sums


class View:
    """What a survey shows at one z."""

    def __init__(self, equations: Equations, z: Array, rates: list[_Rates]) -> None:
        self.equations, self.z, self.rates = equations, z, rates
        self._populations = equations.problem.definition.populations

    def _panels(self, index: int, values: Array) -> Array:
        return values.reshape(len(values), -1, self.equations.meshes[index].order)

    def numbers(self, index: int) -> Array:
        """Without their signs, [class, panel]."""
        return np.asarray(np.abs(self._panels(index, self.z[self.equations.places(index)])).sum(axis=2))

    def _terms(self, index: int) -> tuple[Array, Array]:
        """The terms [sum, node] of each sum and of each class's number, and what each is measured against."""
        mesh, rates = self.equations.meshes[index], self.rates[index]
        numbers = self.z[self.equations.places(index)] * mesh.stretch
        terms = np.nan_to_num(np.vstack([rates.sums, numbers]))
        sizes = np.maximum(np.abs(terms.sum(axis=1)), 0.1 * np.abs(terms).sum(axis=1))
        # A sum that nobody adds to yet, such as the births of a young population, holds nothing but ripples.
        most = (
            np.abs(np.nan_to_num(rates.weights) / mesh.stretch).max(axis=1)
            * np.abs(numbers).sum(axis=1).min()
        )
        sizes[: len(most)] = np.maximum(sizes[: len(most)], _RIPPLES * most)
        return terms, sizes[:, None] + 1e-300

    def shares(self, index: int) -> Array:
        """Each panel's greatest share in any sum or class."""
        terms, sizes = self._terms(index)
        return np.asarray(np.minimum((np.abs(self._panels(index, terms)).sum(axis=2) / sizes).max(axis=0), 1))

    def roughness(self, index: int) -> Array:
        """For each panel, the greatest share that its last coefficients have in any of them.

        The total number is left out: over log x it is that of the smallest, whose ripples are soon gone.
        """
        mesh, (terms, sizes) = self.equations.meshes[index], self._terms(index)
        if self._populations[index].change is not None:  # every part of a field matters to somebody
            terms = terms[[-1, -1]]
            sizes = np.abs(self._panels(index, terms)).sum(axis=2)
            sizes += 1e-6 * sizes.max() + 1e-300  # but not where it has been eaten out
        return np.asarray((_tails(mesh, terms) / sizes)[1:].max(axis=0))

    def fitted(self, index: int, resolution: Resolution, joining: bool, ahead: bool) -> Mesh:
        """With `ahead`, the stretch into which a peak is about to grow gets the panels that it needs now."""
        mesh, tails = self.equations.meshes[index], self.roughness(index) / resolution.tail
        # The last coefficients go with this power of the width. Joined panels must be well within the limit.
        factors = (np.where(tails > 1, tails, 4 * tails) + 1e-30) ** (-1 / (mesh.order - 1))
        wanted = mesh.widths * np.where(tails > 1, np.minimum(factors, 0.5), np.maximum(factors, 1))
        wanted = np.maximum(
            wanted if joining else np.minimum(wanted, mesh.widths), mesh.width / 2**resolution.halvings
        )
        if ahead:
            growth = self._panels(index, self.rates[index].growth)[0].mean(axis=1)
            gaps = (mesh.edges[:-1, None] - mesh.edges[:-1]) * np.sign(growth) - mesh.widths
            reaches = (-1.01 * mesh.widths <= gaps) & (gaps < mesh.width / 2) & (growth != 0) & (tails > 0.3)
            wanted = np.minimum(wanted, np.where(reaches, wanted, np.inf).min(axis=1))
        return mesh.with_widths(wanted, self.frame_roughness(index) > resolution.felt_tail)

    def can_halve(self, index: int, resolution: Resolution) -> Mask:
        mesh = self.equations.meshes[index]
        return np.asarray(mesh.widths > 1.01 * mesh.width / 2**resolution.halvings)

    def frame_roughness(self, index: int) -> Array:
        """For each panel of the frame that can be halved, the last coefficients of its felt sums against their size
        there or, if that is small, on the whole mesh.
        """
        frame = self.equations.meshes[index].for_felt
        felt = self.equations.on_frame(index, self.z)
        sizes = np.abs(felt).reshape(len(felt), len(frame.widths), frame.order).max(axis=2)
        sizes = np.maximum(sizes, 0.3 * sizes.max(axis=1, keepdims=True)) + 1e-300
        tails = _tails(frame, felt * np.tile(frame.rule.weights, len(frame.widths))) / sizes
        return np.asarray(tails.max(axis=0, initial=0) * (frame.widths > frame.width / 6))

    def wanted_range(self, index: int, loss: float) -> tuple[float, float] | None:
        """A wider range of ξ, if enough individuals to matter are leaving the mesh."""
        mesh, growth = self.equations.meshes[index], self.rates[index].growth[0]
        leaves = (self.shares(index)[[0, -1]] > loss) & [growth[0] < 0, growth[-1] > 0] & ~np.array(mesh.ends)
        if not leaves.any():
            return None
        low, high = mesh.edges[[0, -1]]
        step = mesh.width if mesh.is_log else (high - low) / 2
        return low - step * leaves[0], high + step * leaves[1]

    def felt(self, index: int, x: Array) -> Array:
        """The population's felt sums, [felt, ...]. Of an entry's parts for each member, the first holds them all."""
        mesh, own = self.equations.meshes[index], self.equations.formulas.populations[index]
        found = np.zeros((len(self._populations[index].feels), x.size))
        found[list(own.feels)] = mesh.interpolated(self.rates[index].feels, mesh.to_xi(x).ravel())
        return found.reshape(len(found), *x.shape)

    def check(self, t: float) -> None:
        """Refuse rates that cannot be right. A polynomial's ripple may take a felt sum a little below 0."""
        equations = self.equations
        system, inputs = equations.problem.system, self.z[: equations.input_count]
        for index, (rates, mesh, rows) in enumerate(
            zip(self.rates, equations.meshes, system.rows, strict=True)
        ):
            least = -1e-3 * np.abs(rates.unsigned).max(axis=1, keepdims=True, initial=0)
            wrong = (rates.unsigned < least).any(axis=0) & np.repeat(self.shares(index) > 1e-6, mesh.order)
            wrong |= ~np.isfinite(np.vstack(rates)).all(axis=0)
            if wrong.any():
                table = np.zeros((len(rows.symbols), wrong.sum()))
                table[rows.states.stop - 1], table[rows.numbers] = mesh.x[wrong], 1
                felt = self.felt(index, mesh.x)
                is_positive = -felt.min(axis=1, initial=0) < 0.1 * felt.max(axis=1, initial=0)
                table[rows.felt] = np.where(is_positive[:, None], np.maximum(felt, 0), felt)[:, wrong]
                context = equations.problem.context(t, inputs)
                context[system.parameters] = equations.values
                find_fault(system, context, index, table)


def _tails(mesh: Mesh, terms: Array) -> Array:
    """[sum, panel] for terms [sum, node] that hold the weights of quadrature."""
    values = terms.reshape(len(terms), len(mesh.widths), mesh.order) / mesh.rule.weights
    return np.asarray(np.abs(values @ mesh.rule.to_series[-2:].T).sum(axis=2))


def is_endless(mesh: Mesh) -> bool:
    return len(mesh.frame) > _MOST_PANELS or float(mesh.to_x(np.abs(mesh.edges).max())) > 1e100
