"""What the fuzzer calls, and the inputs that it starts from. A target may raise nothing."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from blockaid.config.ddl.script import read_ddl
from blockaid.config.policy.folder import load_policy
from blockaid.proxy.wire import handshake, replies
from blockaid.proxy.wire.packets import Inbox, ProtocolError, frame
from blockaid.proxy.wire.redaction import redact
from blockaid.proxy.wire.statements import Statement
from blockaid.query.errors import Unsupported
from blockaid.query.logic.policy import Policy
from blockaid.query.plan.analysis import analyse, recognise
from blockaid.query.text.batches import MIN_ROWS, column_of, kind_of, split_batch
from blockaid.query.text.lexer import Mode, bind, parameter_count, readable, splitter
from blockaid.query.text.parser import Parsed
from blockaid.query.translate.inputs import Input
from blockaid.query.translate.translation import Approach, Variant
from tests.oracle.access.reads import Reads
from tests.oracle.access.worlds import world_with_grants
from tests.oracle.access.writes import Writes
from tests.oracle.pages import Filler, Pages
from tests.oracle.policies import generate_world
from tests.oracle.world import Context
from tests.proxy.wire.readers import readers_agree

_WORLD, _GRANTS = generate_world(Random(1), "mariadb")
_FORUM = world_with_grants(Random(2), has_probes=True)
_FORUM_FLAG = 32
_PARAMETERS = (("int", b"1"), ("string", b"a"), ("null", b""), ("decimal", b"1.5"), ("binary", b"\xff"))
_OTHER_STATEMENTS = (
    "SET @TRACE = NULL, @_MY_UID = -2, @_TOKEN = _binary x'61'",
    "SET NAMES utf8mb4 COLLATE utf8mb4_bin, @@SESSION.sql_mode = CONCAT(@@sql_mode, ',ANSI_QUOTES')",
    "SHOW FULL FIELDS FROM `t0` WHERE Field IN ('id')",
    "CHECK CACHE READ 'key'",
    "SELECT table_name FROM information_schema.tables WHERE table_schema = database()",
    "SELECT TRIM(BOTH 'a' FROM ci), ci->>'$.a', EXTRACT(YEAR FROM NOW()), CONVERT(ci USING latin1) FROM t0",
    "SELECT SUM(id) OVER w FROM t0 NATURAL JOIN t1 WINDOW w AS (ORDER BY id ROWS 1 PRECEDING) LOCK IN SHARE MODE",
    "DELETE t0 FROM t0 JOIN t1 USING (owner) WHERE t0.ci LIKE 'a' ESCAPE '!'",
    "INSERT INTO t0 SET id = DEFAULT RETURNING id",
)
_GREETING = b"\x0a10.11\0\1\0\0\0abcdefgh\0\xfe\xf7\x2d\2\0\xff\x81\x15" + bytes(10) + b"ijklmnopqrst\0"
_COLUMN = b"\x03def\0\0\0\x01a\0\x0c\x3f\0\x0b\0\0\0\x03\0\0\0\0\0"
_EOF = b"\xfe\0\0\2\0"


@cache
def _policy(has_grants: bool) -> Policy:
    ddl = [table.ddl for table in _FORUM.tables.values()] if has_grants else _WORLD.ddl()
    with TemporaryDirectory() as scratch:
        schema = Path(scratch, "ddl", "schema.sql")
        schema.parent.mkdir()
        schema.write_text(";\n".join(ddl), encoding="utf-8")
        (_FORUM if has_grants else _WORLD).write_policy(Path(scratch))
        return load_policy(Path(scratch), read_ddl(schema), has_grants)


def sql(data: bytes) -> None:
    """The first byte chooses the session's mode and the policy, and the second the approach."""
    flags, approach, text = int.from_bytes(data[:1]), [*Approach][int.from_bytes(data[1:2]) % len(Approach)], data[2:]
    mode = Mode(bool(flags & 1), bool(flags & 2), not flags & 4, "latin1" if flags & 8 else "utf8mb4")
    with contextlib.suppress(Unsupported):
        shape, literals = split_batch(text, mode) or splitter(mode).split(text)
        readable(shape)
        values = [_PARAMETERS[(flags + n) % len(_PARAMETERS)] for n in range(parameter_count(shape, literals))]
        shape, literals = bind(shape, literals, values)
        if not isinstance(parsed := recognise(shape, mode), Parsed):
            return
        lengths = {slot: len(literals[slot]) for slot in parsed.lists} if flags & 16 else {}
        variant = Variant(dict.fromkeys(parsed.counts, flags % 3), lengths=lengths, approach=approach)
        plan = analyse(parsed, shape, mode, _policy(bool(flags & _FORUM_FLAG)), variant)
        for sources in [check.inputs for check in plan.checks] + [fact.sources for fact in plan.facts]:
            for source in (source for source in sources if isinstance(source, Input)):
                (source.gather or source.sole_value)([*literals, b"1"])


