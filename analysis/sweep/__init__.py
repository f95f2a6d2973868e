"""The attractor at every point of a grid of parameters."""

from .public import sweep

__all__ = ["sweep"]
