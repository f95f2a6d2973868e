"""Equilibria and their spectra."""

from .public import Equilibrium, equilibrium

__all__ = ["Equilibrium", "equilibrium"]
