"""Plays a request through the proxy's own session and checker, with rows from a file in place of a server's."""

from __future__ import annotations

import asyncio
import logging
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from inspect import isawaitable
from itertools import product

from blockaid.authoring.replay.replies import Cells, ProbeAnswers, by_position, packets, result_columns, value_of
from blockaid.authoring.replay.request_files import Circumstances, Context, Row, Script, Step
from blockaid.authoring.sql_text import quoted
from blockaid.authoring.workspace import Workspace, statement_of
from blockaid.config.settings.model import CacheSettings, ClockSettings, Settings, SolverSettings, Upstream
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.decision import Decision, SentProbe
from blockaid.proxy.gate.replies import Recorder, Transaction
from blockaid.proxy.gate.request import clock_of
from blockaid.proxy.gate.server_state import ServerState
from blockaid.proxy.gate.session import Session
from blockaid.proxy.gate.shapes import Origin, Shape
from blockaid.proxy.gate.steps import at_once
from blockaid.proxy.wire.guard import Action, Ask, Command, Forward, Hold, Observer, Refuse, Verdict
from blockaid.query.errors import SetupError
from blockaid.query.logic.values import Value, microseconds
from blockaid.query.plan.probes import Given
from blockaid.query.plan.records import Check, Fact, Plan, ResultColumn
from blockaid.query.text.lexer import Literal, splitter
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.translation import Approach
from blockaid.solverfarm.messages import Generalisation, Outcome, Question, Ruling
from blockaid.solverfarm.pool.farm import options_of
from blockaid.solverfarm.pool.judge import Judge

_BEGINS = re.compile(r"\s*(BEGIN|START\s+TRANSACTION)\b", re.IGNORECASE).match
_ENDS = re.compile(r"\s*(COMMIT|ROLLBACK)(\s+WORK)?[\s;]*", re.IGNORECASE).fullmatch
_AUTOCOMMIT = re.compile(r"\s*SET\b.*\bautocommit\s*=\s*(\w+)", re.IGNORECASE).match
_SQL_MODE = re.compile(r"\s*SET\b.*?\bsql_mode\s*=\s*('[^']*'|CONCAT\(.*\))", re.IGNORECASE | re.DOTALL).match


@dataclass(frozen=True)
class Inquiry:
    """One basic query that went to the provers."""

    shape: Shape
    literals: Sequence[Literal]
    check: Check
    question: Question
    ruling: Ruling

    def members(self, variable: int) -> list[Value]:
        """The values of the IN list over which a variable ranges."""
        source = self.check.inputs[variable]
        literal = self.literals[source.slot]
        return list(dict.fromkeys(map(source.read, literal if isinstance(literal, list) else [literal])))


@dataclass
class Played:
    number: int  # from 1
    step: Step
    now: int = 0  # the clock, in microseconds
    verdict: str = "allow"
    reason: str = ""
    decided_by: str = "gate"
    views: Sequence[str] = ()
    context: dict[str, Given] = field(default_factory=dict)
    plan: Plan | None = None
    literals: Sequence[Literal] = ()
    inquiries: list[Inquiry] = field(default_factory=list)
    templates: list[str] = field(default_factory=list)
    probes: Sequence[SentProbe] = ()
    was_held: bool = False  # it was judged by its outline and its rows
    # For each row that it added to the trace, by position there and values: its index among the step's rows.
    sources: dict[tuple[int, tuple[object, ...]], int] = field(default_factory=dict)

    @property
    def is_as_expected(self) -> bool:
        return self.step.expect in (self.verdict, "either")


class _Solvers:
    """The provers, in this process. They note each question that decided something."""

    def __init__(self, workspace: Workspace) -> None:
        self._judge = Judge(workspace.policy.theory, options_of(SolverSettings()))
        self.rulings: list[tuple[Question, Ruling]] = []
        self.templates: list[str] = []

    def ask(
        self, message: Question, on_template: Callable[[Generalisation], None], is_suspect: bool
    ) -> asyncio.Future[Ruling]:
        answer: asyncio.Future[Ruling] = asyncio.get_running_loop().create_future()

        def hear(reply: Ruling | Generalisation) -> None:
            if isinstance(reply, Generalisation):
                on_template(reply)
                return
            if message.is_last or reply.outcome is not Outcome.UNKNOWN:
                self.rulings.append((message, reply))
            answer.set_result(reply)

        self._judge.decide(message, hear)
        return answer


