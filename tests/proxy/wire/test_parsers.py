"""The code that has no I/O, fed whole, in pieces and with junk."""

import contextlib
import itertools
import random
import struct

import pytest

from blockaid.proxy.wire import handshake
from blockaid.proxy.wire.answers import error
from blockaid.proxy.wire.packets import MAX_PAYLOAD, Inbox, ProtocolError, TooLargeError, frame, packet_count, unframe
from blockaid.proxy.wire.redaction import redact
from blockaid.proxy.wire.replies import PREPARED, RESULT, ROWS, TEXT, Reply
from blockaid.proxy.wire.statements import Statement
from tests.proxy.wire.harness import Recorder, execute
from tests.proxy.wire.readers import readers_agree

ID = b"\x01\0\0\0"
COLUMN = b"\x03def\0\0\0\x01a\0\x0c\xff\0\xff\xff\0\0\xfd\0\0\0\0\0"
ERROR = error(1690, b"22003", "a stored value")


def eof(status=2):
    return struct.pack("<BHH", 0xFE, 1, status)


def ok(status=2, first=0):
    return struct.pack("<BBBHH", first, 0, 0, status, 1)


def packets(*payloads):
    return b"".join(frame(payload, number) for number, payload in enumerate(payloads, 1))


def pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


ROW_PAYLOADS = [b"\x01a", b"\0", b"\xfb", b"\x04\xff\x01\x02#"]
FIELDS = [b"a", b"", None, b"\xff\x01\x02#"]
PREPARE_OK = b"\0" + ID + struct.pack("<HHxH", 1, 2, 0)
REPLIES = {  # form, DEPRECATE_EOF, payloads, rows heard
    "ok": (RESULT, False, [ok()], []),
    "session tracking": (RESULT, True, [ok(0x4002) + b"\0\x05\x01\x03\x02db"], []),
    "rows": (RESULT, False, [b"\x01", COLUMN, eof(), *ROW_PAYLOADS, eof()], FIELDS),
    "rows without eof": (RESULT, True, [b"\x01", COLUMN, *ROW_PAYLOADS, ok(first=0xFE) + bytes(20)], FIELDS),
    "wide": (RESULT, True, [b"\xfc\x2c\x01", *[COLUMN] * 300, ok(first=0xFE)], []),
    "several results": (
        RESULT,
        False,
        [b"\x01", COLUMN, eof(10), b"\x01a", eof(10), b"\x01", COLUMN, eof(10), b"\x01b", eof(10), ok()],
        [b"a"],
    ),
    "prepare": (PREPARED, False, [PREPARE_OK, COLUMN, COLUMN, eof(), COLUMN, eof()], []),
    "prepare without eof": (PREPARED, True, [PREPARE_OK, COLUMN, COLUMN, COLUMN], []),
    "fetch": (ROWS, False, [*ROW_PAYLOADS, eof()], FIELDS),
    "statistics": (TEXT, False, [b"Uptime: 1"], []),
}


@pytest.mark.parametrize("size", [1, 2, 3, 7, 10**6])
@pytest.mark.parametrize("name", REPLIES)
def test_a_reply_passes_unchanged_and_ends_with_its_last_byte(name, size):
    form, deprecate_eof, payloads, fields = REPLIES[name]
    heard = Recorder()
    reply, passed = Reply(form, deprecate_eof, heard.rows), b""
    for piece in pieces(packets(*payloads), size):
        assert not reply.done
        passed += reply.feed(piece)
    assert (reply.done, reply.error, passed, heard.events) == (True, None, packets(*payloads), fields)


@pytest.mark.parametrize("name", REPLIES)
def test_the_fast_reader_agrees_with_the_plain_one_or_declines(name):
    form, deprecate_eof, payloads, fields = REPLIES[name]
    data = packets(*payloads)
    for end in range(5, min(len(data), 200) + 1):
        heard, plain = Recorder(), Reply(form, deprecate_eof)
        fast = Reply(form, deprecate_eof, heard.rows)
        taken = fast.take_whole(data[:end])
        assert taken == (end == len(data) and name.startswith("rows"))
        plain.feed(data[:end] if taken else b"")
        assert (fast.done, fast.status, fast.warnings) == (plain.done, plain.status, plain.warnings)
        assert heard.events == (fields if taken else [])


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("name", ["rows", "rows without eof"])
def test_the_fast_reader_takes_no_damaged_reply_that_the_plain_one_reads_otherwise(name, binary):
    form, deprecate_eof, payloads, _ = REPLIES[name]
    whole, taken = packets(*payloads), 0
    for at, byte in itertools.product(range(len(whole)), (0, 1, 5, 8, 12, 0xFB, 0xFE, 0xFF)):
        with contextlib.suppress(ProtocolError):
            taken += readers_agree(whole[:at] + bytes([byte]) + whole[at + 1 :], form, deprecate_eof, binary)
    assert 0 < taken < 8 * len(whole)


