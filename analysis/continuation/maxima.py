"""Where a variable peaks along a branch of equilibria, as the yield of a fishery does with the effort."""

import numpy as np

from ...numerics.arclength import CurvePoint
from .branch import Branch
from .locate import zeros
from .spectra import stability_at

# Along the tangent, in a difference of the variable's formula. It balances rounding against the third derivative.
_STEP = 1e-5
_LEVEL = 1e-7  # a relative slope that the tangent's own error can cause


def add_maxima(branch: Branch, name: str, stability: bool) -> None:
    """The test function is the variable's derivative along the branch."""
    manifold, nodes = branch.manifold, branch.path.nodes
    size = np.abs(np.nan_to_num([manifold.point(node.y).named()[name] for node in nodes])).max()

    def slope(node: CurvePoint) -> float:
        ahead, behind = (
            manifold.point(node.y + side * node.tangent).named()[name] for side in (_STEP, -_STEP)
        )
        return float((ahead - behind) / (2 * _STEP * size))

    for zero in zeros(branch.path, slope, _LEVEL) if size else ():
        if not zero.rising:
            point = branch.add_zero("maximum", zero)
            if stability and point.point is not None:
                branch.rows[-1] = (*branch.rows[-1][:2], found := stability_at(point.point))
                point.stable = found.stable
