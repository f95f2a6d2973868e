"""The Escalator Boxcar Train (de Roos 1988), with cohorts that know their own extent."""

from .stepper import Ebt

__all__ = ["Ebt"]
