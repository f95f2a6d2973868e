"""A high-order integrator along characteristics. docs/characteristics.md describes the method."""

from .stepper import Characteristics

__all__ = ["Characteristics"]
