"""One table of a model file, which knows where it stands and so can say where a fault is."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..base.errors import InputError, suggest
from .definition import Label
from .formula import Formula


class Section:
    def __init__(self, content: object, origin: str, folder: Path | None, key: str = "") -> None:
        """Paths in it start from `folder`. With None, it may name no file."""
        self.origin, self.folder, self.key = origin, folder, key
        if not isinstance(content, dict):
            raise self.error(
                "", f"expected a table of keys but found {content!r:.60}. Write {{ key = value }}."
            )
        self.content: dict[str, Any] = content

    def __contains__(self, key: str) -> bool:
        return key in self.content

    def names(self) -> list[str]:
        return list(self.content)

    def where(self, key: str = "") -> str:
        return ", ".join(filter(None, [self.origin, self._path(key)]))

    def error(self, key: str, message: str) -> InputError:
        return InputError(f"{self.where(key)}: {message}")

    def allow(self, keys: Iterable[str]) -> "Section":
        allowed = list(keys)
        for key in self.content:
            if key not in allowed:
                raise self.error("", f"unknown key {key!r}. {suggest(str(key), allowed)}")
        return self

    def require(self, key: str, example: str) -> Any:
        if key not in self.content:
            raise self.error("", f"the key {key!r} is missing. Add it, as in {key} = {example}.")
        return self.content[key]

    def table(self, key: str) -> "Section":
        return Section(self.content.get(key, {}), self.origin, self.folder, self._path(key))

    def tables(self, key: str) -> list["Section"]:
        """A list of tables, numbered from 1 in messages. One table stands for a list of one."""
        entries = self.content.get(key, [])
        entries = entries if isinstance(entries, list) else [entries]
        return [
            Section(entry, self.origin, self.folder, f"{self._path(key)}[{i}]")
            for i, entry in enumerate(entries, 1)
        ]

    def text(self, key: str) -> str:
        value = self.content.get(key, "")
        if not isinstance(value, str):
            raise self.error(key, f"expected text but found {value!r:.60}. Put it in quotes.")
        return value

    def choice(self, key: str, choices: Iterable[str], what: str) -> int:
        """The position of the key's value among the choices."""
        names = list(choices)
        self.require(key, f'"{names[0] if names else "name"}"')
        if (name := self.text(key)) not in names:
            raise self.error(key, f"unknown {what} {name!r}. {suggest(name, names)}")
        return names.index(name)

    def number(self, key: str) -> float:
        return self._number(
            key, self.require(key, "1.0"), "Write a plain number without quotes; formulas go under [define]."
        )

    def numbers(self, key: str) -> list[float]:
        values = self.require(key, "[1, 2]")
        remedy = "Write a list of plain numbers."
        return [
            self._number(key, value, remedy) for value in (values if isinstance(values, list) else [values])
        ]

    def formula(self, key: str) -> Formula:
        return self._formula(key, self.require(key, '"a formula or a number"'))

    def formulas(self, key: str) -> list[Formula]:
        """A list of formulas. One formula stands for a list of one."""
        value = self.require(key, "[1, 2]")
        return [self._formula(key, item) for item in (value if isinstance(value, list) else [value])]

    def labelled(self, key: str, inner: str) -> tuple["Section", str, Label]:
        """Where a value stands that may be wrapped as `{ inner = ..., units = ..., about = ... }`."""
        if not isinstance(self.content[key], dict):
            return self, key, Label()
        wrapper = self.table(key).allow([inner, *Label._fields])
        return wrapper, inner, wrapper.label()

    def label(self) -> Label:
        return Label(self.text("units"), self.text("about"))

    def _formula(self, key: str, value: object) -> Formula:
        if not isinstance(value, str):
            value = repr(self._number(key, value, "Write a number, or a formula in quotes."))
        return Formula(value, self.where(key))

    def _number(self, key: str, value: object, remedy: str) -> float:
        if not isinstance(value, int | float) or not abs(value) < 1e308:
            raise self.error(key, f"{value!r:.60} is not a finite number. {remedy}")
        return float(value)

    def _path(self, key: str) -> str:
        return ".".join(filter(None, [self.key, key]))
