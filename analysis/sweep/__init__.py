"""The attractor at every point of a grid of parameters."""

from .campaign import sweep

__all__ = ["sweep"]
