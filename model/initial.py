"""Read the `initial` key of a population."""

from collections.abc import Sequence

from .definition import AGE, Birth, Cohort, Density, Initial
from .graph import ZERO, Node, substitute, symbol, walk
from .scope import Scope
from .section import Section

_KINDS = ("cohorts", "density", "birth_rate")


def read_initial(
    section: Section, scope: Scope, states: Sequence[str], classes: Sequence[str], births: Sequence[Birth]
) -> Initial:
    section.allow([*_KINDS, "over", "class", "state"])
    if not section.names():
        return Initial()
    given = [kind for kind in _KINDS if kind in section]
    if len(given) != 1:
        raise section.error("", "give exactly one of 'cohorts', 'density' and 'birth_rate'.")
    reader = _Reader(scope, states, classes, births)
    if "density" in section:
        return Initial(densities=(reader.density(section),))
    section.allow(given)
    if "cohorts" in section:
        return Initial(cohorts=tuple(reader.cohort(entry) for entry in section.tables("cohorts")))
    if not births:
        raise section.error(
            "birth_rate", "the population has no 'births'. Add them, or start from 'cohorts'."
        )
    return Initial(birth_rate=scope.fixed(section.formula("birth_rate")))


class _Reader:
    def __init__(self, scope: Scope, states: Sequence[str], classes: Sequence[str], births: Sequence[Birth]):
        self.scope, self.states, self.classes, self.births = scope, states, classes, births

    def cohort(self, section: Section) -> Cohort:
        section.allow(["number", "age", "class", *self.states])
        member_class = self._class(section)

        def value(key: str) -> Node:
            return self.scope.fixed(section.formula(key))

        state = (
            value(s) if s in section else self._at_birth(section, s, s, member_class) for s in self.states
        )
        return Cohort(value("number"), value("age") if "age" in section else ZERO, tuple(state), member_class)

    def density(self, section: Section) -> Density:
        section.require("over", "{ age = [0, 10] }")
        ranges = section.table("over").allow(["age", *self.states])
        if not ranges.names():
            raise section.error("over", "no range is given. Add one, as in over.age = [0, 10].")
        over = tuple(self._range(ranges, name) for name in ranges.names())
        member_class = self._class(section)
        given = section.table("state").allow(name for name in self.states if name not in ranges)
        fixed: dict[Node, Node] = {
            symbol("class", c): ZERO + (c == member_class) for c in range(len(self.classes))
        }
        fixed[AGE] = AGE if "age" in ranges else ZERO
        for name in self.states:
            own = self.scope.own[name]
            if name in given:
                fixed[own] = substitute([self.scope.read(given, name)], fixed)[0]
            else:
                fixed[own] = (
                    own if name in ranges else self._at_birth(section, name, f"state.{name}", member_class)
                )
        formula = substitute([self.scope.read(section, "density")], fixed)[0]
        state = tuple(fixed[self.scope.own[name]] for name in self.states)
        free = {variable for variable, _, _ in over}
        for node in walk([formula, *state]):
            if node.op in ("input", "felt", "once") or (node.op == "state" and node not in free):
                raise section.error("density", "this may use only parameters and the variables under 'over'.")
        return Density(formula, over, fixed[AGE], state, member_class)

    def _range(self, ranges: Section, name: str) -> tuple[Node, Node, Node]:
        ends = [self.scope.fixed(end) for end in ranges.formulas(name)]
        if len(ends) != 2:
            raise ranges.error(name, "a range has two ends. Write it as [lowest, highest].")
        return self.scope.own[name], ends[0], ends[1]

    def _class(self, section: Section) -> int:
        if "class" not in section and len(self.classes) < 2:
            return 0
        return section.choice("class", self.classes, "class")

    def _at_birth(self, section: Section, name: str, key: str, member_class: int) -> Node:
        births = [birth for birth in self.births if birth.newborn_class == member_class] or self.births
        values = {birth.state[self.states.index(name)] for birth in births}
        if len(values) != 1 or next(iter(values)).kinds - {"parameter", "data"}:
            raise section.error(
                "", f"{name!r} has no single value at birth to start from. Add {key} = a value."
            )
        return values.pop()
