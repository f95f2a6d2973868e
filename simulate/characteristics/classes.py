"""Losses and flows between classes: F' = M F for the nodes of one piece, solved directly.

Radau collocation with the matrix A asks of the numbers at the stages that n_c - h A Σ_s M_cs n_s = n_c(0). That
is stable however fast the flows, and in whichever directions. Its matrix has a block for each entry of M, and is
factored by Crout's method within the pattern that `kernels.py` lays out. A block is
kept for as long as its h M_cs is the same, as it is for all panels where a rate does not depend on the individual.
"""

from ...base.jit import inner
from ...model.definition import Array
from ..lanes import Lanes, anywhere, get, put
from .polynomials import INTEGRATE, POINTS, STAGES
from .work import Record, Structure

# A block is [row, node]: its columns in turn, then whether it has just been renewed, and h M at the stages.
_RENEWED = STAGES * STAGES
BLOCK_ROWS = _RENEWED + POINTS


@inner
def factor_blocks(blocks: Array, structure: Structure, shape: Record, entries: Array, duration: Lanes) -> int:
    """Bring the factors up to date with M's entries, [block, point, node]. Returns how many were renewed."""
    renewed = 0
    for own in range(shape.blocks):
        index = shape.first_block + own
        block, place = blocks[index], structure.blocks[index]
        stale = _take_rates(block, entries[own], duration)
        for product in range(place.first_product, place.last_product):
            for side in range(2):
                stale |= blocks[structure.products[product, side], _RENEWED, 0] != 0
        stale |= place.column > place.row and blocks[place.diagonal, _RENEWED, 0] != 0
        block[_RENEWED, 0] = stale
        if stale:
            _renew(blocks, structure, index)
            renewed += 1 + place.last_product - place.first_product
    return renewed


@inner
def _take_rates(block: Array, entry: Array, duration: Lanes) -> bool:
    """Note h M in the block, and say whether it has changed."""
    changed = False
    for point in range(1, POINTS):
        rate = duration * get(entry, point)
        changed |= anywhere(rate != get(block, _RENEWED + point))
        put(rate, block, _RENEWED + point)
    return changed


@inner
def _renew(blocks: Array, structure: Structure, index: int) -> None:
    block, place = blocks[index], structure.blocks[index]
    identity = 1.0 if place.row == place.column else 0.0
    for j in range(STAGES):
        rate, column = get(block, _RENEWED + 1 + j), block[STAGES * j :]
        for i in range(STAGES):
            put((identity if i == j else 0.0) - INTEGRATE[i + 1, j + 1] * rate, column, i)
        for product in range(place.first_product, place.last_product):
            left, right = structure.products[product, 0], structure.products[product, 1]
            _subtract_product(column, blocks[left], blocks[right, STAGES * j :])
        if place.column > place.row:
            _substitute(blocks[place.diagonal], column)
    if place.row == place.column:
        _decompose(block)


@inner
def solve_numbers(blocks: Array, structure: Structure, shape: Record, numbers: Array) -> None:
    """Turn numbers[class, point, node], which hold their values at the start, into those at the stages."""
    for index in range(shape.first_block, shape.first_block + shape.blocks):
        place = structure.blocks[index]
        if place.column < place.row:
            _subtract_product(numbers[place.row, 1:], blocks[index], numbers[place.column, 1:])
        elif place.column == place.row:
            _substitute(blocks[index], numbers[place.row, 1:])
    for index in range(shape.first_block + shape.blocks - 1, shape.first_block, -1):
        place = structure.blocks[index]
        if place.column > place.row:
            _subtract_product(numbers[place.row, 1:], blocks[index], numbers[place.column, 1:])


@inner
def _subtract_product(target: Array, block: Array, vector: Array) -> None:
    for i in range(STAGES):
        value = get(target, i)
        for j in range(STAGES):
            value -= get(block, STAGES * j + i) * get(vector, j)
        put(value, target, i)


@inner
def _decompose(block: Array) -> None:
    """Replace a block by its triangular factors, with one over each pivot on the diagonal."""
    for j in range(STAGES):
        for i in range(STAGES):
            value = get(block, STAGES * j + i)
            for k in range(min(i, j)):
                value -= get(block, STAGES * k + i) * get(block, STAGES * j + k)
            if i >= j:
                value = 1.0 / value if i == j else value * get(block, STAGES * j + j)
            put(value, block, STAGES * j + i)


@inner
def _substitute(factors: Array, vector: Array) -> None:
    """Divide a vector by a block that has been decomposed."""
    for i in range(1, STAGES):
        value = get(vector, i)
        for j in range(i):
            value -= get(factors, STAGES * j + i) * get(vector, j)
        put(value, vector, i)
    for i in range(STAGES - 1, -1, -1):
        value = get(vector, i)
        for j in range(STAGES - 1, i, -1):
            value -= get(factors, STAGES * j + i) * get(vector, j)
        put(value * get(factors, STAGES * i + i), vector, i)
