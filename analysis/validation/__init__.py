"""Branches of equilibria checked against simulation. docs/continuation.md describes the checks."""

from .claims import read_claims
from .public import validate

__all__ = ["read_claims", "validate"]
