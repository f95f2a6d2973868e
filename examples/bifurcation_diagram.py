"""A food chain along a gradient of productivity: the perch persist where they could not invade."""

import structpop

diagram = structpop.continuation(structpop.load("trophic"), {"rho": (0, 4e-5)}, cycles=False)
print(structpop.report(diagram))
structpop.plot(diagram, "trophic.png")
