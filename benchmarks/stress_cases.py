"""The random cases of stress.py: models put together from ordinary parts, and scenarios at other parameters."""

import math
from random import Random
from typing import Any, NamedTuple

import structpop

Domains = dict[str, tuple[float, float]]

# The values for which each parameter makes sense. The first of a scenario's can evolve, unless it is in NO_TRAIT.
SCENARIOS: dict[str, Domains] = {
    "allee": {"theta": (0.5, 6), "alpha": (0, 8), "q": (0.2, 3), "mu_A": (0.2, 1)},
    "cannibal": {"mu_0": (0.006, 0.012), "K_2": (1e-4, 9e-4), "K_1": (2e-3, 5e-3)},
    "cannibal-window": {"mu": (0.2, 0.8), "voracity": (0, 1.5), "K": (1, 5)},
    "daphnia": {"x_A": (1.5, 3.5), "K": (0.03, 0.6), "mu": (0.04, 0.25), "a1": (0.2, 1)},
    "daphnia-simple": {"beta": (0.5, 5), "K": (0.2, 1.5), "tau": (2, 3.6), "r": (0.5, 2)},
    "forest": {"K": (0.02, 0.98), "V0": (0.05, 2), "mu": (0.05, 0.5)},
    "genetics": {"E_aA": (1, 3.5), "E_aa": (0.3, 3), "S_AA": (0.5, 2), "mu": (0.1, 1.2)},
    "hermaphrodite": {"l": (0.1, 20), "h": (0.1, 1), "mu_0": (0.1, 0.8)},
    "hermaphrodite-diploid": {"l_aA": (0.8, 3), "l": (0.5, 2), "mu_0": (0.2, 0.5)},
    "hermaphrodite-no-competition": {"l": (0.3, 3), "mu_0": (0.2, 0.6)},
    "hermaphrodite-step": {"l": (0.5, 4), "h": (0.1, 1), "mu_0": (0.15, 0.6)},
    "lifeboat": {"mu_A": (0.3, 1), "Z": (0.2, 1.5), "energy": (0.1, 1.6)},
    "predator-prey": {"gamma": (0.2, 1.2), "nu": (0.2, 1.5), "lambda": (0.3, 3), "h": (0, 0.8)},
    "pulsed-fishery": {"x_A": (10, 25), "harvest": (0, 1), "K": (1, 5), "x_h": (10, 30)},
    "rotifer": {"T": (0.1, 1), "E": (2, 2500), "delta": (0.7, 2.5)},
    "shading": {"mu_0": (0.01, 0.05), "k": (0.2, 1), "seeds": (0.1, 1)},
    "size-predator": {"kappa": (0.4, 0.9), "K": (0.2, 2), "mu": (0.1, 0.5)},
    "trophic": {"X_a": (90, 130), "rho": (1e-7, 4e-5), "mu": (0.005, 0.03), "delta": (0.005, 0.03)},
    "voles": {"A_0": (0.1, 0.3), "gamma": (2, 10), "winter": (0, 0.6), "m_0": (10, 60)},
    "voles-condition": {"A_0": (0.05, 0.2), "m_0": (3, 30), "wear": (0, 0.5)},
    "voles-seasonal": {"A_0": (0.05, 0.2), "m_0": (10, 50), "winter": (0.1, 0.5)},
}
NO_TRAIT = {"genetics", "hermaphrodite-diploid", "hermaphrodite-no-competition", "rotifer"}
MAY_EXPLODE = {"hermaphrodite-no-competition", "lifeboat"}

_SHARE_OF_SCENARIOS = 0.3


class Case(NamedTuple):
    seed: int
    model: structpop.Model
    parts: tuple[str, ...]  # the scenario's name, or what the model was put together from
    domains: Domains
    trait: str | None
    bounded: bool


