"""Small models whose attractors are known, and random ones with stages."""

import numpy as np

import structpop

ONE = {"cohorts": [{"number": 1.0}]}


def unstructured(**populations):
    """Populations given as (mortality, fecundity), each starting with one individual."""
    return structpop.Model(
        populations={
            name: {"mortality": mortality, "births": [{"fecundity": fecundity}], "initial": ONE}
            for name, (mortality, fecundity) in populations.items()
        }
    )


def environment(influx=1, parameters=None, **variables):
    """Variables given as (change, initial), beside immigrants who act on nothing."""
    return structpop.Model(
        parameters=parameters or {},
        environment={
            name: {"change": change, "initial": first} for name, (change, first) in variables.items()
        },
        populations={"visitors": {"mortality": 1, "births": [{"influx": influx}]}},
    )


def rotation(growth, speed, x="x", y="y", first=1.0):
    """r' = r growth, where `growth` may use s = r^2, and angle' = speed."""
    growth = growth.replace("s", f"({x}^2 + {y}^2)")
    return {x: (f"{x} * ({growth}) - {speed} * {y}", first), y: (f"{y} * ({growth}) + {speed} * {x}", 0)}


def random_stages(seed):
    """A consumer with two to four stages, by size or by age, and a jump in every rate between them."""
    random = np.random.default_rng(seed)
    count, trait = random.integers(2, 5), random.choice(["x", "age"])
    ends = 1 + np.cumsum(random.uniform(0.4, 1.2, count - 1))

    def by_stage(values):
        return (
            "("
            + "".join(f"{v:.3f} if {trait} < {end:.3f} else " for v, end in zip(values, ends, strict=False))
            + f"{values[-1]:.3f})"
        )

    fecundity = np.where(np.arange(count) == count - 1, random.uniform(3, 8), 0)
    population = {
        "growth": {"x": f"f * (8 - x) * {by_stage(random.uniform(0.15, 0.5, count))}"},
        "mortality": by_stage([*random.uniform(0.05, 0.3, count - 1), random.uniform(0.3, 0.6)]),
        "births": [{"state": {"x": 1}, "fecundity": f"f * {by_stage(fecundity)}"}],
        "integrals": {"eaten": f"f * x * {by_stage(random.uniform(0.3, 1.5, count))}"},
        "initial": {"birth_rate": 0.02},
    }
    if random.random() < 0.5:
        population["max_age"] = round(random.uniform(12, 25), 1)
    supply = random.choice(["(K - R)", "R * (1 - R / K)"])
    return structpop.Model(
        parameters={"K": random.uniform(0.8, 3)},
        define={"f": "R / (1 + R)"},
        environment={"R": {"change": f"{random.uniform(0.3, 1.5):.3f} * {supply} - eaten", "initial": 0.5}},
        populations={"consumers": population},
    )