def sql_seeds() -> Iterator[bytes]:
    rng = Random(1)
    pages, filler = Pages(rng, _GRANTS), Filler(rng, Context(keys=("'a'",)), slips=0.1)
    generated = [filler.step(shape).sql for _ in range(150) for shape in pages.page()]
    yield from (bytes([rng.randrange(32), 0]) + text.encode() for text in (*generated, *_OTHER_STATEMENTS))
    shapes = [grammar(rng, _FORUM).shape() for grammar in (Reads, Writes) for _ in range(60)]
    for text in dict.fromkeys(re.sub(r"\{.*?}", "1", text) for shape in shapes for text in shape.statements):
        yield bytes([_FORUM_FLAG + rng.randrange(32), rng.randrange(len(Approach))]) + text.encode()


def batches(data: bytes) -> None:
    """The data ends a long INSERT, whose strings the batch parser and the lexer must find in the same places."""
    mode = Mode(backslash_escapes=not int.from_bytes(data[:1]) & 1)
    text = b"INSERT INTO t (a, b) VALUES " + b", ".join([b"(1, 'a')"] * MIN_ROWS) + data[1:]
    with contextlib.suppress(Unsupported):
        rows, *others = split_batch(text, mode)[1]
        columns = [column_of(rows, position, 2, mode) for position in range(2)]
        cells = [cell for row in zip(*columns, strict=True) for cell in row]
        if all(cells):  # or else a row has another width
            strings = [literal for _, literal in map(kind_of, cells) if literal.startswith(b"'")]
            whole = splitter(mode).split(text)[1]
            split = len(whole) - len(others)
            assert whole[split:] == others
            assert [literal for literal in whole[:split] if literal.startswith(b"'")] == strings


def batch_seeds() -> Iterator[bytes]:
    endings = (
        rb", (-1.5e3, 'it''s \\')",
        rb", (NULL, 'a\', (2, ')",
        b", (x'61', _binary 'b'),(DEFAULT,NOW(6))",
        b", (TRUE, 'a' 'b') -- (1, 'c')",
        b", (1, 2, 3) /* ' */",
        b" ON DUPLICATE KEY UPDATE a = IF(b IN ('x', 'y'), 1, VALUES(a))",
    )
    return (bytes([flags]) + ending for ending in endings for flags in range(2))


def _pieces(option: int, data: bytes) -> list[bytes]:
    size = option % 31 + 1
    return [data[at : at + size] for at in range(0, len(data), size)]


def _messages(option: int, data: bytes) -> None:
    inbox, taken = Inbox(), b""
    for piece in _pieces(option, data):
        inbox.buffer += piece
        while (message := inbox.take(0, limit=option)) is not None:
            taken += message
    assert data.startswith(taken)


def _handshake(option: int, data: bytes) -> None:
    greeting = handshake.mask_greeting(data, offer_tls=bool(option & 1))
    assert len(greeting.payload) == len(data)
    assert len(handshake.mask_response(data[option:], greeting, tls=False)) == len(data[option:])


def _execute(option: int, data: bytes) -> None:
    statement = Statement(b"\1\0\0\0", b"", option % 10, None)
    statement.long_parameters.add(option >> 4)
    for payload in data.split(b"|"):
        assert len(statement.bind(payload)) == statement.parameter_count
        statement.for_server(frame(payload))


def _reply(option: int, data: bytes) -> None:
    form, deprecate_eof, binary, cursor = option & 3, bool(option & 4), bool(option & 8), bool(option & 16)
    readers_agree(data, form, deprecate_eof, binary, cursor)
    reply, passed = replies.Reply(form, deprecate_eof, lambda *_: None, [] if binary else None, cursor), b""
    for piece in _pieces(option, data):
        passed += b"" if reply.done else reply.feed(piece)
    assert data.startswith(passed)


def _error(option: int, data: bytes) -> None:
    payload, text = data[: option + 3], data[option + 3 :]
    assert redact(payload, text, [("string", text[-1:])]).startswith(payload[:3])


_PARSERS = (_messages, _handshake, _execute, _reply, _error)


def packets(data: bytes) -> None:
    """The first byte chooses a parser, and the second its options."""
    if len(data) >= 2:
        with contextlib.suppress(ProtocolError):
            _PARSERS[data[0] % len(_PARSERS)](data[1], data[2:])


def packet_seeds() -> Iterator[bytes]:
    execute = b"\x17\1\0\0\0\0\1\0\0\0\0\1\x03\0\xfd\0\x0c\0" + b"\1\0\0\0" + b"\1a" + b"\4\xd1\7\1\1"
    yield b"\0\x40" + frame(b"\x03SELECT 1") * 2
    yield b"\1\5" + _GREETING
    yield b"\2\xf3" + execute + b"|" + execute[:11] + b"\0" + execute[18:]
    yield b"\3\x08" + b"".join(frame(part, n) for n, part in enumerate((b"\1", _COLUMN, _EOF, b"\0011", _EOF), 1))
    yield b"\3\x02" + b"".join(frame(part, n) for n, part in enumerate((b"\0\1\0\0\0\1\0\0\0\0\0\0", _COLUMN, _EOF), 1))
    yield b"\4\x25\xff\x26\x04#23000Duplicate entry 'a' for key 'k'INSERT INTO t VALUES ('a')"


TARGETS = {"sql": (sql, sql_seeds), "batches": (batches, batch_seeds), "packets": (packets, packet_seeds)}
