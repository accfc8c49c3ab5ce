"""Rows from the server, for the steps of a request file that give none."""

from __future__ import annotations

from dataclasses import replace

import pymysql

from blockaid.authoring.replay.request_files import Script, Step
from blockaid.config.schema.live import connect, explain_failure
from blockaid.config.settings.upstream import Upstream
from blockaid.proxy.gate.shapes import Shape, ShapeCache
from blockaid.proxy.gate.steps import at_once
from blockaid.query.errors import SetupError, Unsupported
from blockaid.query.text.lexer import Mode, splitter

_MAX_ROWS = 10_000


class LiveRows:
    """Only a statement that the analysis knows for a read is sent, and in a session that cannot write."""

    def __init__(self, upstream: Upstream, shapes: ShapeCache) -> None:
        self.problem = ""  # the server's first complaint
        self._shapes = shapes
        try:
            self._connection = connect(upstream)
            self._connection.query("SET SESSION TRANSACTION READ ONLY")
            self._connection.query(f"SET sql_mode = DEFAULT, sql_select_limit = {_MAX_ROWS}")
        except (pymysql.Error, OSError) as error:
            raise SetupError(explain_failure(error, upstream)) from None
        vars(self._connection).update(use_unicode=False, decoders={})  # each field stays as the server spells it

    def close(self) -> None:
        if self._connection.open:
            self._connection.close()

    def completed(self, script: Script) -> Script:
        return replace(script, steps=[self._with_rows(step) for step in script.steps])

    def _with_rows(self, step: Step) -> Step:
        if step.rows is not None or step.expect == "block" or not self._teaches_by_its_rows(step.sql):
            return step
        try:
            with self._connection.cursor() as cursor:
                cursor.execute(step.sql)
                return replace(step, rows=[list(row) for row in cursor.fetchall()])
        except pymysql.Error as error:
            self.problem = self.problem or str(error.args[-1])
            return step

    def _teaches_by_its_rows(self, sql: str) -> bool:
        try:
            text, literals = splitter(Mode()).split(sql.encode(errors="replace"))
            shape = at_once(self._shapes.get(text, Mode()))
            plan = at_once(shape.fit(literals)).plan if isinstance(shape, Shape) else None
        except Unsupported:
            return False
        return plan is not None and plan.is_read and plan.wants_rows