def draw(seed: int) -> Case:
    random = Random(seed)
    if random.random() < _SHARE_OF_SCENARIOS:
        name = random.choice(sorted(SCENARIOS))
        domains = SCENARIOS[name]
        values = {key: number(random, *ends) for key, ends in domains.items() if random.random() < 0.6}
        trait = None if name in NO_TRAIT else next(iter(domains))
        return Case(seed, structpop.load(name).set(values), (name,), domains, trait, name not in MAY_EXPLODE)
    draft = _Draft(random)
    model = structpop.Model(draft.content(), name=f"case-{seed}")
    return Case(seed, model, tuple(draft.parts), draft.domains, draft.trait, True)


def number(random: Random, low: float, high: float) -> float:
    """Half are round, as people type them, so that thresholds, ages and the times of events coincide."""
    if low > 0 and high > 10 * low:
        value = math.exp(random.uniform(math.log(low), math.log(high)))
    else:
        value = random.uniform(low, high)
    rounded = float(f"{value:.1g}")
    return rounded if random.random() < 0.5 and low <= rounded <= high else float(f"{value:.6g}")


class _Draft:
    """One population, `fish`. Births are limited by food or crowding and all die, so it is always bounded."""

    def __init__(self, random: Random) -> None:
        self.random, self.parts = random, list[str]()
        self.parameters: dict[str, float] = {}
        self.domains: Domains = {}
        self.define: dict[str, str] = {}
        self.environment: dict[str, Any] = {}
        self.events: list[dict[str, Any]] = []
        self.fish: dict[str, Any] = {"growth": {}, "integrals": {"adults": "mature"}}
        self.newborn: dict[str, Any] = {"state": {}}
        self.hazards = [self.parameter("mu", 0.15, 0.9)]
        self.fertility = [self.parameter("beta", 0.3, 12), "mature"]
        # Numbers are per unit of volume, which may be a drop or a lake.
        self.volume = self.parameters["V"] = random.choice([1, 1, 1, 1e-4, 1e3, 1e7])

        self.seasonal = random.random() < 0.45
        self.limit = self.choose(food=3, crowding=1, recruitment=1)
        self.add_limit()
        self.add_growth()
        self.add_classes()
        self.add_deaths()
        self.add_births()
        if self.seasonal:
            self.add_events()
        self.add_start()

    def choose(self, **weights: float) -> str:
        (part,) = self.random.choices(list(weights), list(weights.values()))
        if part != "none":
            self.parts.append(part)
        return part

    def parameter(self, name: str, low: float, high: float) -> str:
        self.parameters[name], self.domains[name] = number(self.random, low, high), (low, high)
        return name

    def add_limit(self) -> None:
        if self.limit == "food":
            rate = self.parameter(
                "rho", *((30, 3000) if self.choose(stiff_food=1, none=2) != "none" else (0.5, 4))
            )
            capacity = self.parameter("K", 0.3, 6)
            logistic = self.choose(logistic=1, none=2) != "none"
            supply = f"food * (1 - food / {capacity})" if logistic else f"({capacity} - food)"
            self.environment["food"] = {"change": f"{rate} * {supply} - eaten / V", "initial": capacity}
            self.define["f"] = "food / (1 + food)"
            self.fish["integrals"]["eaten"] = "f * bulk"
        elif self.limit == "crowding":
            self.define["f"] = "0.7"
            self.hazards.append(f"{self.parameter('c', 0.05, 1)} * fish / V")
        else:
            self.define["f"] = "0.7"
            crowd = f"{self.parameter('c', 0.05, 1)} * adults / V"
            shapes = {
                "ricker": f"exp(-{crowd})",
                "beverton": f"1 / (1 + {crowd})",
                "ceiling": f"1 / max(1, {crowd})",
            }
            self.fertility.append(shapes[self.choose(ricker=2, beverton=1, ceiling=1)])
        self.fertility += ["f", "bulk"]

    def add_growth(self) -> None:
        laws = {
            "shrinking": "g * (3 * f - length)",
            "no_shrinking": "g * max(0, 3 * f - length)",
            "determinate": "g * f if length < x_A else 0",
        }
        law = self.choose(ages=2, shrinking=1, no_shrinking=1, determinate=1)
        if law == "ages":
            self.trait = self.parameter("tau", 0.5, 3)
            self.define |= {"bulk": "1", "ripe": f"age {self.random.choice(['>=', '>'])} tau"}
            return
        self.parameter("g", 0.4, 2)
        self.trait = self.parameter("x_A", 0.5, 1.5)
        self.fish["growth"]["length"], self.newborn["state"]["length"] = laws[law], 0.2
        self.define |= {"bulk": "length^2", "ripe": "length >= x_A"}

    def add_classes(self) -> None:
        kind = self.choose(none=5, once=1, stages=1, moult=1, infection=1.5, hiding=1)
        self.define["mature"] = {"once": "once(ripe)", "stages": "adult", "moult": "adult"}.get(kind, "ripe")
        if kind in ("stages", "moult"):
            move = (
                {"when": "ripe"} if kind == "moult" else {"rate": f"{self.parameter('nu', 0.5, 300)} * ripe"}
            )
            self.set_classes("juvenile", "adult", move)
        elif kind == "infection":
            recovery, spread = self.parameter("nu", 0.5, 60), self.parameter("spread", 0.2, 5)
            self.set_classes(
                "healthy", "ill", {"rate": f"{spread} * {recovery} * sick / V"}, {"rate": recovery}
            )
            self.fish["integrals"]["sick"] = "ill"
            self.hazards.append(f"{self.parameter('virulence', 0, 2)} * ill")
        elif kind == "hiding":
            rate = self.parameter("nu", 1, 300)
            self.set_classes("exposed", "hidden", {"rate": rate}, {"rate": f"2 * {rate}"})
            self.hazards.append("0.3 * exposed")

    def set_classes(self, first: str, second: str, there: dict[str, str], back: Any = None) -> None:
        self.fish["classes"], self.newborn["class"] = [first, second], first
        self.fish["transitions"] = [{"from": first, "to": second} | there]
        if back:
            self.fish["transitions"].append({"from": second, "to": first} | back)

    def add_deaths(self) -> None:
        end = self.choose(none=2, max_age=2, senescence=1, pole=0.5)
        if end == "max_age":
            self.fish["max_age"] = self.parameter("A", 4, 12)
        elif end == "senescence":
            self.hazards.append(f"0.01 * exp({self.parameter('aging', 0.2, 1)} * age)")
        elif end == "pole":
            self.fish["max_age"] = self.parameter("A", 4, 12)
            self.hazards.append("1 / (A - age)")
        risk = self.choose(
            none=4, larvae=1, cannibals=1, predator=1, quota=0.7, starving=self.limit == "food"
        )
        if risk == "larvae":
            self.hazards.append(f"({self.parameter('early', 1, 200)} if age < 1 / early else 0)")
        elif risk == "cannibals":
            self.hazards.append(f"(0 if mature else {self.parameter('voracity', 0, 2)} * adults / V)")
        elif risk == "predator":
            self.fish["integrals"]["prey"] = "not mature"
            change = f"(prey / (V + 0.2 * prey) - {self.parameter('delta', 0.1, 2)}) * predator"
            self.environment["predator"] = {"change": change, "initial": 0.1}
            self.hazards.append("(0 if mature else predator / (1 + 0.2 * prey / V))")
        elif risk == "quota":
            self.hazards.append(f"({self.parameter('catch', 0, 0.3)} * V / fish if fish > 0 else 0)")
        elif risk == "starving":
            self.hazards.append(f"{self.parameter('hunger', 0.5, 50)} * max(0, 0.3 - f)")

    def add_births(self) -> None:
        timing = (
            self.choose(pulsed=3, stored=2, sine=1, summer=1, burst=1, none=1) if self.seasonal else "none"
        )
        seasons = {
            "sine": "(1 + 0.8 * sin(2 * pi * t))",
            "summer": "2 * (mod(t, 1) < 0.5)",
            "burst": "20 * exp(-(sin(pi * (t - 0.3)) / 0.08)^2)",
        }
        fecundity = " * ".join([*self.fertility, *([seasons[timing]] if timing in seasons else [])])
        if timing == "stored":
            # Classes share one growth law, so it is size or age that starts the store.
            self.fish["growth"]["eggs"], self.newborn["state"]["eggs"] = (
                fecundity.replace("mature", "ripe"),
                0,
            )
            self.add_event(1, births=[self.newborn | {"fecundity": "eggs"}], state={"eggs": 0})
        elif timing == "pulsed":
            # Unlike a rate, a pulse is not held back by the food that its parents eat meanwhile.
            self.add_event(1, births=[self.newborn | {"fecundity": f"{fecundity} / (1 + 0.01 * adults / V)"}])
        else:
            self.fish["births"] = [self.newborn | {"fecundity": fecundity}]
        if timing == "none" and not self.seasonal and self.choose(none=7, immigrants=1) != "none":
            self.fish["births"].append(self.newborn | {"influx": f"{self.parameter('arrivals', 0, 0.2)} * V"})
            self.trait = None

    def add_event(self, at: float, **effects: Any) -> None:
        self.events.append({"at": at, "every": 1, "populations": {"fish": effects}})

    def add_events(self) -> None:
        at, sized = self.random.choice([0.5, 1, number(self.random, 0.1, 1)]), "length" in self.fish["growth"]
        quiet = 2 * bool(self.events or {"sine", "summer", "burst"} & set(self.parts))
        kind = self.choose(none=quiet, harvest=2, stocking=1, bloom=self.limit == "food", clipping=sized)
        if kind == "harvest":
            caught = self.random.choice(["mature", "age >= 2", "age > 1", "1 <= age < 3"])
            self.add_event(at, survival=f"1 - {self.parameter('harvest', 0, 1)} if {caught} else 1")
        elif kind == "stocking":
            state = self.newborn["state"] | ({"length": "x_A"} if sized else {})
            self.add_event(at, births=[self.newborn | {"influx": "0.1 * V", "age": 1, "state": state}])
            self.trait = None
        elif kind == "bloom":
            self.events.append({"at": at, "every": 1, "environment": {"food": "food + K"}})
        elif kind == "clipping":
            self.add_event(at, state={"length": "min(length, x_A)"})

    def add_start(self) -> None:
        kinds = [{"class": name} for name in self.fish.get("classes", [])] or [{}]
        start = self.choose(
            cohorts=2, density=1, birth_rate="births" in self.fish and "quota" not in self.parts
        )
        if start == "cohorts":
            ages = [self.random.choice([0, 1, number(self.random, 0, 2)]) for _ in kinds]
            self.fish["initial"] = {
                "cohorts": [
                    {"number": self.volume, "age": age, **self.newborn["state"], **kind}
                    for age, kind in zip(ages, kinds, strict=True)
                ]
            }
        elif start == "density":
            density = {"density": "V * exp(-age)", "over": {"age": [0, 3]}, "state": self.newborn["state"]}
            self.fish["initial"] = density | kinds[-1]
        else:
            self.fish["initial"] = {"birth_rate": 0.3 * self.volume}

    def content(self) -> dict[str, Any]:
        content = {
            "title": ", ".join(self.parts),
            "parameters": self.parameters,
            "define": self.define,
            "environment": self.environment,
            "populations": {"fish": self.fish | {"mortality": " + ".join(self.hazards)}},
            "events": self.events,
        }
        return _without_empty(content)


def _without_empty(entry: Any) -> Any:
    if isinstance(entry, dict):
        return {key: _without_empty(value) for key, value in entry.items() if value not in ({}, [])}
    return [_without_empty(value) for value in entry] if isinstance(entry, list) else entry
