"""What the server's replies do to a request's trace: rows add facts, and rollbacks take them away."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Final

from mypy_extensions import mypyc_attr

from blockaid.proxy.wire.rows import binary_fields, split_rows, text_field
from blockaid.query.logic.policy import is_server_condition
from blockaid.query.plan.records import Fact
from blockaid.query.text.controls import Control, ControlKind
from blockaid.query.text.lexer import Literal
from blockaid.query.trace.rows import SIZE_LIMIT, Meter, NarrowRows
from blockaid.query.trace.trace import Entry, RowFormat, Trace

IN_TRANSACTION: Final = 1
_AUTOCOMMIT: Final = 2
_ENDINGS: Final = (ControlKind.BEGIN, ControlKind.COMMIT, ControlKind.ROLLBACK)
# Errors that undo their own statement only. Any other, a deadlock for one, may have ended the transaction.
_STATEMENT_ERRORS = frozenset({1048, 1054, 1062, 1064, 1146, 1264, 1364, 1366, 1406, 1451, 1452, 3819, 4025})
_MAX_SAVEPOINTS = 1000


class _TextRows:
    split = staticmethod(split_rows)

    def column(self, payloads: list[bytes], position: int) -> list[bytes | None]:
        return [text_field(payload, position) for payload in payloads]


class _BinaryRows:
    split = staticmethod(split_rows)

    def __init__(self, column_types: Sequence[tuple[int, int]]) -> None:
        self._column_types = column_types

    def column(self, payloads: list[bytes], position: int) -> list[bytes | None]:
        return [binary_fields(payload, self._column_types, position + 1, position)[0] for payload in payloads]


TEXT_ROWS: Final = _TextRows()


def row_format(column_types: Sequence[tuple[int, int]] | None) -> RowFormat:
    return TEXT_ROWS if column_types is None else _BinaryRows(column_types)


class Transaction:
    """Which of the trace's facts were learned after a write that may yet be rolled back."""

    __slots__ = ("_migrated", "epoch", "had_savepoint", "is_unused", "savepoints", "trace", "uncommitted_since")

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.uncommitted_since: int | None = None  # a position in the trace
        self.savepoints: dict[str, int] = {}
        self.epoch = 0  # changes whenever rows that the server has yet to send may have gone stale
        self.is_unused = False  # certainly open, with nothing to lose by a rollback
        self.had_savepoint = False
        self._migrated: tuple[int, int, frozenset[str]] = (0, 0, frozenset())  # between two epochs, only these did

    def follow(self, trace: Trace) -> None:
        """A new request has begun, perhaps inside the transaction."""
        self.trace, self.savepoints = trace, {}
        self.epoch += 1
        if self.uncommitted_since is not None:
            self.uncommitted_since = 0

    def migrate(self, tables: frozenset[str]) -> None:
        """Forget the rows of these tables, and those on their way."""
        since, until, earlier = self._migrated
        if until != self.epoch:
            since, earlier = self.epoch, frozenset()
        self.epoch += 1
        self._migrated = since, self.epoch, frozenset(earlier | tables)
        self.trace.forget_tables(tables)

    def still_holds(self, fact: Fact, epoch: int) -> bool:
        """For rows that were asked for in an earlier epoch."""
        since, until, tables = self._migrated
        is_about_policy = any(map(is_server_condition, fact.tables))
        return since <= epoch and until == self.epoch and tables.isdisjoint(fact.tables) and not is_about_policy

    def note_write(self) -> None:
        self.epoch += 1
        if self.uncommitted_since is None:
            self.uncommitted_since = self.trace.position

    def roll_back(self, savepoint: str = "") -> None:
        self.epoch += 1
        if self.uncommitted_since is not None:
            self.trace.rewind(max(self.uncommitted_since, self.savepoints.get(savepoint.lower(), 0)))

    def end(self) -> None:
        self.uncommitted_since = None
        self.savepoints.clear()


