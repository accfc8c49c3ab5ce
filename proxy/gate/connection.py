"""What the gate remembers of one connection: its mode, its request and its transaction."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Final, cast

from blockaid.cache.core.matcher import Window
from blockaid.config.settings.model import Settings
from blockaid.proxy.gate.replies import Outcomes, Recorder, Transaction
from blockaid.proxy.gate.request import Request, literal_text
from blockaid.proxy.gate.server_state import USE_DEFAULTS, ServerState, read_state
from blockaid.proxy.gate.steps import Steps
from blockaid.proxy.wire import answers
from blockaid.proxy.wire.guard import Ask, Fail, Forward, Told
from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.schema import Schema
from blockaid.query.plan.records import Plan
from blockaid.query.text.controls import Control, ControlKind, SetContext
from blockaid.query.text.layouts import layouts
from blockaid.query.text.lexer import Kind, Literal, Mode

# One statement that changes no row. It is matched against a shape, which has no comments or strings.
_is_only_a_read: Final = re.compile(
    rb"[\s(]*(?:SELECT|SHOW|DESC|DESCRIBE|EXPLAIN(?!\s+ANALYZE)|CHECK|SET\s+(?:BLOCKAID\s+)?@\w)[^;]*+[;\s]*",
    re.IGNORECASE,
).fullmatch
_ANY_SIBLING: Final = " "  # no database's name ends in a space
_NO_DATABASE: Final = answers.error(1046, b"3D000", "the connection's current database is not a protected one")


class _FoundRows:
    """Observes a SELECT SQL_CALC_FOUND_ROWS. If that fails, FOUND_ROWS() tells of some earlier statement."""

    def __init__(self) -> None:
        self.is_counted = False

    def rows(self, packets: bytes, column_types: Sequence[tuple[int, int]] | None) -> None:
        """They do not matter."""

    def succeeded(self, status: int, insert_id: int, warnings: int) -> None:
        self.is_counted = True

    def failed(self, code: int) -> None:
        self.is_counted = False


class Connection:
    def __init__(self, settings: Settings, clock: Callable[[], Window], counters: Counter[str]) -> None:
        self.request = Request(clock, settings.limits.trace_bytes)
        self.transaction = Transaction(self.request.trace)
        self.state: ServerState | None = None  # None after a statement that may have changed it
        self.knows_mode = False
        self.was_refused = False  # since its last proof, which makes its next miss wait behind others'
        self.mode = Mode()
        self.database = ""  # the current one
        self.sibling = ""  # the same, if it is protected but not the one whose schema was read
        self.layouts = layouts(self.mode)
        self._settings, self._counters = settings, counters
        self._time_zone = ""
        self._has_query_cache = False
        self.warnings_may_quote_rows = False
        self._found_rows: _FoundRows | None = None  # until anything else that counts rows is sent

    # The mode

    def learn_mode(self, policy: Policy, before_sql: bytes) -> Steps[None]:
        """Raises `Unsupported` if it is one that we cannot work in."""
        if self.state is None:
            self._found_rows = None
        state = self.state = self.state or (yield from read_state(before_sql))
        fold = policy.schema.fold
        is_own = fold(state.database) == fold(policy.schema.database)
        is_sibling = not is_own and self._settings.protects(state.database, fold)
        self.mode = state.mode(policy, self._settings.clock.tzinfo, is_own or is_sibling)
        if is_sibling:
            self.mode = self.mode._replace(database=_ANY_SIBLING)
        # TIMESTAMP values read differently in another zone.
        if self._time_zone and (self._time_zone, self.database) != (state.time_zone, state.database):
            self.drop_trace()
        self.database, self.sibling = state.database, state.database if is_sibling else ""
        self.layouts, self._time_zone, self.knows_mode = layouts(self.mode), state.time_zone, True
        self._has_query_cache = state.query_cache != "OFF"

    def mode_of(self, shape: bytes) -> Mode:
        """Siblings share their plans, but for a statement that may name its database."""
        if self.sibling and self.sibling.encode().lower() in shape.lower():
            return self.mode._replace(database=self.sibling)
        return self.mode

    def forget_state(self) -> None:
        self.state, self.knows_mode, self.transaction.is_unused = None, False, False

    def adopt(self, new: Policy, changed: frozenset[str]) -> None:
        """The trace is about the data, so it outlives a reload, but for the tables that have changed."""
        self.transaction.migrate(changed)
        self.knows_mode = False
        self.request.trace.forget_probes()
        self.request.read_context(new)

    # The request

    def set_context(self, statement: SetContext, literals: Sequence[Literal], policy: Policy, is_strict: bool) -> None:
        assignments = statement.assignments
        for position in reversed(range(len(assignments))):
            if assignments[position].name == "TRACE" and assignments[position].kind == Kind.NULL:
                # Even if the rest is refused, the last request's context must not live on.
                self.end_request()
                assignments = assignments[position + 1 :]
                break
        if assignments:
            self.request.assign(assignments, literals, self.mode, policy, is_strict)

    def end_request(self) -> None:
        self._counters["trace_limit"] += self.request.trace.meter.evictions
        self.request = Request(self.request.clock, self._settings.limits.trace_bytes)
        self.transaction.follow(self.request.trace)
        self._found_rows = None

    def drop_trace(self) -> None:
        """Forget the rows seen so far, and those on their way."""
        self.transaction.epoch += 1
        self.request.trace.rewind(0)

    # Statements that go to the server

    def probe(self, ask: Ask, needs_default_evaluation: bool) -> Steps[Told]:
        """Where this session would evaluate it otherwise, it runs under the server's defaults."""
        if not self.mode.in_database:  # the statement qualifies its tables, but the probe would read this database's
            return Told(error=_NO_DATABASE)
        self.warnings_may_quote_rows = True
        self._found_rows = None
        if self.mode.backslash_escapes and (self.mode.has_default_evaluation or not needs_default_evaluation):
            return cast(Told, (yield ask))
        assert self.state is not None
        told: Told = yield Ask(USE_DEFAULTS)
        if told.error:
            return told
        answer: Told = yield ask
        restored: Told = yield Ask(self.state.restoration())
        if restored.error:
            self.forget_state()
            yield Fail(restored.error)
        return answer

    def drop_snapshot(self) -> Steps[None]:
        """A transaction that takes a lock first must read what the lock's last holder wrote. A probe has just fixed its
        snapshot too early for that, so if the transaction has done nothing else, begin it again.
        """
        if self.transaction.is_unused:
            told: Told = yield Ask(b"ROLLBACK AND CHAIN NO RELEASE")
            if told.error:
                self.transaction.is_unused = False
                yield Fail(told.error)

    def note_statement(self, plan: Plan) -> None:
        self.transaction.is_unused = False
        self._found_rows = None
        if plan.warnings_may_quote_rows:
            self.warnings_may_quote_rows = True
        elif plan.uses_tables and not (plan.is_read and self._has_query_cache):  # a cached result clears no warnings
            self.warnings_may_quote_rows = False

    def forward(self, plan: Plan, literals: Sequence[Literal], size: int) -> Forward:
        transaction = self.transaction
        self.note_statement(plan)
        if plan.effect is not None:
            self.request.trace.forget(plan.effect, literals)
            transaction.note_write()
        if plan.facts:
            recorder = Recorder(transaction, plan.facts, literals, not plan.is_read, size)
            verdict = Forward(recorder, plan.wants_rows, None, plan.columns)
        else:
            outcomes = None if transaction.uncommitted_since is None else Outcomes(transaction)
            verdict = Forward(outcomes, False, None, plan.columns)
        if plan.counts_found_rows:
            self._found_rows = _FoundRows()
            return verdict.heard_by(self._found_rows)
        return verdict

    def control(self, control: Control, literals: Sequence[Literal], schema: Schema) -> Forward:
        """Raises `Unsupported`."""
        kind = control.kind
        for limit in control.restrictions:
            value = literal_text(limit.kind, literals[limit.slot], self.mode)
            if value.decode("latin1").lower() not in limit.allowed:
                raise Unsupported(limit.refusal)
        if kind is ControlKind.WARNINGS and self.warnings_may_quote_rows:
            raise Unsupported("SHOW WARNINGS after a statement whose warnings may quote hidden rows")
        if kind is ControlKind.FOUND_ROWS and not (self._found_rows and self._found_rows.is_counted):
            raise Unsupported("FOUND_ROWS() other than straight after this request's SELECT SQL_CALC_FOUND_ROWS")
        is_leaving = kind is ControlKind.USE and schema.fold(control.name) != schema.fold(schema.database)
        if is_leaving and not self._settings.protects(control.name, schema.fold):
            raise Unsupported(
                f"using a database other than {' or '.join([schema.database, *self._settings.databases])}"
            )
        self.transaction.is_unused = False  # until its reply tells otherwise
        if kind is ControlKind.USE or kind is ControlKind.SET_MODE:
            self.forget_state()
        elif kind is ControlKind.ROLLBACK or kind is ControlKind.ROLLBACK_TO:
            self.transaction.roll_back(control.name if kind is ControlKind.ROLLBACK_TO else "")
        return Forward(Outcomes(self.transaction, control))

    def follow_unknown(self, shape: bytes) -> Forward:
        """In shadow mode a statement that we cannot read runs anyway, and may change anything."""
        self.transaction.is_unused = False
        if not _is_only_a_read(shape):
            self.transaction.note_write()
            self.request.trace.rewind(0)
        return Forward()
