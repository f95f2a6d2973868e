"""The CPU time of bifurcation diagrams and charts, once compiled: python benchmarks/continuation.py"""

import time
from typing import Any

import structpop

RHO = {"rho": (1e-7, 4e-5)}
CASES: tuple[tuple[str, str, dict[str, tuple[float, float]], dict[str, Any]], ...] = (
    ("trophic in rho, no stability", "trophic", RHO, {"stability": False}),
    ("trophic in rho, with stability and Hopf points", "trophic", RHO, {"cycles": False}),
    ("trophic in rho, with their directions too", "trophic", RHO, {"budget": 0}),
    ("daphnia in K, with its cycles", "daphnia", {"K": (0.05, 0.4)}, {}),
    ("rotifer in E, with its cycles", "rotifer", {"E": (100, 2000)}, {}),
    ("trophic in mu and rho, no stability", "trophic", {"mu": (0.005, 0.04), **RHO}, {"stability": False}),
    ("daphnia in mu and K, with regions", "daphnia", {"mu": (0.03, 0.25), "K": (0.05, 1)}, {}),
)


def main() -> None:
    print(f"{'':50}{'steps':>7}{'points':>8}{'orbits':>8}{'seconds':>9}")
    for title, name, vary, options in CASES:
        model = structpop.load(name)
        # The first call compiles the model's kernels.
        structpop.continuation(model, vary, **options | {"cycles": False})
        began = time.process_time()
        sizes = structpop.continuation(model, vary, **options).sizes
        seconds = time.process_time() - began
        print(
            f"{title:50}{sizes['step']:7}{sizes['point']:8}{sizes.get('orbit', 0):8}{seconds:9.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
