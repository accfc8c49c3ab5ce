"""Sending probes, and putting their answers into the trace. A probe never allows anything by itself."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from functools import partial
from typing import Final, TypeAlias

from blockaid.cache.core.matcher import context_key
from blockaid.config.settings.model import LimitSettings
from blockaid.proxy.gate.connection import Connection
from blockaid.proxy.gate.coverage import Coverage
from blockaid.proxy.gate.decision import Decision, SentProbe
from blockaid.proxy.gate.replies import TEXT_ROWS, Outcomes
from blockaid.proxy.gate.steps import Steps, computed
from blockaid.proxy.wire.guard import Ask, Fail, Told
from blockaid.proxy.wire.rows import split_rows, text_field
from blockaid.query.advice.probe_choice import Candidate, ProbeChoice, Source
from blockaid.query.errors import Unsupported
from blockaid.query.logic.formula import Const
from blockaid.query.logic.policy import Policy
from blockaid.query.logic.readings import field_reader, reading_of
from blockaid.query.logic.values import UNKNOWN, Value, codec_of
from blockaid.query.plan.probes import Probe, Target, plan_probe, time_text
from blockaid.query.plan.records import Check
from blockaid.query.trace.rows import Entry

_MAX_DEPTH: Final = 4  # of probes that follow from another's answer
_MAX_PROBES: Final = 64  # for one statement, not counting the parts of a long one
_KEYS_PER_PROBE: Final = 10_000
_NEW_ROWS_PER_PROBE: Final = 500
_DEADLOCK: Final = 1213
_ONLY_THIS_VIEW: Final = frozenset({1142, 1143, 1267, 1270, 1271})  # privileges and collations: another view may work
Key: TypeAlias = tuple[Value, ...]
Planned: TypeAlias = list[tuple[Probe, tuple[Source, ...]]]


class Probes:
    """The probes of one policy, each planned when it is first thought of."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self.choice = policy, ProbeChoice(policy)
        self._planned: dict[Target, Probe | None] = {}
        self._known: dict[bytes | Probe, Planned] = {}

    def for_check(self, check: Check) -> Steps[Planned]:
        if check.key not in self._known:
            if len(self._known) > 10_000:
                self._known.clear()
            self._known[check.key] = yield from self._plan(self.choice.for_check(check))
        return self._known[check.key]

    def after(self, probe: Probe) -> Steps[Planned]:
        if probe not in self._known:
            self._known[probe] = yield from self._plan(self.choice.after(probe))
        return self._known[probe]

    def _plan(self, candidates: list[Candidate]) -> Steps[Planned]:
        found: Planned = []
        for target, sources in candidates:
            if target not in self._planned:
                self._planned[target] = yield from computed(partial(self._plan_one, target), True)
            probe = self._planned[target]
            if probe is not None and not any(probe.fact.key == p.fact.key and sources == s for p, s in found):
                found.append((probe, sources))
        return found

    def _plan_one(self, target: Target) -> Probe | None:
        try:
            return plan_probe(target, self._policy)
        except Unsupported:  # such as a condition that does mention a row
            return None


