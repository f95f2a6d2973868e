"""Elements of arrays, fields of records and members of tuples. No index is checked against its bounds."""

import ast
from typing import Any

import numpy as np

from .arithmetic import binary, compare, convert, extreme, members, select
from .code import Code
from .kinds import BOOL, INT, Block, Group, Number, Stored, Untranslatable, Value, element, group, integer

_WORD = 8  # bytes


def view(code: Code, array: Value, indices: list[Any]) -> Value:
    """array[*indices], as a block. An index is an integer, or a slice without a step."""
    if not isinstance(array.kind, Block) or len(indices) > array.kind.ndim:
        raise Untranslatable(f"{array.kind} does not take {len(indices)} indices")
    lengths, strides = _shape(array), _strides(code, array)
    address, kept = array.parts[0], []
    for index, length, stride in zip(indices, lengths, strides, strict=False):
        if isinstance(index, slice):
            start = integer(0) if index.start is None else _within(code, index.start, integer(0), length)
            stop = length if index.stop is None else _within(code, index.stop, start, length)
            kept.append((binary(code, ast.Sub, stop, start), stride))
        else:
            start = _from_start(code, index, length)
        offset = binary(code, ast.Mult, start, stride).typed
        address = code.let(
            f"getelementptr inbounds [{array.kind.dtype.itemsize} x i8], ptr {address}, {offset}"
        )
    kept += zip(lengths[len(indices) :], strides[len(indices) :], strict=True)
    strided = bool(kept) and (array.kind.strided or any(isinstance(index, slice) for index in indices[:-1]))
    sizes = [length for length, _ in kept] + [stride for _, stride in kept if strided]
    return Value(Block(array.kind.dtype, len(kept), strided), (address, *(size.only for size in sizes)))


def _shape(array: Value) -> list[Value]:
    return [integer(part) for part in array.parts[1 : 1 + array.kind.ndim]]


def _strides(code: Code, array: Value) -> list[Value]:
    if array.kind.strided:
        return [integer(part) for part in array.parts[1 + array.kind.ndim :]]
    strides = [integer(1)]
    for length in _shape(array)[:0:-1]:
        strides.insert(0, binary(code, ast.Mult, length, strides[0]))
    return strides[: array.kind.ndim]


def _from_start(code: Code, index: Value, length: Value) -> Value:
    if index.kind not in (INT, BOOL):
        raise Untranslatable(f"an index is {index.kind}. A name has one kind throughout its function")
    place = convert(code, index, INT)
    if place.whole is not None and place.whole >= 0:
        return place
    return select(code, compare(code, ast.Lt, place, integer(0)), binary(code, ast.Add, place, length), place)


def _within(code: Code, index: Value, least: Value, length: Value) -> Value:
    return extreme(code, ast.Lt, extreme(code, ast.Gt, _from_start(code, index, length), least), length)


def field(code: Code, record: Value, name: str) -> Value:
    if not isinstance(record.kind, Block) or record.kind.ndim or name not in (record.kind.dtype.names or ()):
        raise Untranslatable(f"{record.kind} has no field {name!r}")
    dtype, offset = record.kind.dtype.fields[name][:2]  # type: ignore[index]
    return Value(Block(dtype, 0), (_further(code, record.only, offset),))


def load(code: Code, place: Value, tag: str = "") -> Value:
    """The number at a place. Rows and records stay views."""
    if place.kind.ndim or place.kind.dtype.names:
        return place
    kind, marks = element(place.kind.dtype), access(code, place.kind.dtype, tag)
    if kind == BOOL:
        return Value(BOOL, (code.let("icmp ne i8 0, " + code.let(f"load i8, ptr {place.only}, {marks}")),))
    addresses = [_further(code, place.only, _WORD * k) for k in range(len(kind.parts))]
    return Value(kind, tuple(code.let(f"load {kind.parts[0]}, ptr {at}, {marks}") for at in addresses))


def store(code: Code, place: Value, value: Value, tag: str = "") -> None:
    if place.kind.ndim:
        raise Untranslatable("one element is set at a time. Write a loop")
    kind, marks = element(place.kind.dtype), access(code, place.kind.dtype, tag)
    value = convert(code, value, kind)
    if kind == BOOL:
        code.do(f"store i8 {code.let(f'zext {value.typed} to i8')}, ptr {place.only}, {marks}")
        return
    for k, part in enumerate(value.parts):
        code.do(f"store {kind.parts[0]} {part}, ptr {_further(code, place.only, _WORD * k)}, {marks}")


def access(code: Code, dtype: np.dtype[Any], tag: str = "") -> str:
    """Arrays of floats never overlap those of integers, nor does one field of a record overlap another."""
    return f"align {dtype.alignment}, {code.module.tag(tag or element(dtype).parts[0])}"


def unpacked(code: Code, value: Value) -> list[Value]:
    """The members of a tuple."""
    if isinstance(value.kind, Group):
        return members(value)
    if not isinstance(value.kind, Stored):
        raise Untranslatable(f"{value.kind} is no tuple")
    return [member(code, value, k) for k in range(len(value.kind.group.members))]


def member(code: Code, value: Value, index: int) -> Value:
    if isinstance(value.kind, Group):
        return members(value)[index]
    kinds = value.kind.group.members
    kind, first = kinds[index], len(Group(kinds[:index]).parts)
    if isinstance(kind, Group):
        return Value(Stored(kind), (_further(code, value.only, _WORD * first),))
    parts = INT.parts if kind == BOOL else kind.parts
    addresses = [_further(code, value.only, _WORD * (first + k)) for k in range(len(parts))]
    loads = (
        f"load {part}, ptr {at}, !invariant.load !{{}}" for part, at in zip(parts, addresses, strict=True)
    )
    return convert(code, Value(INT if kind == BOOL else kind, tuple(map(code.let, loads))), kind)


def item(code: Code, value: Value, indices: list[Any]) -> Value:
    """value[*indices], of an array, a tuple or a vector."""
    if isinstance(value.kind, Block):
        return load(code, view(code, value, indices))
    if len(indices) != 1 or isinstance(indices[0], slice):
        raise Untranslatable(f"{value.kind} takes one whole index")
    (index,) = indices
    if isinstance(value.kind, Number):
        lane = _from_start(code, index, integer(value.kind.lanes))
        return Value(Number(value.kind.base), (code.let(f"extractelement {value.typed}, {lane.typed}"),))
    if index.whole is not None:
        return member(code, value, index.whole)
    found, *others = unpacked(code, value)
    index = _from_start(code, index, integer(1 + len(others)))
    for k, other in enumerate(others, 1):
        found = select(code, compare(code, ast.Eq, index, integer(k)), other, found)
    return found


def attribute(code: Code, value: Value, name: str) -> Value:
    kind = value.kind.group if isinstance(value.kind, Stored) else value.kind
    if isinstance(kind, Group) and name in kind.fields:
        return member(code, value, kind.fields.index(name))
    if isinstance(kind, Block) and kind.ndim and name == "shape":
        return group(_shape(value))
    if isinstance(kind, Number) and kind.base is complex and name in ("real", "imag"):
        return members(value)[name == "imag"]
    return load(code, field(code, value, name), f".{name}")


def length(code: Code, value: Value) -> Value:
    if isinstance(value.kind, Block) and value.kind.ndim:
        return integer(value.parts[1])
    return integer(len(unpacked(code, value)))


def _further(code: Code, address: str, offset: int) -> str:
    return code.let(f"getelementptr inbounds i8, ptr {address}, i64 {offset}") if offset else address
