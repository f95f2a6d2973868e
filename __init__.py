"""Populations whose individuals differ in age, size or condition."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis.analyse import analyse as analyse
    from .analysis.continuation import continuation as continuation
    from .analysis.delay import delay_eigenvalues as delay_eigenvalues
    from .analysis.demography import demography as demography
    from .analysis.equilibrium import equilibrium as equilibrium
    from .analysis.evolution import evolve as evolve
    from .analysis.periodic import periodic_orbit as periodic_orbit
    from .analysis.reports import report as report
    from .analysis.sweep import sweep as sweep
    from .analysis.validation import validate as validate
    from .model.errors import InputError as InputError
    from .model.errors import NumericalError as NumericalError
    from .model.model import Model as Model
    from .plots import plot as plot
    from .scenarios import load as load
    from .simulate.driver import run as run
    from .simulate.files import open_result as open_result
    from .simulate.files import save as save

# Every public name, with the module that holds it. They load on first use, so that `structpop list` is quick.
_PUBLIC = {
    "InputError": "model.errors",
    "Model": "model.model",
    "NumericalError": "model.errors",
    "analyse": "analysis.analyse",
    "continuation": "analysis.continuation",
    "delay_eigenvalues": "analysis.delay",
    "demography": "analysis.demography",
    "equilibrium": "analysis.equilibrium",
    "evolve": "analysis.evolution",
    "load": "scenarios",
    "open_result": "simulate.files",
    "periodic_orbit": "analysis.periodic",
    "plot": "plots",
    "report": "analysis.reports",
    "run": "simulate.driver",
    "save": "simulate.files",
    "sweep": "analysis.sweep",
    "validate": "analysis.validation",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'structpop' has no attribute {name!r}")
    return getattr(import_module(f".{_PUBLIC[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
