"""Check the content of a model file and turn it into a `Definition`."""

from pathlib import Path
from typing import Any

from .data.curves import read_curve
from .definition import Definition, Effect, Event, Label, Variable
from .graph import ONE, Node, symbol
from .populations import PopulationReader
from .scope import Names, Scope, check_name
from .section import Section

FORMAT_VERSION = 1
_KEYS = (
    "format_version",
    "title",
    "source",
    "time_unit",
    "parameters",
    "define",
    "tables",
    "environment",
    "populations",
    "outputs",
    "events",
)


def read_definition(
    content: dict[str, Any], origin: str, folder: Path | None
) -> tuple[Definition, list[float]]:
    """The model, and the values of its parameters. Files that `content` names are written into it."""
    top = Section(content, origin, folder)
    if "format_version" in top and top.number("format_version") > FORMAT_VERSION:
        raise top.error("format_version", "the file is for a later version of structpop. Upgrade structpop.")
    top.allow(_KEYS)
    names = Names(top.text("time_unit"))
    labels: dict[str, Label] = {}
    values = _declare_parameters(top.table("parameters"), names, labels)
    environment = top.table("environment")
    for index, name in enumerate(environment.names()):
        names.declare(environment, name, symbol("input", index))
        labels[name] = environment.table(name).allow(["change", "initial", *Label._fields]).label()
    for name in (define := top.table("define")).names():
        names.declare(define, name)
        holder, key, _ = define.labelled(name, "formula")
        names.defines[name] = holder.formula(key)
    for name in (tables := top.table("tables")).names():
        names.declare(tables, name)
        names.tables[name] = read_curve(tables.table(name), names.store, names.time_unit)
    readers = _declare_populations(top, names, labels, len(environment.names()))
    names.check_defines()

    shared = Scope(names)
    definition = Definition(
        origin=origin,
        title=top.text("title"),
        source=top.text("source"),
        time_unit=names.time_unit,
        parameters=tuple(top.table("parameters").names()),
        environment=tuple(_read_variable(environment, name, shared) for name in environment.names()),
        populations=tuple(reader.read(readers) for reader in readers.values()),
        outputs=_read_outputs(top.table("outputs"), shared, labels),
        events=tuple(
            _read_event(event, shared, environment.names(), readers) for event in top.tables("events")
        ),
        labels=labels,
        data=names.store.numbers,
        lookups=tuple(names.store.refusing),
        held=tuple(names.store.holding),
    )
    _check_run_names(top, definition)
    return definition, values


def _declare_parameters(section: Section, names: Names, labels: dict[str, Label]) -> list[float]:
    values = []
    for index, name in enumerate(section.names()):
        names.declare(section, name, symbol("parameter", index))
        holder, key, labels[name] = section.labelled(name, "value")
        values.append(holder.number(key))
    return values


def _declare_populations(
    top: Section, names: Names, labels: dict[str, Label], first_input: int
) -> dict[str, PopulationReader]:
    section = top.table("populations")
    if not section.names():
        raise top.error("", "the model has no population. Add a table such as [populations.fish].")
    readers = {}
    for name in section.names():
        readers[name] = PopulationReader(section, name, names, labels, first_input)
        first_input += readers[name].sum_count
    for reader in readers.values():
        reader.open_scope()
    return readers


def _read_variable(environment: Section, name: str, shared: Scope) -> Variable:
    section = environment.table(name)
    return Variable(name, shared.read(section, "change"), shared.fixed(section.formula("initial")))


def _read_outputs(section: Section, shared: Scope, labels: dict[str, Label]) -> dict[str, Node]:
    outputs = {}
    for name in section.names():
        if check_name(section, name, name) not in shared.names.defines:
            shared.names.check_free(section, name, name)
        holder, key, labels[name] = section.labelled(name, "formula")
        outputs[name] = shared.read(holder, key)
    return outputs


def _read_event(
    section: Section, shared: Scope, variables: list[str], readers: dict[str, PopulationReader]
) -> Event:
    section.allow(["about", "at", "every", "last", "environment", "populations"])
    section.text("about")
    at = tuple(shared.fixed(time) for time in section.formulas("at"))
    every, last = (
        shared.fixed(section.formula(key)) if key in section else None for key in ("every", "last")
    )
    if last is not None and every is None:
        raise section.error("last", "only a repeating event has a last time. Add 'every', or remove 'last'.")
    changes = section.table("environment").allow(variables)
    environment = {
        variables.index(name): shared.strict(shared.read(changes, name)) for name in changes.names()
    }
    affected = section.table("populations").allow(readers)
    effects = tuple(
        _read_effect(affected.table(name), list(readers).index(name), readers[name])
        for name in affected.names()
    )
    if not environment and not effects:
        raise section.error("", "the event does nothing. Add 'environment.NAME' or 'populations.NAME' to it.")
    return Event(section.key, at, every, last, environment, effects)


def _read_effect(section: Section, population: int, reader: PopulationReader) -> Effect:
    section.allow(["survival", "state", "births", "transitions"])
    reset = section.table("state").allow(reader.states)
    strict = reader.scope.strict
    births = [reader.read_birth(entry, extra_key="age") for entry in section.tables("births")]
    return Effect(
        population,
        survival=strict(reader.scope.read(section, "survival")) if "survival" in section else ONE,
        state=tuple(
            strict(reader.scope.read(reset, name)) if name in reset else reader.scope.own[name]
            for name in reader.states
        ),
        births=tuple(b._replace(fecundity=strict(b.fecundity), influx=strict(b.influx)) for b in births),
        transitions=reader.read_shares(section),
    )


def _check_run_names(top: Section, definition: Definition) -> None:
    """A run stores variables of its own beside the user's."""
    for population in definition.populations:
        suffixes = ["births", "by_class", "by_age", *(f"by_{state}" for state in population.states)]
        for name in (f"{population.name}_{suffix}" for suffix in suffixes):
            if name in definition.inputs or name in definition.outputs:
                raise top.error("", f"a run records {name!r} by itself. Give your {name!r} another name.")
