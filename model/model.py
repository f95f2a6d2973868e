"""The model as users hold it: a description of one individual's life, and values for its parameters."""

import copy
import math
import tomllib
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from .definition import Array, Definition
from .errors import InputError, suggest
from .graph import Node, substitute, symbol
from .reader import read_definition
from .system import System


class Model:
    """A structured population model. It never changes: `set` and `start` return a new one.

    `content` has the keys of a model file, and `name` stands for it in messages.
    """

    def __init__(self, content: Mapping[str, Any], name: str = "model") -> None:
        self._content = copy.deepcopy(dict(content))
        definition, values = read_definition(self._content, name)
        self._system = System(definition)
        self._values = np.array(values, dtype=np.float64)
        self._initial: dict[str, float] = {}

    @property
    def name(self) -> str:
        return self._system.definition.origin

    @property
    def title(self) -> str:
        return self._system.definition.title or self.name

    @property
    def parameters(self) -> dict[str, float]:
        return dict(zip(self._system.definition.parameters, self._values.tolist(), strict=True))

    @property
    def initial(self) -> dict[str, float]:
        """The starting values given by `start`."""
        return dict(self._initial)

    def set(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Model":
        """The same model with other parameter values. Nothing is compiled again."""
        changed = copy.copy(self)
        changed._values = self._values.copy()
        known = self._system.definition.parameters
        for name, value in {**(values or {}), **named}.items():
            changed._values[self._find(name, known, "parameter")] = self._number(name, value)
        return changed

    def start(self, values: Mapping[str, float] | None = None, /, **named: float) -> "Model":
        """The same model, started from other values of environment variables or other population totals."""
        changed = copy.copy(self)
        changed._initial = dict(self._initial)
        definition = self._system.definition
        populations = [population.name for population in definition.populations]
        known = [variable.name for variable in definition.environment] + populations
        for name, value in {**(values or {}), **named}.items():
            self._find(name, known, "environment variable or population")
            changed._initial[name] = self._number(name, value)
            if value < 0 and name in populations:
                raise InputError(
                    f"{self.name}: {name} cannot start with {value} individuals. Give 0 or more."
                )
        return changed

    def to_toml(self) -> str:
        """The text of a model file with the present parameter values."""
        parameters = {
            name: {**entry, "value": value}
            if isinstance(entry := self._content["parameters"][name], dict)
            else value
            for name, value in self.parameters.items()
        }
        return tomli_w.dumps({**self._content, "parameters": parameters})

    def __repr__(self) -> str:
        return f"<structpop.Model {self.title!r}>"

    def __copy__(self) -> "Model":
        twin = object.__new__(Model)
        twin.__dict__.update(self.__dict__)
        return twin

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_model, (self.to_toml(), self.name, self._initial)

    def _find(self, name: str, known: Sequence[str], what: str) -> int:
        if name not in known:
            raise InputError(f"{self.name}: unknown {what} {name!r}. {suggest(name, known)}")
        return known.index(name)

    def _number(self, name: str, value: object) -> float:
        if not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{self.name}: {name} cannot be {value!r}. Give it a finite number.")
        return float(value)


class Bound:
    """The package's own view of a model: its system, with the parameter values bound."""

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(f"expected a model but got {model!r:.60}. Open one with structpop.load(...).")
        self.model = model
        self.system: System = model._system
        self.definition: Definition = self.system.definition
        self.values: Array = model._values

    def context(self, t: float = 0.0, inputs: Array | None = None) -> Array:
        """A new context for kernels, with slopes 0 and the flags read from the time and the inputs."""
        system = self.system
        context = np.concatenate([np.zeros(system.parameters.start), self.values, self.definition.data])
        context[0] = t
        if inputs is not None:
            context[system.inputs.start : system.inputs.stop] = inputs
        if system.flags:
            context[system.flags.start : system.flags.stop] = system.kernel(system.equations.read_flags)(
                context
            )
        return context

    def fold(self, formulas: Sequence[Node]) -> list[Node]:
        """The formulas with the parameters' values put in, and branches that they rule out removed."""
        return substitute(
            formulas, {symbol("parameter", i): value for i, value in enumerate(self.values.tolist())}
        )

    def evaluate(self, formulas: Sequence[Node]) -> Array:
        """The values of formulas of the parameters alone."""
        folded = self.fold(formulas)
        if all(node.op == "const" for node in folded):
            return np.array([node.value for node in folded])
        return self.system.kernel(formulas)(self.context())

    @cached_property
    def dynamics(self) -> list[Node]:
        """Every formula that drives the model between events, folded."""
        formulas = [variable.change for variable in self.definition.environment]
        for p in self.definition.populations:
            formulas += [*p.growth, p.mortality, *p.integrals.values(), *(felt.weight for felt in p.feels)]
            formulas += [transition.formula for transition in p.transitions]
            formulas += [node for birth in p.births for node in (*birth.state, birth.fecundity, birth.influx)]
        return self.fold(formulas)

    @property
    def is_autonomous(self) -> bool:
        return not self.definition.events and not any("time" in formula.kinds for formula in self.dynamics)


def parse_model(text: str, name: str, initial: Mapping[str, float] | None = None) -> Model:
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{name}: this is not valid TOML: {error}. Formulas and other text need quotes."
        ) from None
    return Model(content, name).start(initial)


def read_model(path: str | PathLike[str]) -> Model:
    try:
        text = Path(path).read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{path}: cannot be read ({error}). Check the path.") from None
    return parse_model(text, str(path))
