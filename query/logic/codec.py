"""msgpack for our immutable records, between the proxy and the farm. Only registered classes can come out."""

from __future__ import annotations

import dataclasses
from decimal import Decimal
from typing import Any, TypeVar

import msgpack

from blockaid.query.logic import formula, policy
from blockaid.query.logic.values import UNKNOWN

_Record = TypeVar("_Record", bound=type)
_FIELDS: dict[type, tuple[str, ...]] = {}
_CLASSES: dict[str, type] = {}
_DECIMAL, _UNKNOWN = 1, 2


def record(cls: _Record) -> _Record:
    """Let a dataclass be packed. Its fields hold scalars, tuples and other records, never dictionaries."""
    _FIELDS[cls] = getattr(cls, "_fields", None) or tuple(field.name for field in dataclasses.fields(cls))
    _CLASSES[cls.__name__] = cls
    return cls


for _class in (
    *(formula.Attr, formula.Const, formula.Var, formula.Param, formula.Row, formula.Atom, formula.And, formula.Or),
    *(formula.BasicQuery, policy.Conclusion, policy.Rule, policy.Key, policy.Reference, policy.Theory),
):
    record(_class)


def _flatten(value: Any) -> Any:
    if (names := _FIELDS.get(type(value))) is not None:
        return {type(value).__name__: [getattr(value, name) for name in names]}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, Decimal):
        return msgpack.ExtType(_DECIMAL, str(value).encode())
    if value is UNKNOWN:
        return msgpack.ExtType(_UNKNOWN, b"")
    raise TypeError(f"cannot pack a {type(value).__name__}")


def _build(pairs: list[tuple[str, tuple[Any, ...]]]) -> Any:
    ((name, fields),) = pairs
    return _CLASSES[name](*fields)


def _extension(code: int, data: bytes) -> Any:
    return Decimal(data.decode()) if code == _DECIMAL else UNKNOWN


def pack(value: object) -> bytes:
    data: bytes = msgpack.packb(value, default=_flatten, strict_types=True)
    return data


def unpack(data: bytes) -> Any:
    return msgpack.unpackb(data, use_list=False, object_pairs_hook=_build, ext_hook=_extension)


def unpacker() -> msgpack.Unpacker:
    """For a stream of packed values."""
    return msgpack.Unpacker(use_list=False, object_pairs_hook=_build, ext_hook=_extension, max_buffer_size=1 << 30)
