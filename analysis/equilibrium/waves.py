"""One population's Ĝ(λ) and H(λ), by kind, with the kinds eliminated that do not feed themselves.

The births of such kinds are β = T(λ) u, in the unknowns u that remain. A row K of the rest gains K_β T. Nothing
is inverted, so det Δ stays the same, and the work grows only linearly with the number of their nodes.
"""

import numpy as np

from ...base.arrays import Array, Complex, Mask
from .response import Response


class Waves:
    """Its rows are the sums and then the kept kinds that inherit. Its columns are the drivers and the kept kinds."""

    def __init__(self, response: Response, births: Array, is_felt: Mask, condensed: bool) -> None:
        self._response, self._is_felt, self._births = response, is_felt, response.by_life(births)
        linear, count = response.linear, len(is_felt)
        self._eliminated, self._kept = response.eliminated() if condensed else [], response.kept(condensed)
        self._nodes = (nodes := response.birth_rows[self._kept] - response.sum_count)[nodes >= 0]
        parents = np.unique(linear.owners[linear.feeds.segments])
        self._fed_by = np.r_[np.arange(count), count + parents]  # the columns of T
        self._targets = np.zeros((len(linear.lives), 1 + count, 2), dtype=np.int64)
        self._targets[:, 1:] = np.arange(count)[:, None]
        self._targets[:, 0, 0] = count + np.arange(len(linear.lives))
        self._targets[parents, 0, 1] = count + np.arange(len(parents))
        self._weights = np.column_stack([np.ones(len(linear.lives)), self._births[:, None] * is_felt])
        self._shifts = {d: response.by_life(births, d) for d in response.shifting if is_felt[d]}

    def at(self, rates: Complex) -> Complex:
        """[λ, 0 or 1, row, column]: the values and their derivatives by λ."""
        response, count = self._response, len(self._is_felt)
        rows, fed = response.linear.transfer(rates, self._targets, self._weights, count + len(self._births))
        if not response.grids:
            return rows
        fed, sums = fed[..., : len(self._fed_by)], rows
        if len(self._nodes):
            rows = np.zeros(
                (*sums.shape[:2], response.sum_count + len(self._nodes), sums.shape[3]), sums.dtype
            )
            rows[:, :, : response.sum_count] = sums
            rows[:, :, response.sum_count :, self._fed_by] = fed[:, :, self._nodes]
        for brood in self._eliminated:
            by_kind = rows[..., count:][..., response.spans[brood]]
            by_kind = by_kind @ response.shares[brood].matrix if brood in response.shares else by_kind
            first = response.birth_rows[response.kinds[brood].start] - response.sum_count
            own = fed[:, :, first : first + by_kind.shape[3]]
            gained = by_kind @ own[:, :1]
            gained[:, 1] += by_kind[:, 0] @ own[:, 1]
            rows[..., self._fed_by] += gained
        for driver, shift in self._shifts.items():
            rows[..., driver] += rows[..., count:] @ shift
        return np.concatenate(
            [rows[..., :count], response.by_kind(rows[..., count:])[..., self._kept]], axis=3
        )

    def immediate(self) -> Array:
        """[row, driver]: the limit of H as λ grows."""
        count = self._response.sum_count
        whole = self._response.linear.immediate(self._births) * self._is_felt
        return np.vstack([whole[:count], whole[count + self._nodes]])
