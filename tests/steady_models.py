"""Models of the kinds that users bring, each with something that is hard for the equilibrium analysis."""

import tomllib
from functools import cache

import structpop

GRAZED = """
define.f = "R / (1 + R)"
environment.R = { change = "0.5 * R * (1 - R / 3) - eaten", initial = 1 }
"""
TEXTS = {
    "four-stages": """
        define.f = "R / (1 + R)"
        environment.R = { change = "0.4 * R * (1 - R / 1.5) - eaten", initial = 1 }
        [populations.fish]
        growth.x = "(0.8 if x < 1.5 else 0.3 if x < 2.5 else 0.6 if x < 4 else 0.1) * f * (6 - x)"
        mortality = "0.5 if x < 1.5 else 0.05 + 0.1 * fish if x < 2.5 else 0.2 if x < 4 else 0.3"
        births = [{ state.x = "1 + 0.1 * f", fecundity = "0 if x < 2.5 else f if x < 4 else 3 * f" }]
        integrals.eaten = "f * (0.2 if x < 1.5 else 1 if x < 2.5 else 0.5 * x)"
        initial.birth_rate = 0.05
    """,
    "moving-threshold": GRAZED
    + """
        parameters = { h = 20, size = 2, egg = 1 }
        define.adult = "x > size + 1.5 * f"
        [populations.fish]
        max_age = "h"
        growth.x = "(0.2 if adult else 0.6) * f"
        mortality = "0.1 if adult else 0.05"
        births = [{ state.x = "egg", fecundity = "adult * f" }]
        integrals.eaten = "f * (1.5 if adult else 0.4)"
        initial.birth_rate = 0.05
    """,
    "sliding": GRAZED
    + """
        parameters = { size = 2, shrink = 0.5 }
        define.big = "x > size + 1.5 * f"
        [populations.fish]
        growth.x = "-shrink if big else 0.9 * f"
        mortality = "0.2 if big else 0.1"
        births = [{ state.x = 1, fecundity = "2 * big * f" }]
        integrals.eaten = "f * x"
        initial.birth_rate = 0.02
    """,
    "stopping-on-a-moving-threshold": GRAZED
    + """
        [populations.fish]
        growth.x = "0 if x > 2 + 1.5 * f else 0.9 * f"
        mortality = 0.1
        births = [{ state.x = 1, fecundity = "0.3 * x * f" }]
        integrals.eaten = "f * x"
        initial.birth_rate = 0.02
    """,
    "competitors": """
        environment.R = { change = "1 - R - by_a - by_b", initial = 1 }
        [populations.a]
        growth.x = "R * (2 - x)"
        mortality = 0.1
        births = [{ state.x = 0.1, fecundity = "R * x if x > 1 else 0" }]
        integrals.by_a = "R * x"
        initial.birth_rate = 0.01
        [populations.b]
        mortality = 0.12
        births = [{ fecundity = "1.5 * R if age > 2 else 0" }]
        integrals.by_b = "R"
        initial.birth_rate = 0.01
    """,
    "childhood-disease": """
        parameters = { beta = 400, school = 1.5, other = 0.7, h = 75, mu = 0.02 }
        [populations.people]
        classes = ["S", "I", "R"]
        max_age = "h"
        mortality = "mu"
        births = [{ class = "S", influx = "mu" }]
        transitions = [
            { from = "S", to = "I", rate = "beta * sick * (school if 5 <= age < 15 else other)" },
            { from = "I", to = "R", rate = 26 },
        ]
        integrals.sick = "I"
    """,
    "venereal-disease": """
        parameters = { beta = 3, peak = 3 }
        [populations.host]
        classes = ["S", "I"]
        mortality = "0.1 + 0.05 * host + 0.3 * I"
        births = [{ class = "S", fecundity = "0.8 if age > 1 else 0" }]
        transitions = [
            { from = "S", to = "I", rate = "beta * sick / host * exp(-(age - peak)^2 / 8)" },
            { from = "I", to = "S", rate = 0.4 },
        ]
        integrals.sick = "I"
        initial.cohorts = [{ class = "S", number = 1, age = 2 }, { class = "I", number = 0.1, age = 2 }]
    """,
    "closed-cycle-of-matter": """
        environment.N = { change = "0.2 * mass - uptake", initial = 2 }
        [populations.cells]
        growth.x = "N / (1 + N) * x / 2 if x < 2 else 0"
        mortality = 0.2
        births = [{ state.x = 1, fecundity = "0 if x < 2 else N / (1 + N)" }]
        integrals = { uptake = "N / (1 + N) * x / 2", mass = "x" }
        initial.cohorts = [{ number = 0.5, x = 1 }]
    """,
    "two-sexes": """
        define.matings = "2 * F * M / (F + M) if F + M > 0 else 0"
        [populations.birds]
        classes = ["f", "m"]
        mortality = "0.3 + 0.1 * birds"
        births = [{ class = "f", influx = "matings" }, { class = "m", influx = "matings" }]
        integrals = { F = "f", M = "m" }
        initial.birth_rate = 0.3
    """,
    "birthdays": """
        [populations.p]
        max_age = 6
        mortality = 0.3
        births = [{ fecundity = "200 * exp(-3 * breeders) if mod(age, 1) > 0.9 else 0" }]
        integrals.breeders = "mod(age, 1) > 0.9"
        initial.birth_rate = 1
    """,
    "plateau": """
        parameters = { cap = 0.8, share = 0.4 }
        [populations.p]
        growth.x = "0.5 * (3 - x) / (1 + p)"
        mortality = 0.3
        births = [{ state.x = "min(share * x, cap)", fecundity = "0.5 * x / (1 + p) if age > 1 else 0" }]
        integrals = { mass = "x", breeders = "age > 1" }
        initial.cohorts = [{ number = 1, x = 1 }]
    """,
    "neutral-type": """
        parameters.c = 0.5
        [populations.p]
        max_age = 3
        growth.x = 1
        mortality = 0
        births = [{ state.x = "c * small", influx = 1 }]
        integrals.small = "x < 1"
    """,
    "twins": """
        populations.a = { mortality = 1, births = [{ fecundity = "1.25 * exp(-a)" }] }
        populations.b = { mortality = 1, births = [{ fecundity = "1.25 * exp(-b)" }] }
    """,
    "sex-change-by-size": """
        parameters.size = 2
        define.mating = "3 * males / (0.1 + males)"
        [populations.fish]
        classes = ["f", "m"]
        growth.x = "0.5 * (4 - x) / (1 + 0.2 * fish)"
        mortality = "0.2 if f else 0.4"
        transitions = [{ from = "f", to = "m", when = "x > size + 0.5 * males" }]
        births = [{ class = "f", state.x = 0.5, fecundity = "f * x * mating / (1 + fish)" }]
        integrals.males = "m"
        initial.birth_rate = 1.5
    """,
}


@cache
def user_model(name):
    return structpop.Model(tomllib.loads(TEXTS[name]), name)
