"""Simulate a model, find the equilibrium inside its cycle, and check the spectrum against the simulation."""

import structpop

result = structpop.analyse(structpop.load("rotifer"))
print(result)
print(result.cycle.period, result.equilibrium.eigenvalues[0], result.agrees)
structpop.plot(result, "rotifer.png")
