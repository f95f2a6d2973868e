"""Periodic orbits by Newton's method, and their Floquet multipliers. docs/attractors.md describes the method."""

from .newton import converge
from .orbit import Orbit

__all__ = ["Orbit", "converge"]
