"""Writing the log whatever the disk does."""

import errno
import os
import threading

import pytest

from blockaid.authoring.replay.log_reader import LogReader
from blockaid.proxy.log.lines import DecisionLog, query_tags
from blockaid.proxy.log.writer import LineWriter
from blockaid.query.errors import SetupError
from tests.proxy.shadow.traffic import eventually, logged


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
    assert [(record.id, record.fields.dropped) for record in reader] == [("kept", 2)]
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
