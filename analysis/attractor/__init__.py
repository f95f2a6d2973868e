"""What a run settles on. docs/attractors.md describes how that is decided."""

from .attractor import Attractor
from .search import BUDGET, settle

__all__ = ["BUDGET", "Attractor", "settle"]
