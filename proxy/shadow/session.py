"""A session that judges statements which the server has been sent anyway."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Sequence

from blockaid.proxy.gate.session import Session
from blockaid.proxy.wire.guard import Forward, Verdict
from blockaid.query.errors import Unsupported
from blockaid.query.text.controls import SetContext
from blockaid.query.text.lexer import Literal, readable

_logger = logging.getLogger(__name__)
# One statement that changes no row. It is matched against a shape, which has no comments or strings.
_is_only_a_read = re.compile(
    rb"[\s(]*(?:SELECT|SHOW|DESC|DESCRIBE|EXPLAIN(?!\s+ANALYZE)|CHECK|SET\s+(?:BLOCKAID\s+)?@\w)[^;]*+[;\s]*",
    re.IGNORECASE,
).fullmatch
_FORWARD = Forward()


class ShadowSession(Session):
    """Never refuses: each verdict is the one that keeps the trace in step with what the server did."""

    enforcing = False

    def follow_state(self, fields: list[bytes | None]) -> None:
        self._forget_state()
        self.learn_state(fields)

    def forget_trace(self) -> None:
        self._transaction.note_write()
        self.request.trace.rewind(0)

    def _set_context(self, statement: SetContext, literals: Sequence[Literal]) -> Verdict:
        """An undeclared parameter is kept, for drafting a policy, but enforcement would refuse it."""
        verdict = super()._set_context(statement, literals)
        for assignment in statement.assignments:
            if assignment.name in self.request.given and assignment.name not in self.checker.policy.parameters:
                raise Unsupported(f"setting @{assignment.name}, which const-decls.txt does not declare")
        return verdict

    def _block(
        self,
        decided_by: str,
        reason: str,
        text: bytes,
        seconds: float = 0.0,
        anyway: Callable[[], Verdict] | None = None,
    ) -> Verdict:
        self.counters["blocked"] += 1
        decision = self._report("block", decided_by, reason, (), text, seconds)
        if self._settings.log is None:
            _logger.warning("would refuse (decision %s): %s: %s", decision.id, reason, readable(text)[:2000])
        if anyway is not None:
            return anyway()
        if not _is_only_a_read(text):
            self.forget_trace()
        return _FORWARD
