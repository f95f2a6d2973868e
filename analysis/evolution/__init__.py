"""Which mutants can invade, and where selection takes a trait."""

from .public import evolve

__all__ = ["evolve"]
