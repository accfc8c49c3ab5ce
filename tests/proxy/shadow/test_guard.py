"""The shadow guard's queue, with a farm that answers when the test says so."""

import asyncio
from datetime import UTC, datetime

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.config.settings.model import Settings, Upstream
from blockaid.proxy.gate.checker import Checker
from blockaid.proxy.gate.server_state import ServerState
from blockaid.proxy.log.lines import DecisionLog
from blockaid.proxy.shadow import guard as shadow
from blockaid.proxy.shadow.queue import ShadowQueue
from blockaid.proxy.wire.guard import Action, Ask, Command, Forward
from blockaid.query.logic.formula import NOW
from blockaid.solverfarm.messages import Outcome, Ruling
from tests.proxy.shadow.traffic import logged
from tests.support.calendar import FOLDER, POLICY

EVENT = "SELECT Title FROM Events WHERE EId = 5"


class Rig:
    def __init__(self, log, max_bytes=1 << 20):
        self.policy = load_policy(POLICY, read_ddl(FOLDER / "schema.sql"))
        self.questions, self.answer = [], asyncio.get_running_loop().create_future()
        self.log = DecisionLog(log)
        self.queue = ShadowQueue(max_bytes, 2, self.log)
        settings = Settings(POLICY, Upstream(), log=log)
        self.guard = shadow.ShadowGuard(Checker(self.policy, self, settings.cache), settings, self.queue, log=self.log)

    def ask(self, message, on_template=None, is_suspect=False):
        self.questions.append(message)
        return self.answer

    async def send(self, *statements):
        for sql in statements:
            if isinstance(verdict := self.guard.decide(Command(Action.QUERY, sql.encode())), Ask):
                verdict = verdict.then(ServerState(self.policy.schema.database).as_reply())
            assert isinstance(verdict, Forward)
            if verdict.observer:
                verdict.observer.succeeded(0, 0, 0)

    async def release(self):
        self.answer.set_result(Ruling(Outcome.REFUTED, "hidden", "chase"))
        await self.queue.idle()


def test_statements_go_ahead_of_a_stuck_check_and_are_judged_in_order_at_their_own_time(tmp_path, monkeypatch):
    sent_at = datetime(2020, 1, 2, 3, 4, 5, tzinfo=UTC).timestamp()

    async def scenario():
        rig = Rig(tmp_path / "log")
        with monkeypatch.context() as patch:
            patch.setattr(shadow, "time_ns", lambda: int(sent_at) * 10**9)
            await rig.send("SET @_MY_UID = 2", EVENT, "SELECT Name FROM Users", "not SQL at all", EVENT)
        rig.guard.close()
        while not rig.questions:
            await asyncio.sleep(0.001)
        assert rig.queue.pending == 5
        await rig.release()
        rig.log.close()
        assert rig.queue.room == 1 << 20
        return [value for question in rig.questions for param, value in question.context if param.name == NOW]

    assert set(asyncio.run(scenario())) == {sent_at * 10**6}
    lines = logged(tmp_path / "log")
    assert [line["verdict"] for line in lines] == ["block", "allow", "block", "block"]
    assert {line["time"] for line in lines} == {"2020-01-02T03:04:05.000000Z"}


def test_a_full_queue_drops_the_rest_of_the_request_and_counts_it(tmp_path, caplog):
    async def scenario():
        rig = Rig(tmp_path / "log", max_bytes=3000)
        await rig.send("SET @_MY_UID = 2")
        await rig.queue.idle()
        await rig.send(*[EVENT] * 10)
        waiting = rig.queue.pending
        await rig.release()
        await rig.send(EVENT, "SET @TRACE = NULL, @_MY_UID = 3", "SELECT Name FROM Users")
        await rig.queue.close()
        rig.log.close()
        return waiting, rig.queue.dropped

    waiting, dropped = asyncio.run(scenario())
    assert 0 < waiting < 10
    assert waiting + dropped == 11
    lines = logged(tmp_path / "log")
    assert [line["verdict"] for line in lines] == ["block"] * waiting + ["allow"]
    assert sum(line.get("dropped", 0) for line in lines) == dropped
    assert lines[-1]["request"] != lines[0]["request"]
    assert f"left {dropped} statements unchecked" in caplog.text