class Outcomes:
    """Observes a reply for what it says of the transaction."""

    __slots__ = ("_control", "_transaction")

    def __init__(self, transaction: Transaction, control: Control | None = None) -> None:
        self._transaction, self._control = transaction, control

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        """Only a `Recorder` asks for rows."""

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        transaction, kind = self._transaction, self._control.kind if self._control else None
        if kind is not None:
            transaction.had_savepoint = kind is ControlKind.SAVEPOINT or (
                transaction.had_savepoint and kind not in _ENDINGS
            )
            is_new = kind is ControlKind.BEGIN or not status & (IN_TRANSACTION | _AUTOCOMMIT)
            transaction.is_unused = is_new and not transaction.had_savepoint
        if not status & IN_TRANSACTION or kind in _ENDINGS:
            transaction.end()
        elif self._control and kind in (ControlKind.SAVEPOINT, ControlKind.RELEASE):
            transaction.savepoints.pop(name := self._control.name.lower(), None)
            # The server folds other names in ways that we do not follow. A forgotten savepoint only forgets more.
            if not name.isascii() or len(transaction.savepoints) >= _MAX_SAVEPOINTS:
                transaction.savepoints.clear()
            elif kind is ControlKind.SAVEPOINT:
                transaction.savepoints[name] = transaction.trace.position

    def failed(self, code: int) -> None:
        if code not in _STATEMENT_ERRORS:
            self._transaction.roll_back()


@mypyc_attr(free_list_len=1)
class Recorder(Outcomes):
    """Adds a successful statement's facts to the trace."""

    __slots__ = (
        "_epoch",
        "_facts",
        "_format",
        "_has_ended",
        "_is_insert",
        "_literals",
        "_narrowing",
        "_packets",
        "_size",
    )

    def __init__(
        self, transaction: Transaction, facts: list[Fact], literals: Sequence[Literal], is_insert: bool, size: int
    ) -> None:
        self._transaction, self._control = transaction, None
        self._facts, self._literals, self._is_insert = facts, literals, is_insert
        self._epoch = transaction.epoch
        self._packets: list[bytes] = []
        self._format: RowFormat = TEXT_ROWS
        self._size = size  # what the entry will keep alive, the statement's own literals included
        self._has_ended = False
        self._narrowing: _Narrowing | None = None

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        if column_types is not None and self._format is TEXT_ROWS:
            self._format = _BinaryRows(column_types)
        meter = self._transaction.trace.meter
        if self._narrowing is None and self._size + len(packets) <= meter.max_bytes // 2:
            self._packets.append(packets)
            self._size += len(packets)
        else:
            if self._narrowing is None:
                self._narrowing = _Narrowing(self._facts, self._format, meter)
                self._size -= sum([len(earlier) for earlier in self._packets])
            for wide in (*self._packets, packets):
                self._narrowing.add(wide)
            self._packets.clear()
        if self._has_ended:  # these come from a cursor
            self._record()

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        self._has_ended = True
        if not status & IN_TRANSACTION and self._transaction.uncommitted_since is not None:
            self._transaction.end()
        if self._is_insert:
            if warnings:  # some value was not stored as given
                return
            self._literals = [*self._literals, b"%d" % insert_id]
        self._record()

    def _record(self) -> None:
        transaction, form, size = self._transaction, self._format, self._size
        literals, packets = tuple(self._literals), tuple(self._packets)
        if (narrowing := self._narrowing) is not None:
            packets, form, size = tuple(narrowing.packets), narrowing.format, size + narrowing.size
        for fact in self._facts:
            is_fresh = self._epoch == transaction.epoch or transaction.still_holds(fact, self._epoch)
            if is_fresh and (packets or not fact.from_rows):
                transaction.trace.add(Entry(fact, literals, packets, form, size))
        self._packets.clear()
        self._size, self._narrowing = 0, None


class _Narrowing:
    """A large result, narrowed as it arrives. The rows that would not fit even so are not remembered."""

    def __init__(self, facts: list[Fact], wide: RowFormat, meter: Meter) -> None:
        self.format, self.size = NarrowRows(facts), 0
        self.packets: list[bytes] = []
        self._facts, self._wide, self._meter = facts, wide, meter
        self._count, self._is_full = 0, False

    def add(self, packets: bytes) -> None:
        if self._is_full:
            return
        payloads = self._wide.split(packets)
        kept = payloads[: self._meter.max_rows - self._count]
        narrow = self.format.narrowed(kept, self._wide)
        fits = self.size + len(narrow) <= self._meter.max_bytes // 2
        if fits and kept:
            self.packets.append(narrow)
            self.size, self._count = self.size + len(narrow), self._count + len(kept)
        self._is_full = not fits or len(kept) < len(payloads)
        for fact in self._facts if self._is_full else ():
            if fact.width:  # else one row says it all
                self._meter.lose(fact, SIZE_LIMIT)
