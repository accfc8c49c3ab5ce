"""The rows of a result that is held back until its keys have been checked."""

from __future__ import annotations

from collections.abc import Sequence

from blockaid.proxy.gate.replies import Outcomes, Transaction, row_format
from blockaid.proxy.wire.guard import Observer
from blockaid.proxy.wire.packets import MAX_PAYLOAD
from blockaid.query.plan.records import Release
from blockaid.query.text.lexer import Literal


class HeldRows(Outcomes):
    """Keys are gathered past `max_bytes` too: were a long row refused unchecked, that would tell a hidden row's
    size.
    """

    def __init__(self, transaction: Transaction, releases: Sequence[Release], max_bytes: int, max_keys: int) -> None:
        super().__init__(transaction)
        self.max_bytes = min(max_bytes, MAX_PAYLOAD)  # the relay does not show us longer rows
        self.is_whole = True
        self._releases, self._max_keys = releases, max_keys
        self._keys: list[dict[tuple[bytes | None, ...], None]] = [{} for _ in releases]
        self._packets: list[bytes] = []
        self._column_types: Sequence[tuple[int, int]] | None = None
        self._size = 0

    @property
    def has_too_many_keys(self) -> bool:
        return any(len(keys) > self._max_keys for keys in self._keys)

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        self._column_types, self._size = column_types, self._size + len(packets)
        if self._size <= self.max_bytes:
            self._packets.append(packets)
        form = row_format(column_types)
        payloads = [] if self.has_too_many_keys else form.split(packets)
        for release, keys in zip(self._releases, self._keys, strict=True):
            keys.update(dict.fromkeys(zip(*[form.column(payloads, at) for at in release.positions], strict=True)))

    def literals(self, number: int) -> list[Literal]:
        """For one release: a list for each column of the key, or none. A NULL key is an outer join's padding."""
        keys = [key for key in self._keys[number] if None not in key]
        return [[field or b"" for field in column] for column in zip(*keys, strict=True)]

    def show_to(self, observer: Observer) -> None:
        for packets in self._packets:
            observer.rows(packets, self._column_types)
