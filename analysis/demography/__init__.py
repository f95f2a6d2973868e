"""What a newborn can expect in a given environment, and how fast its kind would grow there."""

from .public import demography

__all__ = ["demography"]
