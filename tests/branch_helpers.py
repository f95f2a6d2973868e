"""Small systems whose bifurcations are known in closed form, and readers of a diagram."""

import numpy as np

import structpop
from structpop.analysis.continuation.report import Findings

RADIUS = {"r2": "(x - 2)^2 + (y - 2)^2"}


def system(changes, define=None, hazard=1, **parameters):
    """Differential equations, each with its initial value, beside a population that does nothing to them."""
    return structpop.Model(
        parameters=parameters,
        define=define or {},
        environment={name: {"change": change, "initial": x} for name, (change, x) in changes.items()},
        populations={"guests": {"mortality": hazard, "births": [{"influx": 1}]}},
    )


def oscillator(x, y, growth, frequency):
    """z' = (growth + i frequency) z about the point (2, 2)."""
    return {
        x: (f"({growth}) * ({x} - 2) - ({frequency}) * ({y} - 2)", 2.1),
        y: (f"({growth}) * ({y} - 2) + ({frequency}) * ({x} - 2)", 2.0),
    }


def normal_form(growth, frequency="1", **parameters):
    """An oscillator whose growth and frequency may depend on its squared radius `r2`."""
    return system(oscillator("x", "y", growth, frequency), RADIUS, **parameters)


def summary(model, vary, **options):
    return Findings(structpop.continuation(model, vary, **options)).summary()


def of_kind(found, kind, key="points"):
    return [entry for entry in found[key] if entry["kind"] == kind]


def places(found, kind, name):
    return [point["parameters"][name] for point in of_kind(found, kind)]


def covers(point, slack=0.0, **exact):
    """Whether a point has converged, and its stated error reaches the exact parameters. That of a 0 is absolute."""
    gaps = [abs(point["parameters"][name] - x) / (abs(x) or 1) for name, x in exact.items()]
    return point["converged"] is True and max(gaps) <= point["error"] + slack


def arrays(branch, *names):
    return [np.array((branch["parameters"] | branch.get("values", {}))[name], dtype=float) for name in names]
