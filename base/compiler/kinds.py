"""What compiled code computes with. Each kind of value is held in a few LLVM registers, its parts."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Untranslatable(TypeError):
    """A compiled function says something that the compiler does not know."""


@dataclass(frozen=True)
class Number:
    """A bool, int, float or complex, or a vector of several lanes of them."""

    base: type
    lanes: int = 1

    @property
    def parts(self) -> tuple[str, ...]:
        part = {bool: "i1", int: "i64"}.get(self.base, "double")
        return (part if self.lanes == 1 else f"<{self.lanes} x {part}>",) * (1 + (self.base is complex))


@dataclass(frozen=True)
class Block:
    """An array: its address, its shape and, if it is not C-contiguous, its strides in elements.

    With no dimensions it is one element, such as a record of a structured array.
    """

    dtype: np.dtype[Any]
    ndim: int
    strided: bool = False

    @property
    def parts(self) -> tuple[str, ...]:
        return ("ptr", *["i64"] * self.ndim * (1 + self.strided))


@dataclass(frozen=True)
class Group:
    """A tuple, or with `fields` a NamedTuple: the parts of its members, one after another."""

    members: tuple["Kind", ...]
    fields: tuple[str, ...] = ()

    @property
    def parts(self) -> tuple[str, ...]:
        return tuple(part for member in self.members for part in member.parts)


@dataclass(frozen=True)
class Stored:
    """A tuple that came from Python. It stays in memory, a word for each part, so a call passes one address."""

    group: Group
    parts = ("ptr",)


Kind = Number | Block | Group | Stored
BOOL, INT, FLOAT, COMPLEX = (Number(base) for base in (bool, int, float, complex))
NOTHING = Group(())
_WIDENING = (bool, int, float, complex)


class Value(NamedTuple):
    kind: Any
    parts: tuple[str, ...]  # registers or literals

    @property
    def only(self) -> str:
        (part,) = self.parts
        return part

    @property
    def typed(self) -> str:
        """As a list of arguments."""
        return ", ".join(f"{kind} {part}" for kind, part in zip(self.kind.parts, self.parts, strict=True))

    @property
    def whole(self) -> int | None:
        """The value of an integer that is known already."""
        return int(self.only) if self.kind == INT and not self.only.startswith("%") else None


def integer(part: int | str) -> Value:
    return Value(INT, (str(part),))


def group(members: list[Value], fields: tuple[str, ...] = ()) -> Value:
    kind = Group(tuple(member.kind for member in members), fields)
    return Value(kind, tuple(part for member in members for part in member.parts))


def common(first: Kind, *others: Kind) -> Kind:
    """The narrowest kind that can hold them all."""
    for other in others:
        if first == other:
            continue
        if isinstance(first, Number) and isinstance(other, Number):
            first = Number(max(first.base, other.base, key=_WIDENING.index), max(first.lanes, other.lanes))
        elif (
            isinstance(first, Group) and isinstance(other, Group) and len(first.members) == len(other.members)
        ):
            first = Group(tuple(map(common, first.members, other.members)), first.fields)
        else:
            raise Untranslatable(f"one name or result cannot be both {first} and {other}")
    return first


def element(dtype: np.dtype[Any]) -> Number:
    for base in _WIDENING:
        if dtype == np.dtype(base):
            return Number(base)
    raise Untranslatable(f"arrays hold bool, int64, float64, complex128 or records of them, and not {dtype}")
