"""Lines written from a thread, so that a slow or full disk, or a pipe that nobody reads, never stalls a query."""

from __future__ import annotations

import contextlib
import logging
import os
import stat
import threading
from collections.abc import Callable
from pathlib import Path

_logger = logging.getLogger(__name__)
MAX_BUFFERED_BYTES = 32 << 20
_GATHER_SECONDS = 0.05  # each wake-up takes the interpreter lock from the event loop, so lines go out in batches
_EXIT_SECONDS = 5.0


class LogFile:
    """A file that is only appended to, and is created anew once its name has been moved away."""

    def __init__(self, path: Path) -> None:
        """Raises `OSError`."""
        self._path = path
        self._is_mid_line = False
        self._descriptor = self._open()

    def _open(self) -> int:
        # Without O_NONBLOCK, opening a named pipe would wait for a reader.
        descriptor = os.open(self._path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o600)
        os.set_blocking(descriptor, True)
        status, self._is_mid_line = os.fstat(descriptor), False
        if stat.S_ISREG(status.st_mode):
            if status.st_mode & 0o077:
                with contextlib.suppress(PermissionError):  # another user's file, who has chosen its readers
                    os.fchmod(descriptor, 0o600)
            with contextlib.suppress(OSError), self._path.open("rb") as file:
                file.seek(-1, os.SEEK_END)
                self._is_mid_line = file.read(1) != b"\n"
        return descriptor

    def _is_rotated(self) -> bool:
        try:
            return not os.path.samestat(os.stat(self._path), os.fstat(self._descriptor))
        except FileNotFoundError:
            return True

    def write(self, data: bytes) -> int:
        if self._is_rotated():
            old, self._descriptor = self._descriptor, self._open()
            os.close(old)
        if self._is_mid_line:
            os.write(self._descriptor, b"\n")
            self._is_mid_line = False
        written = os.write(self._descriptor, data)
        if written < len(data) and not data.endswith(b"\n", 0, written):
            self._is_mid_line = True
        return written

    def close(self) -> None:
        os.close(self._descriptor)


class LineWriter:
    """Takes whole lines without waiting. Those that find no room, or cannot be written, are counted in `lost`."""

    def __init__(self, write: Callable[[bytes], int], name: str = "", max_bytes: int = MAX_BUFFERED_BYTES) -> None:
        """Losses are reported as warnings if it has a `name`."""
        self.lost = 0
        self.on_unwritten: Callable[[bytes], None] = lambda _: None  # called from the thread, with lines once taken
        self._write, self._name, self._max_bytes = write, name, max_bytes
        self._lines: list[bytes] = []
        self._size = 0
        self._is_losing = False
        self._lock = threading.Lock()
        self._has_work, self._is_closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="blockaid-log", daemon=True)
        self._thread.start()

    def add(self, line: bytes) -> bool:
        with self._lock:
            if has_room := self._size + len(line) <= self._max_bytes:
                self._size += len(line)
                self._lines.append(line)
                if len(self._lines) == 1:
                    self._has_work.set()
        if not has_room:
            self._lose(1, "it is written too slowly")
        return has_room

    def close(self) -> bool:
        """Write what is left. False if the destination is still stuck after a few seconds."""
        self._is_closing.set()
        self._has_work.set()
        self._thread.join(_EXIT_SECONDS)
        return not self._thread.is_alive()

    def _lose(self, count: int, cause: str) -> None:
        with self._lock:
            self.lost += count
            was_losing, self._is_losing = self._is_losing, True
        if self._name and not was_losing:
            _logger.warning("%s is losing lines: %s", self._name, cause)

    def _run(self) -> None:
        while True:
            self._has_work.wait()
            is_last = self._is_closing.wait(_GATHER_SECONDS)
            with self._lock:
                lines, self._lines = self._lines, []
                self._has_work.clear()
            data, lost = b"".join(lines), self.lost
            self._write_all(data)
            with self._lock:
                self._size -= len(data)
                self._is_losing &= self.lost != lost
            if is_last:
                return
            if self._is_closing.is_set():
                self._has_work.set()

    def _write_all(self, data: bytes) -> None:
        while data:
            try:
                written = self._write(data)
            except OSError as problem:
                self.on_unwritten(data)
                self._lose(data.count(b"\n"), problem.strerror or str(problem))
                return
            if written < len(data) and not data.endswith(b"\n", 0, written):
                start, written = data.rfind(b"\n", 0, written) + 1, data.index(b"\n", written) + 1
                self.on_unwritten(data[start:written])
                self._lose(1, "a line was cut short")
            data = data[written:]


class BackgroundHandler(logging.Handler):
    """Messages for a file descriptor, such as standard error's. `logging` closes it at exit, which flushes it."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._writer = LineWriter(lambda data: os.write(descriptor, data), max_bytes=4 << 20)
        self._reported = 0

    def emit(self, record: logging.LogRecord) -> None:
        lost = self._writer.lost
        notice = f"({lost - self._reported} earlier lines were lost)\n" if lost > self._reported else ""
        if self._writer.add(f"{notice}{self.format(record)}\n".encode(errors="backslashreplace")):
            self._reported = lost

    def close(self) -> None:
        self._writer.close()
        super().close()
