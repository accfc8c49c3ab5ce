"""Text files, read as people save them."""

from __future__ import annotations

from pathlib import Path

import webencodings

from blockaid.query.errors import SetupError


def read_text(path: Path) -> str:
    """UTF-8, or UTF-16 with a byte order mark. The mark is dropped, and every line ending becomes a line feed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"{path}: cannot be read: {os_cause(error)}") from None
    try:
        text = _unify_newlines(webencodings.decode(data, "utf-8", errors="strict")[0])
    except UnicodeDecodeError as error:
        line = _unify_newlines(error.object[: error.start].decode(error.encoding)).count("\n") + 1
        raise SetupError(f"{path}:{line}: not valid {error.encoding.upper()}; save the file as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SetupError(f"{path}:{line}: holds a NUL character, so it is not UTF-8 text; save it as UTF-8")
    return text


def os_cause(error: OSError) -> str:
    """The system's reason, without its number or the file's name."""
    cause = error.strerror or str(error) or type(error).__name__
    return cause[0].lower() + cause[1:]


def _unify_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
