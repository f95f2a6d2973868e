"""A continuum of states at birth, or after a move, made finite by interpolation (docs/characteristics.md).

All that a newborn will do is a piecewise smooth function G of its place x in the continuum, so
G(x) ≈ Σ l_k(x) G(x_k), with the Lagrange polynomials l_k of some nodes x_k. A newborn at x may therefore count as
l_k(x) newborns at each node. That keeps their number and their mean state exactly.

    broods      the axes along which the newborns of an entry differ, and what they depend on in a parent
    axis        the cells and nodes along one axis, and how they are refined
    prospects   G, from single lives in the present environment
    grid        the nodes of one entry: the matrix that feeds them, and their error
    refit       new nodes, when the newborns or their prospects have changed
    ripples     the error after an abrupt start, where the first newborns pass a threshold
    layout      all grids of a run, the lineage of each node, and when they are looked over
"""