@pytest.mark.parametrize("name", REPLIES)
def test_bytes_after_a_reply_are_set_aside(name):
    form, deprecate_eof, payloads, _ = REPLIES[name]
    reply = Reply(form, deprecate_eof)
    assert reply.feed(packets(*payloads) + b"junk") == packets(*payloads)
    assert reply.surplus == b"junk"


@pytest.mark.parametrize("size", [1, 5, 10**6])
@pytest.mark.parametrize("count", range(5))
def test_no_byte_of_an_error_passes(count, size):
    before = [b"\x01", COLUMN, eof(), b"\x01a"][:count]
    reply = Reply(RESULT, False)
    assert b"".join(map(reply.feed, pieces(packets(*before, ERROR), size))) == packets(*before)
    assert reply.error[4:] == ERROR


def test_a_read_that_reaches_into_an_error_is_never_taken_whole():
    rows = packets(b"\x01", COLUMN, eof(), b"\x01a")
    disguised = frame(ERROR + frame(eof(), 1), 5)
    assert Reply(RESULT, False).take_whole(rows + frame(eof(), 5))
    assert not any(Reply(RESULT, False).take_whole(rows + disguised[:end]) for end in range(1, len(disguised) + 1))


@pytest.mark.parametrize("size", [65_521, 2**26])
@pytest.mark.parametrize("tail", [b"", eof(), ERROR])
def test_a_continuation_is_no_terminator(tail, size):
    row = b"\xfe" * MAX_PAYLOAD + tail
    data = packets(b"\x01", COLUMN, eof(), b"\x01a", row, b"\x01b", eof())
    heard = Recorder()
    reply = Reply(RESULT, False, heard.rows)
    assert b"".join(map(reply.feed, pieces(data, size))) == data
    assert (reply.done, reply.error, heard.events) == (True, None, [b"a", b"b"])


def test_a_request_for_a_local_file_is_an_error():
    with pytest.raises(ProtocolError, match="local file"):
        Reply(RESULT, False).feed(packets(b"\xfbdata.csv"))


@pytest.mark.parametrize("length", [0, 5, MAX_PAYLOAD - 1, MAX_PAYLOAD, MAX_PAYLOAD + 1])
def test_framing_round_trips(length):
    payload = random.Random(length).randbytes(length)
    message, inbox = frame(payload), Inbox()
    assert unframe(message) == payload
    assert packet_count(message) == (2 if length >= MAX_PAYLOAD else 1)
    for piece in pieces(message, 1 if length < 100 else 2**20):
        assert inbox.take(0, length) is None
        inbox.buffer += piece
    inbox.buffer += b"\x01"
    assert inbox.take(0, length) == message
    assert inbox.buffer == b"\x01"


def test_a_message_over_the_limit_is_dropped_as_it_arrives():
    inbox = Inbox()
    *early, last = pieces(frame(bytes(MAX_PAYLOAD + 10)), 2**20)
    for piece in early:
        inbox.buffer += piece
        assert inbox.take(0, 100) is None
        assert len(inbox.buffer) < 4
    inbox.buffer += last
    with pytest.raises(TooLargeError) as raised:
        inbox.take(0, 100)
    assert raised.value.sequence == 2


