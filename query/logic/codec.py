"""msgpack for our immutable records, between the proxy and the farm. Only registered classes can come out."""

from __future__ import annotations

from decimal import Decimal
from enum import StrEnum
from functools import cache
from typing import Any, TypeVar

import msgpack

from blockaid.query.logic import formula, policy
from blockaid.query.logic.values import UNKNOWN

_Record = TypeVar("_Record", bound=type)
_FIELDS: dict[type, tuple[str, ...]] = {}
_CLASSES: dict[str, type] = {}
_ENUMS: dict[str, type[StrEnum]] = {}
_DECIMAL, _UNKNOWN, _MEMBER = 1, 2, 3


def record(cls: _Record) -> _Record:
    """Let a record or a StrEnum be packed. Fields hold scalars, tuples and other records, never dictionaries."""
    if issubclass(cls, StrEnum):
        _ENUMS[cls.__name__] = cls
    else:
        _FIELDS[cls] = cls.__match_args__  # type: ignore[attr-defined]
        _CLASSES[cls.__name__] = cls
    return cls


for _class in (
    *(formula.Attr, formula.Const, formula.Var, formula.Param, formula.Row, formula.Atom, formula.And, formula.Or),
    *(formula.Op, formula.Predicate),
    *(formula.BasicQuery, policy.Conclusion, policy.Rule, policy.Key, policy.Reference, policy.Theory),
):
    record(_class)


def _flatten(value: Any) -> Any:
    if (names := _FIELDS.get(type(value))) is not None:
        return {type(value).__name__: [getattr(value, name) for name in names]}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, StrEnum):
        return msgpack.ExtType(_MEMBER, f"{type(value).__name__} {value}".encode())
    if isinstance(value, Decimal):
        return msgpack.ExtType(_DECIMAL, str(value).encode())
    if value is UNKNOWN:
        return msgpack.ExtType(_UNKNOWN, b"")
    raise TypeError(f"cannot pack a {type(value).__name__}")


def _build(pairs: list[tuple[str, tuple[Any, ...]]]) -> Any:
    ((name, fields),) = pairs
    return _CLASSES[name](*fields)


@cache
def _member(data: bytes) -> StrEnum:
    name, _, value = data.decode().partition(" ")
    return _ENUMS[name](value)


def _extension(code: int, data: bytes) -> Any:
    if code == _MEMBER:
        return _member(data)
    return Decimal(data.decode()) if code == _DECIMAL else UNKNOWN


def pack(value: object) -> bytes:
    data: bytes = msgpack.packb(value, default=_flatten, strict_types=True)
    return data


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, use_list=False, object_pairs_hook=_build, ext_hook=_extension)


def unpacker() -> msgpack.Unpacker:
    """For a stream of packed values."""
    return msgpack.Unpacker(use_list=False, object_pairs_hook=_build, ext_hook=_extension, max_buffer_size=1 << 30)
