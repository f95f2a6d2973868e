"""R0 of members that bear each other's newborns, as the groups of an epidemic do.

It is the spectral radius of the next-generation matrix (Diekmann, Heesterbeek and Metz 1990). An entry is the
derivative of one influx by each sum, times what one newborn adds to that sum in its life.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...model.calculus import jacobian
from ...model.graph import ZERO, symbol
from ..shared.wording import listed
from .environment import Constant
from .parentage import Parentage
from .vitals import Vitals


def with_common_R0(
    reading: Parentage, environment: Constant, found: Mapping[str, Vitals]
) -> dict[str, Vitals]:
    """The vitals, with that R0 for all whose births have no parents of their own kind, if all of them are rare."""
    problem, vitals = reading.problem, dict(found)
    definition = problem.definition
    group = [p for index, p in enumerate(definition.populations) if index in reading.obstacles and p.births]
    births = [birth for population in group for birth in population.births]
    if not any(p.member for p in group) or any(p.feels or environment.inputs[p.sums].any() for p in group):
        return vitals
    if any(birth.fecundity is not ZERO for birth in births):
        return vitals
    # [input, births entry]
    shares = np.zeros((len(definition.inputs), len(births)))
    for population in group:
        if (feedback := vitals[population.name].feedback) is None:
            return vitals
        own = [births.index(birth) for birth in population.births]
        for place, row in enumerate(feedback.values(), population.first_input):
            shares[place, own] = row
    influxes = [birth.influx for birth in births]
    sums = [place for population in definition.populations for place in population.sums]
    slopes = [slope for row in jacobian(influxes, [symbol("input", i) for i in sums]) for slope in row]
    values = problem.system.kernel(influxes + slopes)(problem.context(environment.t, environment.inputs))
    rates, effects = values[: len(births)], values[len(births) :].reshape(len(births), len(sums))
    felt = np.count_nonzero(effects, axis=0) > 0
    matrix, families = effects[:, felt] @ shares[sums][felt], [population.family for population in group]
    # A member that only its own kind infects has an R0 of its own. That is a block on the matrix's diagonal.
    apart = [
        p
        for p in definition.populations
        if p not in group and (p.family in families or felt[np.isin(sums, p.sums)].any())
    ]
    blocks = [
        R0 for p in apart if not environment.inputs[p.sums].any() and (R0 := vitals[p.name].R0) is not None
    ]
    # Immigrants, or parents who are not rare, leave the group without a threshold of its own.
    if rates.any() or len(blocks) < len(apart) or not felt.any() or not np.isfinite(matrix).all():
        return vitals
    R0 = max([float(np.abs(np.linalg.eigvals(matrix)).max()), *blocks])
    names = listed(list(dict.fromkeys([*families, *(p.family for p in apart)])))
    note = (
        f"R0 is that of all members of {names} together, from their next-generation matrix. Their growth rate is "
        "the leading eigenvalue of the equilibrium without them."
    )
    for population in group:
        kept = [text for text in vitals[population.name].notes if not text.startswith("It has no R0")]
        vitals[population.name] = replace(vitals[population.name], R0=R0, notes=[note, *kept])
    return vitals
