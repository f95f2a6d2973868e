"""The names of a model, and what each means where it is used."""

import math
import re
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter

from ..base.errors import InputError, suggest
from .data.lookup import Store, reads_outside
from .definition import AGE, INDIVIDUAL, TIME
from .formula import FUNCTIONS, KEYWORDS, NAME, Formula
from .graph import Node, constant, select, substitute, symbol, walk
from .section import Section

MAX_OPERATIONS = 50_000
_BUILT_IN = {"t": TIME, "pi": constant(math.pi)}


def check_name(section: Section, key: str, name: object) -> str:
    if not isinstance(name, str) or not re.fullmatch(NAME, name):
        raise section.error(key, f"{name!r} cannot be a name. Use letters, digits and _, and no digit first.")
    if name in (*_BUILT_IN, "age", *FUNCTIONS, *KEYWORDS):
        raise section.error(key, f"{name!r} is built into formulas. Choose another name.")
    return name


class Names:
    """The names that hold throughout a model."""

    def __init__(self, time_unit: str) -> None:
        self.time_unit = time_unit
        self.nodes: dict[str, Node] = dict(_BUILT_IN)
        self.defines: dict[str, Formula] = {}
        self.tables: dict[str, Callable[[Node], Node]] = {}
        self.store = Store()
        # States, classes and feels too, with a population of each.
        self.individual: dict[str, str] = dict.fromkeys(
            ("age", "life_table.mortality", "life_table.fecundity"), ""
        )
        self._declared: dict[str, str] = {}

    def declare(self, section: Section, name: str, node: Node | None = None) -> None:
        self.check_free(section, name, name)
        self._declared[name] = f"{section.key}.{name}"
        if node is not None:
            self.nodes[name] = node

    def check_free(self, section: Section, key: str, name: object) -> None:
        if check_name(section, key, name) in self._declared:
            taken = self._declared[str(name)]
            raise section.error(key, f"the name {name!r} is already taken by {taken}. Rename one of them.")

    def check_defines(self) -> None:
        """Refuse faults in every definition, used or not."""
        if sum(formula.size for formula in self.defines.values()) > MAX_OPERATIONS:
            largest = max(self.defines.values(), key=lambda formula: formula.size)
            raise InputError(
                f"{largest.where}: the definitions together have more than {MAX_OPERATIONS:,} operations. "
                "Simplify them, or give some as tables."
            )
        for formula in self.defines.values():
            for name in formula.names:
                if not any(name in known for known in (self.nodes, self.defines, self.individual)):
                    raise self.unknown(formula, name)
            formula.bind(dict.fromkeys(formula.names, TIME), self.tables)
        try:
            TopologicalSorter({name: formula.names for name, formula in self.defines.items()}).prepare()
        except CycleError as error:
            circle = error.args[1][::-1]
            raise InputError(
                f"{self.defines[circle[0]].where}: circular definition, {' -> '.join(circle)}. "
                "Write one of them without the others."
            ) from None

    def unknown(self, formula: Formula, name: str) -> InputError:
        if name in self.tables or name in FUNCTIONS:
            return InputError(
                f"{formula.where}: {name!r} is a function. Give it an argument, as in {name}(t)."
            )
        remedy = suggest(name, [*self.nodes, *self.defines, *self.individual])
        if name.startswith("other."):
            remedy = "Only the 'sum' of a 'feels' entry meets another individual. Write it out there."
        elif name.partition(".")[0] in ("np", "numpy", "math"):
            remedy = f"Leave out the prefix {name.partition('.')[0]!r}."
        elif name in ("e", "time"):
            remedy = "Write exp(x) for e^x." if name == "e" else "The time is 't'."
        return InputError(f"{formula.where}: unknown name {name!r:.60}. {remedy}")


class Scope:
    """Binds formulas about one population's individuals or, with no names of its own, about none."""

    def __init__(self, names: Names, own: Mapping[str, Node] | None = None) -> None:
        self.names = names
        self.own = {} if own is None else {"age": AGE, **own}
        self._known = names.nodes | self.own

    def bind(self, formula: Formula, other: "Scope | None" = None) -> Node:
        """The formula with its definitions expanded. `other` gives meaning to `other.NAME`."""
        bound = {}
        for name in formula.names:
            if other is not None and name.startswith("other."):
                bound[name] = as_other(other.lookup(name.removeprefix("other."), formula))
            else:
                bound[name] = self.lookup(name, formula)
        node = formula.bind(bound, self.names.tables)
        if len(walk([node])) > MAX_OPERATIONS:
            raise _too_large(formula)
        if not self.own and node.kinds & INDIVIDUAL:
            raise InputError(
                f"{formula.where}: once(...) is about an individual, and this formula is not. "
                "Use it in a population's rates or integrals."
            )
        return node

    def read(self, section: Section, key: str) -> Node:
        return self.bind(section.formula(key))

    def strict(self, node: Node) -> Node:
        """NaN wherever it reads a table beyond its range, even in a comparison. Rates are checked apart."""
        for outside, _ in reads_outside(node, self.names.store.refusing):
            node = select(outside, math.nan, node)
        return node

    def fixed(self, formula: Formula) -> Node:
        """A formula of the parameters alone."""
        node = self.bind(formula)
        if node.kinds - {"parameter", "data"}:
            raise InputError(f"{formula.where}: this may not change during a run. Use only parameters in it.")
        return self.strict(node)

    def lookup(self, name: str, user: Formula) -> Node:
        pending = [name]
        while pending:
            if (next_name := pending[-1]) in self._known:
                pending.pop()
            elif (define := self.names.defines.get(next_name)) is None:
                raise self._out_of_reach(next_name, user)
            elif missing := [needed for needed in define.names if needed not in self._known]:
                pending += missing
            else:
                self._known[next_name] = define.bind(self._known, self.names.tables)
        return self._known[name]

    def _out_of_reach(self, name: str, user: Formula) -> InputError:
        if name not in self.names.individual:
            return self.names.unknown(user, name)
        if name.startswith("life_table."):
            return InputError(
                f"{user.where}: there is no life table here. Give the population a 'life_table'."
            )
        owner = self.names.individual[name]
        return InputError(
            f"{user.where}: {name!r} belongs to an individual{f' of {owner}' * bool(owner)}, and this "
            "formula is not about one. Sum it under that population's 'integrals', and use the sum here."
        )


def as_other(node: Node) -> Node:
    """The same formula about the individual met."""
    own = (leaf for leaf in walk([node]) if leaf.is_symbol and leaf.op in INDIVIDUAL)
    return substitute([node], {leaf: symbol(f"other {leaf.op}", leaf.index) for leaf in own})[0]


def _too_large(formula: Formula) -> InputError:
    return InputError(
        f"{formula.where}: with its definitions expanded the formula has more than {MAX_OPERATIONS:,} "
        "operations. Simplify it, or give it as a table."
    )
