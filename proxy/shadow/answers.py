"""What the server told the scout, kept for the checks that follow behind it."""

from __future__ import annotations

from blockaid.proxy.gate.connection import Connection
from blockaid.proxy.gate.decision import SentProbe
from blockaid.proxy.gate.probing import Key
from blockaid.proxy.gate.server_state import ServerState
from blockaid.proxy.gate.steps import Steps
from blockaid.proxy.wire.guard import Ask, Told
from blockaid.query.plan.probes import Probe

_MAX_BYTES = 1 << 20  # that are carried from one statement to the next
_KEY_OVERHEAD = 150  # bytes, roughly


def _subject(probe: Probe) -> Probe | bytes:
    """Many views may have one condition that mentions no row, and the scout asks about it once."""
    return probe if probe.target.table else probe.fact.key


class Answers:
    """They serve later statements too. The scout does not ask again for what its trace has, and the check may first
    need an answer some statements after the scout did.
    """

    def __init__(self, moment: object = None) -> None:
        self._moment = moment
        self._told: dict[tuple[Probe | bytes, Key], Told] = {}
        self._bytes = self._taken_bytes = 0

    def as_of(self, connection: Connection, state: ServerState) -> Answers:
        """These, or else none if a write, a rollback, a new request or a new context may have outdated them.

        So may another database or time zone. The connection hears of those only with its next statement, too late.
        """
        moment = connection.transaction.epoch, connection.request.given, state.database, state.time_zone
        return self if moment == self._moment and self._bytes < _MAX_BYTES else Answers(moment)

    def take_new_bytes(self) -> int:
        added, self._taken_bytes = self._bytes - self._taken_bytes, self._bytes
        return added

    def ask(self, ask: Ask) -> Steps[Told]:
        told: Told = yield Ask(ask.sql)
        if isinstance(sent := ask.about, SentProbe):
            self._told.update({(_subject(sent.probe), key): told for key in sent.keys})
            self._bytes += len(told.packets) + _KEY_OVERHEAD * len(sent.keys)
        return told

    def recall(self, ask: Ask) -> Steps[Told]:
        yield from ()
        if not isinstance(sent := ask.about, SentProbe):
            return Told()
        found = dict.fromkeys([self._told.get((_subject(sent.probe), key)) for key in sent.keys])
        every = [told for told in found if told is not None]
        if len(every) < len(found):
            return Told(was_not_asked=True)
        return Told(b"".join([told.packets for told in every]), max([told.error for told in every]))
