"""Reading a decision log, however it was saved."""

import gzip
import tracemalloc

import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.query.errors import SetupError
from blockaid.query.text.lexer import Mode
from tests.support.logs import line

TEXT = line(1) + line(2)


@pytest.mark.parametrize(
    ("data", "cut"),
    [
        (TEXT.rstrip().encode(), 0),
        (f"\n{TEXT}\n".replace("\n", "\r\n").encode("utf-8-sig"), 0),
        (TEXT.encode("utf-16"), 0),
        (TEXT.replace("\n", "\r").encode(), 0),
        (gzip.compress(TEXT.encode())[:-4], 1),
        (gzip.compress(TEXT.encode()), 0),
        ((TEXT + line(3)[:40]).encode(), 1),
        ((TEXT + "{").encode(), 1),
    ],
)
def test_logs_as_people_save_them(tmp_path, data, cut):
    (tmp_path / "log").write_bytes(data)
    reader = LogReader(tmp_path / "log")
    assert ([record.id for record in reader], reader.cut_lines) == (["a-1", "a-2"], cut)


def test_a_line_may_be_cut_anywhere(tmp_path):
    whole = line(duration_ms=1.5e-05, sql="é😀\\", rows=[[None]], tags={"job": "a}"}).rstrip()
    (tmp_path / "log").write_text("".join(f"{whole[:length]}\n" for length in range(1, len(whole) + 1)))
    reader = LogReader(tmp_path / "log")
    assert (len(list(reader)), reader.cut_lines) == (1, len(whole) - 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("INFO listening\n", "not a line of a decision log"),
        (line().replace("}", ",}"), "not a line of a decision log"),
        ("[1]\n", "no format number"),
        (line(format=2), "format 2"),
        (line(verdict="maybe"), "allow, block or undetermined"),
        (line(views="all"), "views: expected array, got str"),
        ('{"format":1}\n', "missing required field time"),
    ],
)
def test_anything_else_gets_its_line_and_cause(tmp_path, text, cause):
    (tmp_path / "log").write_text(line() + text + line())
    with pytest.raises(SetupError, match=f"log:2: .*{cause}"):
        list(LogReader(tmp_path / "log"))


@pytest.mark.parametrize(
    ("mode", "cause"),
    [({"ansi_quotes": 1}, "mode.ansi_quotes: expected bool"), ({"charset": None}, "mode.charset: expected str")],
)
def test_a_malformed_mode_gets_its_line_and_cause(tmp_path, mode, cause):
    (tmp_path / "log").write_text(line(sql="SELECT 1", mode=mode))
    (record,) = LogReader(tmp_path / "log")
    with pytest.raises(SetupError, match=f"log:1: .*{cause}"):
        record.statement()


def test_fields_that_a_later_version_adds_are_ignored(tmp_path):
    (tmp_path / "log").write_text(line(sql={"hex": "ff"}, novelty=[1], mode={"ansi_quotes": True, "novelty": 1}))
    (record,) = LogReader(tmp_path / "log")
    assert (record.sql, record.mode) == (b"\xff", Mode(ansi_quotes=True))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_long_log_is_read_whole_in_little_memory(tmp_path, encoding):
    sql = "😀é" * 20_000  # longer than a chunk
    text = line(sql="SQL").replace("SQL", sql) * 60
    (tmp_path / "log").write_text(text, encoding=encoding, newline="\r\n")
    tracemalloc.start()
    try:
        numbers = [record.line for record in LogReader(tmp_path / "log") if record.fields.sql == sql]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert numbers == list(range(1, 61))
    assert peak < (tmp_path / "log").stat().st_size / 3
