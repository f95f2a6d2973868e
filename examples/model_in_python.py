"""A model without a file: mussels that grow on plankton, and that crabs eat until their shells are thick."""

import numpy as np

import structpop


def feeding(plankton):
    return plankton / (1 + plankton)


def mortality(length, crabs, refuge):
    return 0.2 + np.where(length < refuge, crabs, 0)


def fecundity(length, plankton):
    if length < 30:
        return 0
    return 0.004 * feeding(plankton) * length**2


mussels = structpop.Model(
    title="Mussels with a refuge in size",
    time_unit="year",
    parameters={"crabs": 1.0, "refuge": 20},
    environment={
        "plankton": {"change": lambda plankton, filtered: 5 * (4 - plankton) - filtered, "initial": 4},
    },
    populations={
        "mussels": {
            "growth": {"length": lambda plankton, length: 0.4 * (80 * feeding(plankton) - length)},
            "mortality": mortality,
            "births": [{"state": {"length": 1}, "fecundity": fecundity}],
            "integrals": {"filtered": lambda plankton, length: 0.001 * feeding(plankton) * length**2},
            "initial": {"birth_rate": 0.1},
        }
    },
)

for crabs in (0, 1, 2):
    steady = structpop.equilibrium(mussels.set(crabs=crabs))
    print(f"crabs = {crabs}: {steady.values['mussels']:.4g} mussels, stable: {steady.stable}")
structpop.plot(structpop.run(mussels, until=30), "mussels.png")
