"""Compares the two ways of reading a reply."""

from blockaid.proxy.wire.packets import ProtocolError
from blockaid.proxy.wire.replies import Reply


def readers_agree(data, form, deprecate_eof, binary, cursor=False):
    """Whether `take_whole` takes these bytes. If so, `feed` must pass them all, and make the same of them."""
    heard = [], []
    fast, plain = (
        Reply(form, deprecate_eof, lambda *rows, into=into: into.append(rows), [] if binary else None, cursor)
        for into in heard
    )
    if not fast.take_whole(data):
        assert not fast.done and not heard[0]
        return False
    try:
        assert plain.feed(data) == data
    except ProtocolError as problem:
        raise AssertionError(f"only the plain reader finds that {problem}") from None
    assert (plain.done, plain.error, plain.surplus) == (True, None, b"")
    assert (fast.status, fast.insert_id, fast.warnings) == (plain.status, plain.insert_id, plain.warnings)
    assert heard[0] == heard[1]
    return True