class Player:
    def __init__(self, workspace: Workspace, clock: ClockSettings | None = None) -> None:
        self._settings = Settings(workspace.folder, Upstream(), clock=clock or ClockSettings())
        self._solvers, self._probes = _Solvers(workspace), ProbeAnswers()
        self.checker = Checker(workspace.policy, self._solvers, CacheSettings())
        self.checker.on_template.append(lambda template: self._solvers.templates.append(template.text))

    def play(self, script: Script, afresh: bool = False) -> list[Played]:
        """Raises `SetupError` if the script does not fit the policy or its own statements.

        `afresh` judges each step anew, not by the template of an earlier one.
        """
        logger = logging.getLogger(Session.__module__)
        level = logger.level
        logger.setLevel(logging.ERROR)  # a refusal is a result here, not an incident
        try:
            return asyncio.run(_Run(self.checker, self._solvers, self._probes, self._settings, script).play(afresh))
        finally:
            logger.setLevel(level)


class _Run:
    def __init__(
        self, checker: Checker, solvers: _Solvers, probes: ProbeAnswers, settings: Settings, script: Script
    ) -> None:
        self._checker, self._solvers, self._probes, self._script = checker, solvers, probes, script
        self._played = Played(0, Step(""))
        window = ClockSettings(behind=settings.clock.behind, ahead=settings.clock.ahead)
        clock = clock_of(window, lambda: microseconds(script.now) * 1000)
        self._session = Session(checker, settings, clock, [self._hear])
        self._session.tells_plans = True
        self._sql_mode: list[str] = []
        self._context: Context = {}  # of the last logged step
        self._in_transaction, self._autocommit = False, True

    def _hear(self, decision: Decision) -> None:
        played = self._played
        played.verdict, played.reason, played.views = decision.verdict, decision.reason, list(decision.views)
        played.decided_by, played.probes = decision.decided_by, decision.probes
        if decision.tried and decision.tried[0].shape.origin is Origin.CLIENT:
            played.plan, played.literals = decision.tried[0].plan, decision.tried[0].literals
        checks = {check.key: (one, check) for one in reversed(decision.tried) for check in one.plan.checks}
        for question, ruling in self._solvers.rulings:
            planned, check = checks[question.query]
            played.inquiries.append(Inquiry(planned.shape, planned.literals, check, question, ruling))
        played.templates += self._solvers.templates
        self._solvers.rulings, self._solvers.templates = [], []

    async def _set(self, context: Context) -> None:
        assignments = ", ".join(f"@{name} = {quoted(value)}" for name, value in context.items())
        setting = self._played = Played(0, Step(f"SET {assignments}"))
        if context and isinstance(await self._ask(setting.step.sql), Refuse):
            cause = setting.reason.removeprefix("unsupported: ")
            raise SetupError(f"{self._script.place}: the context would be refused, for {cause}")

    async def _restore(self, logged: Circumstances) -> None:
        # Unsetting a parameter drops the facts of probes, so it is done only where the application did it.
        changed = [name for name, value in self._context.items() if logged.context.get(name) != value]
        await self._set(dict.fromkeys(changed))
        await self._set(logged.context)
        self._context = logged.context
        if list(logged.sql_mode) != self._sql_mode:
            self._sql_mode = list(logged.sql_mode)
            await self._ask(f"SET sql_mode = {quoted(','.join(logged.sql_mode))}")

    async def play(self, afresh: bool) -> list[Played]:
        await self._set(self._script.context)
        every = []
        for number, step in enumerate(self._script.steps, 1):
            if step.logged:
                await self._restore(step.logged)
            played = self._played = Played(number, step, microseconds(self._script.now))
            if step.probes and not step.logged:
                with self._blamed():
                    self._check_probed_names(step)
            self._checker.refusals.clear()  # so that each one comes with the question that explains it
            if afresh:
                self._checker.forget_proofs()
            played.context = dict(self._session.connection.request.given)
            verdict = await self._ask(step.sql)
            if isinstance(verdict, Forward):
                self._follow_state(step.sql)
                if verdict.observer is not None:
                    self._reply(played, verdict.observer)
            elif step.logged and step.rows and played.plan and played.plan.is_read:  # shadow mode let it through
                transaction = Transaction(self._session.connection.request.trace)
                self._reply(played, Recorder(transaction, played.plan.facts, played.literals, False, 0))
            every.append(played)
        return every

    async def _ask(self, sql: str) -> Verdict:
        pending = self._session.decide(Command(Action.QUERY, sql.encode(errors="replace")))
        while isinstance(verdict := await pending if isawaitable(pending) else pending, Ask | Hold):
            if isinstance(verdict, Hold):
                with self._blamed():
                    self._hold(sql, verdict.forward)
                pending = verdict.then(True)
            elif isinstance(verdict.about, SentProbe):
                view, shown = verdict.about.probe.target.view, self._played.step.probes
                with self._blamed():
                    told = self._probes.answer(verdict.about, shown.get(view) or shown.get(statement_of(view), ()))
                pending = verdict.then(told)
            else:
                state = ServerState(self._checker.policy.schema.database, ",".join(self._sql_mode))
                pending = verdict.then(state.as_reply())
        return verdict

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except ValueError as problem:
            raise SetupError(f"{self._script.place}: step {self._played.number}{problem}") from None

    def _check_probed_names(self, step: Step) -> None:
        """A misspelt name would leave the probe empty, and a test of a refusal would pass for the wrong reason."""
        policy = self._checker.policy
        names = {*policy.views, *(grant.name for grant in policy.grants or ())}
        for name in step.probes.keys() - names - {*map(statement_of, names)}:
            raise ValueError(f' has "probes" for {name}, but no view or grant has that name or place')
        columns = {column.name.lower() for table in policy.schema.tables.values() for column in table.columns}
        for name in (name for rows in step.probes.values() for row in rows for name in row):
            if name.lower() not in columns:
                raise ValueError(f' has "probes" with a column {name}, which no table has')

    def _hold(self, sql: str, forward: Forward) -> None:
        """The statement runs, and the keys among its rows decide whether they are released."""
        played, mode = self._played, self._session.connection.mode
        text, literals = splitter(mode).split(sql.encode(errors="replace"))
        shape = at_once(self._checker.shapes.get(text, mode))
        assert isinstance(shape, Shape) and forward.observer is not None
        columns, logged = result_columns(shape), played.step.logged
        rows = [by_position(row, [name for name, _ in columns]) for row in played.step.rows or ()]
        for release in at_once(shape.fit(literals, Approach.OUTLINE)).plan.releases or ():
            for row, position in product(rows, release.positions):
                if position not in row:
                    raise ValueError(f" is judged by the rows that it returns, so each needs {columns[position][0]}")
        rows += (dict(enumerate(row)) for row in (logged.held if logged else ()))
        for row in rows:
            for position, (_, column) in enumerate(columns):
                value_of(column, row.get(position))
        forward.observer.rows(packets(rows, len(columns)), None)
        played.was_held = True

    def _follow_state(self, sql: str) -> None:
        """As much of what a server would keep as decides verdicts."""
        if found := _SQL_MODE(sql):
            named = re.findall(r"\w+", ",".join(re.findall(r"'([^']*)'", found[1])))
            self._sql_mode = [*(self._sql_mode if "@@" in found[1] else ()), *named]
        if found := _AUTOCOMMIT(sql):
            self._autocommit = found[1].upper() in ("1", "ON", "TRUE")
        self._in_transaction = bool(_BEGINS(sql)) or (self._in_transaction and not _ENDS(sql))

    def _reply(self, played: Played, observer: Observer) -> None:
        logged = played.step.logged
        if logged and logged.error:
            observer.failed(logged.error)
            return
        trace, facts = self._session.connection.request.trace, played.plan.facts if played.plan else []
        names = next((fact.result_names for fact in facts if fact.from_rows), ())
        rows = [self._cells(played, row, names) for row in played.step.rows or ()] if names else []
        if rows and not (played.was_held and played.verdict == "allow"):  # the session passes on those that it held
            observer.rows(packets(rows, len(names)), None)
        before = trace.position
        status = int(self._in_transaction or not self._autocommit)
        observer.succeeded(status, played.step.insert_id, logged.warnings if logged else 0)
        for fact in (fact for fact in facts if fact.key in trace.by_fact):
            own = enumerate(rows if fact.from_rows else ())
            given = {_values(fact, played.literals, cells): index for index, cells in own}
            for row in (row for row in trace.by_fact[fact.key].rows() if row.entry.position > before):
                index = given.get(row.values(), 0)
                for variable, source in enumerate(fact.sources):
                    if isinstance(source, ResultColumn) and source.position not in rows[index]:
                        row.blank(variable)
                played.sources[row.entry.position, row.values()] = index

    def _cells(self, played: Played, row: Row, names: Sequence[str]) -> Cells:
        with self._blamed():
            cells = by_position(row, names)
        for fact in played.plan.facts if played.plan else ():
            for source in fact.sources:
                if isinstance(source, ResultColumn) and (cell := cells.get(source.position)) is not None:
                    try:
                        source.read(cell)
                    except (ValueError, ArithmeticError):
                        place, value = f"{self._script.place}: step {played.number}", cell.decode(errors="replace")
                        raise SetupError(f"{place}: {names[source.position]} holds numbers, not {value!r}") from None
        return cells


def _values(fact: Fact, literals: Sequence[Literal], cells: Cells) -> tuple[Value, ...]:
    """As the trace reads the row that `packets` makes of these cells."""

    def value(source: Input | ResultColumn) -> Value:
        if isinstance(source, Input):
            return source.sole_value(literals)
        return None if (cell := cells.get(source.position)) is None else source.read(cell)

    return tuple(map(value, fact.sources))
