"""Matplotlib figures of results. `plots/KIND.py` draws the Datasets of that kind."""

from .drawing import plot

__all__ = ["plot"]
