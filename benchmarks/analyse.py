"""Print the CPU time of `analyse`, with multipliers, extremes and the cross-check, once everything is compiled."""

import time

import structpop

CASES = [("daphnia", {}), ("rotifer", {}), ("daphnia", {"K": 0.15}), ("trophic", {}), ("voles", {"gamma": 5})]


def seconds(name: str, parameters: dict[str, float]) -> tuple[float, str]:
    model = structpop.load(name).set(parameters)
    start = time.process_time()
    verdict = structpop.analyse(model).summary()["attractor"]
    return time.process_time() - start, verdict


def main() -> None:
    print(f"{'model':<22}{'attractor':<14}{'seconds':>8}")
    for name, parameters in CASES:
        seconds(name, parameters)
        spent, verdict = seconds(name, parameters)
        label = " ".join([name, *(f"{key}={value}" for key, value in parameters.items())])
        print(f"{label:<22}{verdict:<14}{spent:>8.1f}")


if __name__ == "__main__":
    main()
