"""The pseudospectral route to the eigenvalues: Chebyshev collocation along age, one mesh for each stage.

With z weighted by survival S it solves z_t + z_a = (A - hazard) z + S B y. The result is a matrix pencil in
the unknowns of Δ and the values at the nodes. Its eigenvalues converge faster than any power of the node
count.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import chebyshev

from ...model.definition import Array
from ...simulate.life.lifecycle import Life
from .characteristic import Characteristic, Part
from .transfer import Complex


def mesh_eigenvalues(delta: Characteristic, nodes: int, until: Sequence[float] | None = None) -> Complex:
    """All finite eigenvalues with about `nodes` nodes along each life, which is cut at its part's `until`."""
    plans = [
        (part, k, list(_stages(life, nodes, math.inf if until is None else until[index])))
        for index, part in enumerate(delta.parts)
        for k, life in enumerate(part.response.lives)
    ]
    size = delta.size + sum(
        part.response.linear.kernels.size * n for part, _, stages in plans for *_, n in stages
    )
    mass, rates = np.zeros((size, size)), np.zeros((size, size))
    mass[: delta.size, : delta.size], rates[: delta.size, : delta.size] = delta.mass, delta.instant
    start = delta.size
    for part, k, stages in plans:
        start = _collocate(part, k, stages, start, mass, rates)
    # Shifting and inverting serves the algebraic equations too, and leaves only the columns that have mass.
    shift = 2.137 * max([delta.slow_rate, *(1 / stages[-1][1] for *_, stages in plans if stages)])
    moving = mass.any(axis=0)
    inverses = np.linalg.eigvals(np.linalg.solve(rates - shift * mass, mass[:, moving])[moving])
    return np.asarray(shift + 1 / inverses[np.abs(inverses) * shift > 1e-12], dtype=np.complex128)


def _stages(life: Life, nodes: int, until: float) -> Iterator[tuple[float, float, int, int]]:
    """Each stage's first and last age, its last segment (-1 if it is cut short), and its number of nodes."""
    last = min(until, life.last_age)
    count = min(int(np.searchsorted(life.ends[0], last)) + 1, len(life.fired))
    stops = [segment for segment in range(count) if life.fired[segment] >= 0 or segment == count - 1]
    least, start = max(2, nodes // 8) if len(stops) < 12 else 2, 0.0
    for previous, segment in pairwise([-1, *stops]):
        end = min(float(life.ends[0, segment]), last)
        # Nodes go by length, for the waves, and by segments, for what else happens in the stage.
        share = (
            0.6 * (end - start) / last + 0.4 * (segment - previous) / count
            if end - start > 1e-9 * last
            else 0
        )
        yield (
            start,
            end,
            -1 if end < life.ends[0, segment] else segment,
            max(least, round(nodes * share)) * (share > 0),
        )
        start = end


@cache
def _chebyshev(count: int) -> tuple[Array, Array, Array]:
    """The count + 1 extremal points on [0, 1], the differentiation matrix, and the quadrature weights."""
    points = chebyshev.chebpts2(count + 1)
    to_series = np.linalg.inv(chebyshev.chebvander(points, count))
    slopes = np.asarray(chebyshev.chebvander(points, count - 1) @ chebyshev.chebder(to_series, scl=2), float)
    return (points + 1) / 2, slopes, chebyshev.chebint(to_series, lbnd=-1, scl=0.5).sum(axis=0)


def _collocate(
    part: Part, k: int, stages: Sequence[tuple[float, float, int, int]], start: int, mass: Array, rates: Array
) -> int:
    """Add life k to the pencil from row `start`, and return the next free row.

    Every quantity is held as its coefficients in the unknowns and then in their rates of change.
    """
    linear, life, total = part.response.linear, part.response.lives[k], len(mass)
    size, log_survival = linear.kernels.size, linear.kernels.rows.log_survival
    drivers = np.zeros((len(part.drivers), 2 * total))
    drivers[range(len(drivers)), part.drivers + total * part.is_slope.astype(int)] = (
        part.births[k] * part.is_felt
    )
    z = linear.at_birth[k, :, 1:] @ drivers
    z[:, part.lives.start + k] += linear.at_birth[k, :, 0]
    outputs = np.zeros((linear.kernels.output_count, 2 * total))
    for first, last, segment, count in stages:
        if count:
            places, slopes, weights = _chebyshev(count)
            table = life.at(first + (last - first) * np.clip(places, 1e-11, 1 - 1e-11))
            survival = np.exp(np.maximum(table[log_survival], -300))
            coefficients = linear.coefficients(table)
            values = np.zeros((size, count + 1, 2 * total))
            values[:, 0] = z
            block = np.arange(start, start := start + size * count)
            values[:, 1:][(*np.divmod(block - block[0], count), block)] = 1
            causes = np.concatenate([values, survival[:, None] * drivers[:, None]])
            effects = (coefficients.transpose(2, 0, 1) @ causes.transpose(1, 0, 2)).transpose(1, 0, 2)
            decay = np.diag(slopes @ table[log_survival]) - slopes
            change = (effects[:size] + decay @ values / (last - first))[:, 1:].reshape(len(block), -1)
            rates[block], mass[block] = change[:, :total], -change[:, total:]
            mass[block, block] = 1
            outputs += (last - first) * (weights / survival) @ effects[size:]
            z = values[:, -1]
        if segment >= 0:
            left = math.exp(max(life.ends[log_survival, segment], -300))
            jump = linear.jumps[:, :, linear.firsts[k] + segment] @ np.concatenate([z, left * drivers])
            z, outputs = jump[:size], outputs + jump[size:] / left
    equations = part.rows @ outputs
    rates[: len(equations)] += equations[:, :total]
    mass[: len(equations)] -= equations[:, total:]
    return start