class Probing:
    """For one statement."""

    def __init__(self, probes: Probes, connection: Connection, decision: Decision, limits: LimitSettings) -> None:
        self.failure = ""  # why a probe gave no answer
        self.is_undetermined = False  # in shadow mode: a probe that could not be sent might have helped
        self._probes, self._connection, self._decision, self._limits = probes, connection, decision, limits
        self._asked: dict[Probe, set[Key]] = {}
        self._answers: dict[Probe, list[bytes]] = {}
        self._has_stopped = False
        self.is_before_locks = False  # the statement is a write or a locking read

    def supply(
        self, coverage: Coverage, is_covered: Callable[[], Steps[bool]], only: Container[bytes] | None
    ) -> Steps[bool]:
        """Probe until the check `is_covered`, or there is nothing left to ask. `only` picks probes by their facts."""
        choice, first = self._probes.choice, (yield from self._probes.for_check(coverage.check))
        wanted = [(p, self._keys(coverage, sources)) for p, sources in first if only is None or p.fact.key in only]
        for _ in range(_MAX_DEPTH):
            together: dict[Probe, list[Key]] = {}
            for probe, keys in wanted:
                together[probe] = list(dict.fromkeys([*together[probe], *keys])) if probe in together else keys
            for probe, keys in together.items():
                if (yield from self._send(probe, keys)) and (yield from is_covered()):
                    return True
            wanted = []
            for probe in together:
                if probe not in self._answers:
                    continue
                if not self.failure and choice.is_settled_by(probe, coverage.check, together):
                    continue
                for later, sources in (yield from self._probes.after(probe)):
                    if only is None or later.fact.key in only:
                        wanted.append((later, self._leads(probe, sources)))
        return False

    def _keys(self, coverage: Coverage, sources: tuple[Source, ...]) -> list[Key]:
        variables = [source for source in sources if isinstance(source, int)]
        if len(variables) == len(sources):
            return coverage.remaining(variables)
        context, keys = self._connection.request.context, []
        fixed = [
            s.value if isinstance(s, Const) else context.get(context_key(s)) for s in sources if not isinstance(s, int)
        ]
        for chosen in coverage.remaining(variables):
            own, others = iter(chosen), iter(fixed)
            keys.append(tuple([next(own if isinstance(source, int) else others) for source in sources]))
        return keys

    def _leads(self, probe: Probe, sources: tuple[Source, ...]) -> list[Key]:
        (position,) = sources
        assert isinstance(position, int)
        reading = reading_of(probe.columns[position])
        assert reading is not None
        fields = dict.fromkeys([text_field(row, position) for row in self._answers[probe]])
        return [(field_reader(reading, "utf8mb4")(field),) for field in fields if field is not None]

    def _send(self, probe: Probe, keys: Sequence[Key]) -> Steps[bool]:
        """Whether the trace has learned something."""
        connection, asked = self._connection, self._asked.setdefault(probe, set())
        is_of_new_rows = bool(probe.target.new_rows_sql)  # NULL finds no stored row, but a new one may hold it
        keys = [key for key in keys if key not in asked and (is_of_new_rows or None not in key) and UNKNOWN not in key]
        asked.update(keys)
        is_known_false = connection.request.false_conditions.get(probe.fact.key) == connection.transaction.epoch
        if is_known_false or len(self._asked) > _MAX_PROBES:
            return False
        has_learned, most = False, _NEW_ROWS_PER_PROBE if is_of_new_rows else _KEYS_PER_PROBE
        for start in range(0, len(keys), most):
            if not self._has_stopped and (yield from self._send_part(probe, keys[start : start + most])):
                has_learned = True
        return has_learned

    def _send_part(self, probe: Probe, keys: Sequence[Key]) -> Steps[bool]:
        connection = self._connection
        request, epoch, now = connection.request, connection.transaction.epoch, connection.request.clock()[1]
        sql = probe.sql(keys, request.given, now, self._limits.probe_time)
        if sql is None:
            return False
        sent = SentProbe(probe, keys)
        ask = Ask(sql.encode(codec_of(connection.mode.charset), "replace"), sent)
        told: Told = yield from connection.probe(ask, probe.needs_default_evaluation)
        if told.was_not_asked:
            self.is_undetermined = True
            return False
        self._decision.probes.append(sent)
        if told.error:
            yield from self._fail(probe, told.error)
            return False
        if self.is_before_locks:
            yield from connection.drop_snapshot()
        sent.rows = split_rows(told.packets)
        if not sent.rows and not probe.target.table:
            request.false_conditions[probe.fact.key] = epoch
        if not sent.rows or epoch != connection.transaction.epoch:
            return False
        self._answers.setdefault(probe, []).extend(sent.rows)
        request.trace.add(Entry(probe.fact, (time_text(now),), (told.packets,), TEXT_ROWS, len(told.packets)))
        return True

    def _fail(self, probe: Probe, error: bytes) -> Steps[None]:
        code = int.from_bytes(error[1:3], "little")
        if code not in _ONLY_THIS_VIEW:
            self._has_stopped, self._connection.transaction.is_unused = True, False
            Outcomes(self._connection.transaction).failed(code)
        if code == _DEADLOCK:  # the transaction is gone, and the client must hear so in the server's words
            yield Fail(error)
        cause = error[9:].decode(errors="replace")
        self.failure = self.failure or f"the probe of {probe.target.view} failed with error {code}: {cause}"
