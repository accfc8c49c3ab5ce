"""Writing the log whatever the disk does, and reading it however it was saved."""

import errno
import gzip
import os
import threading

import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.proxy.log.lines import DecisionLog, query_tags
from blockaid.proxy.log.writer import LineWriter
from blockaid.query.errors import SetupError
from tests.proxy.shadow.traffic import eventually, line, logged


def test_a_stuck_disk_loses_lines_and_holds_nobody_up(caplog):
    written, unstuck = [], threading.Event()

    def write(data):
        unstuck.wait()
        written.append(data)
        return len(data)

    writer = LineWriter(write, "the log", max_bytes=50)
    taken = [writer.add(b"%04d\n" % number) for number in range(100)]
    unstuck.set()
    assert writer.close()
    assert (taken.count(True), writer.lost) == (10, 90)
    assert b"".join(written) == b"".join(b"%04d\n" % number for number in range(10))
    assert caplog.text.count("the log is losing lines") == 1


def test_the_log_goes_on_after_a_full_disk_and_says_what_is_missing(tmp_path, monkeypatch):
    log, room, write = DecisionLog(tmp_path / "log"), [15], os.write

    def filling(descriptor, data):
        if not room[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        written = write(descriptor, data[: room[0]])
        room[0] -= written
        return written

    with monkeypatch.context() as patch:
        patch.setattr(os, "write", filling)
        log.write({"format": 1, "id": "cut short"})
        eventually(lambda: log.lost == 1)
        log.write({"format": 1, "id": "lost"})
        eventually(lambda: log.lost == 2)
    log.write({"format": 1, "time": "", "id": "kept", "request": "", "verdict": "allow", "shape": ""})
    log.close()
    reader = LogReader(tmp_path / "log")
    assert [(record.id, record.fields["dropped"]) for record in reader] == [("kept", 2)]
    assert reader.cut_lines == 1


def test_a_renamed_log_is_made_anew(tmp_path):
    log = DecisionLog(path := tmp_path / "log")
    log.write({"id": 1})
    eventually(path.read_text)
    path.rename(tmp_path / "log.1")
    log.write({"id": 2})
    log.close()
    assert (logged(tmp_path / "log.1"), logged(path)) == ([{"id": 1}], [{"id": 2}])
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_log_that_cannot_be_opened_stops_start_up(tmp_path):
    with pytest.raises(SetupError, match="the log cannot be written: no such file"):
        DecisionLog(tmp_path / "missing/log")


def test_marginalia_tags():
    comment = b"/*application:Shop,controller:orders,action:show,line:/app/a.rb:3*/"
    assert query_tags([comment]) == {"application": "Shop", "controller": "orders", "action": "show"}


TEXT = line(1) + line(2)


@pytest.mark.parametrize(
    ("data", "cut"),
    [
        (TEXT.rstrip().encode(), 0),
        (f"\n{TEXT}\n".replace("\n", "\r\n").encode("utf-8-sig"), 0),
        (TEXT.encode("utf-16"), 0),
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
        (line(verdict="maybe"), "allow or block"),
        (line(views="all"), "views has the wrong type"),
        ('{"format":1}\n', "id is missing"),
    ],
)
def test_anything_else_gets_its_line_and_cause(tmp_path, text, cause):
    (tmp_path / "log").write_text(line() + text + line())
    with pytest.raises(SetupError, match=f"log:2: .*{cause}"):
        list(LogReader(tmp_path / "log"))


@pytest.mark.parametrize(
    ("mode", "cause"),
    [({"ansi_quotes": 1}, "must be true or false"), ({"charset": None}, "must be a string"), ({"x": 1}, "unknown key")],
)
def test_a_malformed_mode_gets_its_line_and_cause(tmp_path, mode, cause):
    (tmp_path / "log").write_text(line(sql="SELECT 1", mode=mode))
    (record,) = LogReader(tmp_path / "log")
    with pytest.raises(SetupError, match=f"log:1: .*{cause}"):
        record.statement()
