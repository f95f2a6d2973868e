"""A food chain along a gradient of productivity: the perch persist where they could not invade."""

import structpop

diagram = structpop.continuation(structpop.load("trophic"), {"rho": (0, 4e-5)}, cycles=False)
for kind, (rho,) in zip(diagram["point_kind"].values, diagram["point_parameters"].values, strict=True):
    print(f"{kind} at rho = {rho:.6g}")
structpop.plot(diagram, "trophic.png")