@pytest.mark.parametrize(
    ("types", "value", "bound"),
    [
        (b"\x01\0", b"\xff", ("int", b"-1")),
        (b"\x01\x80", b"\xff", ("int", b"255")),
        (b"\x08\x80", b"\xff" * 8, ("int", b"18446744073709551615")),
        (b"\x04\0", struct.pack("<f", 0.1), ("float", b"0.10000000149011612")),
        (b"\x05\0", struct.pack("<d", 1e20), ("float", b"100000000000000000000")),
        (b"\xf6\0", b"\x05-1.50", ("decimal", b"-1.50")),
        (b"\xf6\0", b"\x041E+3", ("other", b"")),
        (b"\xfd\0", b"\xfc\x2c\x01" + b"x" * 300, ("string", b"x" * 300)),
        (b"\xfc\0", b"\x01\xff", ("binary", b"\xff")),
        (b"\x0a\0", b"\x04\xe8\x07\x02\x1d", ("datetime", b"2024-02-29 00:00:00.000000")),
        (b"\x0a\0", b"\x07\xe8\x07\x02\x1d\x01\0\0", ("other", b"")),
        (b"\x0c\0", b"\x0b\xe8\x07\x02\x1d\x01\x02\x03\x04\0\0\0", ("datetime", b"2024-02-29 01:02:03.000004")),
        (b"\x0b\0", b"\0", ("other", b"")),
    ],
)
def test_bound_values(types, value, bound):
    statement = Statement(ID, b"", 1, None)
    assert statement.bind(execute(ID, value, types)) == [bound]
    assert statement.bind(execute(ID, value)) == [bound]
    whole = execute(ID, value, types)
    for odd in [whole + b"\0", *(whole[:end] for end in range(len(whole)))]:
        with pytest.raises(ProtocolError):
            statement.bind(odd)


@pytest.mark.parametrize(
    "payload",
    [
        execute(ID, b"\x01"),
        execute(ID, b"\x01", b"\x01\x40"),
        execute(ID, b"\x01", b"\x01\0", flags=4),
        execute(ID, b"\x03123", b"\x09\0"),
        execute(ID, b"", b"\x06\0"),
        execute(ID, b"\xfb", b"\xfd\0"),
        execute(ID, b"\x045abc", b"\xf6\0"),
        execute(ID, b"\x04\xe8\x07\x0d\x01", b"\x0a\0"),
        execute(ID, b"\x05\xe8\x07\x01\x01\x01", b"\x0c\0"),
        execute(ID, struct.pack("<d", float("nan")), b"\x05\0"),
    ],
)
def test_odd_executes_are_rejected(payload):
    with pytest.raises(ProtocolError):
        Statement(ID, b"", 1, None).bind(payload)


def test_mutated_input_is_parsed_or_rejected_cleanly():
    generator = random.Random(1)
    greeting = b"\x0a8.0\0" + bytes(4) + b"12345678\0\xff\xff\x2d\x02\0\xff\xff\x15" + b"\xff" * 10 + b"9" * 12 + b"\0"
    assert handshake.mask_greeting(greeting, offer_tls=False).nonce == b"12345678" + b"9" * 12
    samples = [
        (execute(ID, b"\x01a\x04\xe8\x07\x01\x01", b"\xfd\0\x0a\0", count=2), Statement(ID, b"", 2, None).bind),
        (greeting, lambda data: handshake.mask_greeting(data, offer_tls=True)),
        (b"\0\x02" + bytes(40), handshake.capabilities_of),
    ]
    for sample, parse in samples:
        parsed = 0
        for _ in range(2000):
            data = bytearray(sample)
            data[generator.randrange(len(data))] = generator.randrange(256)
            with contextlib.suppress(ProtocolError):
                parse(bytes(data[: generator.choice([len(data), generator.randrange(len(data))])]))
                parsed += 1
        assert 0 < parsed < 2000


@pytest.mark.parametrize(
    ("value", "sql", "parameters", "kept"),
    [
        ("ada", b"INSERT INTO t VALUES ('ada')", [], True),
        ("ada", b"INSERT INTO t VALUES (?)", [("string", b"ada")], True),
        ("ada", b"UPDATE t SET name = nevada", [], False),
        ("1", b"UPDATE t1 SET n = n + 10", [], False),
        ("", b"UPDATE t SET a = b WHERE c = ?", [("null", b"")], False),
        ("a' for key 'hidden", b"UPDATE t SET a = b", [], False),
    ],
)
def test_a_duplicate_value_is_kept_only_if_the_client_sent_it(value, sql, parameters, kept):
    def duplicate(text):
        return error(1062, b"23000", f"Duplicate entry '{text}' for key 't.name'")

    assert redact(duplicate(value), sql, parameters) == duplicate(value if kept else "(withheld)")


@pytest.mark.parametrize("code", [1062, 1366, 1644, 60_000])
def test_unrecognised_error_texts_are_withheld(code):
    redacted = redact(error(code, b"22007", "Eintrag 'ada'"), b"", [])
    assert redacted.startswith(error(code, b"22007", "The text"))
    assert b"ada" not in redacted
