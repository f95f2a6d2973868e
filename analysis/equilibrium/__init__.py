"""Equilibria and their spectra."""

from .find import equilibrium
from .result import Equilibrium

__all__ = ["Equilibrium", "equilibrium"]
