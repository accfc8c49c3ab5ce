"""Text files, read as people save them."""

from __future__ import annotations

import codecs
from pathlib import Path

from blockaid.query.errors import SetupError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
    (codecs.BOM_UTF8, "UTF-8"),
)


def read_text(path: Path) -> str:
    """The file's text, without a byte order mark and with every line ending turned into a line feed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"{path}: cannot be read: {os_cause(error)}") from None
    mark, encoding = next((pair for pair in _MARKS if data.startswith(pair[0])), (b"", "UTF-8"))
    data = data[len(mark) :]
    try:
        text = _unify_newlines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _unify_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        raise SetupError(f"{path}:{line}: not valid {encoding}; save the file as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SetupError(f"{path}:{line}: holds a NUL character, as binary and UTF-16 files do; save it as UTF-8")
    return text


def os_cause(error: OSError) -> str:
    """The system's reason, without its number or the file's name."""
    cause = error.strerror or str(error) or type(error).__name__
    return cause[0].lower() + cause[1:]


def _unify_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
