import codecs

import pytest

from blockaid.config.files import read_text
from blockaid.query.errors import SetupError

TEXT = "première\n\nligne 😀\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_encodings_and_line_endings(tmp_path, mark, encoding, newline):
    (tmp_path / "f").write_bytes(mark + TEXT.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\r\nb\r\nprès".encode("latin-1"), "f:3: not valid UTF-8"),
        ("a\nb".encode("utf-16")[:-1], "f:2: not valid UTF-16"),
        ("ab".encode("utf-16-le"), "f:1: holds a NUL"),
        ("ab".encode("utf-32"), "f:1: holds a NUL.*save it as UTF-8"),
    ],
)
def test_undecodable_files(tmp_path, data, message):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(SetupError, match=message):
        read_text(tmp_path / "f")


def test_unreadable_files(tmp_path):
    with pytest.raises(SetupError, match="missing: cannot be read: no such file"):
        read_text(tmp_path / "missing")
    with pytest.raises(SetupError, match="cannot be read: is a directory"):
        read_text(tmp_path)
