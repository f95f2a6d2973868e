"""Bifurcation diagrams and stability charts. docs/continuation.md describes the method."""

from .public import continuation

__all__ = ["continuation"]
