"""Packet framing. A message is one or more packets, each a 3-byte length, a sequence number and that many bytes."""

from __future__ import annotations

from struct import Struct
from typing import Final

MAX_PAYLOAD: Final = 0xFFFFFF  # a packet this full is continued by the next
FULL_PACKET: Final = MAX_PAYLOAD + 4

# The first byte of a server's packet.
OK: Final = 0x00
MORE_DATA: Final = 0x01
LOCAL_FILE: Final = 0xFB
EOF: Final = 0xFE
ERROR: Final = 0xFF

read_header: Final = Struct("<I").unpack_from  # the length, with the sequence number as its top byte
_header: Final = Struct("<I").pack
_LENGTH_WIDTHS = {0xFC: 2, 0xFD: 3, 0xFE: 8}


class ProtocolError(Exception):
    """The peer sent something that we cannot follow."""


class TooLargeError(ProtocolError):
    """A message over the size limit has gone by; `sequence` numbers the packet that should answer it."""

    def __init__(self, sequence: int) -> None:
        super().__init__("a message is over the size limit")
        self.sequence = sequence


def frame(payload: bytes, sequence: int = 0) -> bytes:
    """The packets that carry one message."""
    if len(payload) < MAX_PAYLOAD:
        return _header(len(payload) | (sequence & 0xFF) << 24) + payload
    view = memoryview(payload)
    parts: list[bytes | memoryview] = []
    for number, start in enumerate(range(0, len(payload) + 1, MAX_PAYLOAD), sequence):
        part = view[start : start + MAX_PAYLOAD]
        parts += _header(len(part) | (number & 0xFF) << 24), part
    return b"".join(parts)


def unframe(message: bytes, skip: int = 0) -> bytes:
    """The payload of one whole message, less its first bytes. A large one is copied only once."""
    if len(message) < FULL_PACKET:
        return message[4 + skip :]
    view = memoryview(message)
    first, *rest = [view[start + 4 : start + FULL_PACKET] for start in range(0, len(message), FULL_PACKET)]
    return b"".join([first[skip:], *rest])


def packet_count(message: bytes) -> int:
    """For a command, this is also the sequence number that its reply starts with."""
    return len(message) // FULL_PACKET + 1


def read_length(data: bytes, at: int) -> tuple[int, int]:
    """A length-encoded integer, and the offset after it."""
    if at >= len(data):
        raise ProtocolError("a length is missing")
    first = data[at]
    if first < 0xFB:
        return first, at + 1
    if first not in _LENGTH_WIDTHS or (end := at + 1 + _LENGTH_WIDTHS[first]) > len(data):
        raise ProtocolError("a length is malformed")
    return int.from_bytes(data[at + 1 : end], "little"), end


class Inbox:
    """Gathers a byte stream into whole messages."""

    __slots__ = ("_dropped", "buffer")

    def __init__(self) -> None:
        self.buffer = bytearray()
        self._dropped: tuple[int, bool, int] | None = None  # bytes to go, whether a packet follows, its number

    @property
    def empty(self) -> bool:
        return not self.buffer and self._dropped is None

    def take(self, sequence: int, limit: int) -> bytes | None:
        """The next message, headers included, or None until it is whole. Its packets count up from `sequence`.

        A message over `limit` is dropped as it arrives, and raises only at its end, when its sender is listening.
        """
        buffer = self.buffer
        at = size = 0
        while self._dropped is None:
            if at + 4 > len(buffer):
                return None
            header = read_header(buffer, at)[0]
            if header >> 24 != sequence & 0xFF:
                raise ProtocolError("packets are out of order")
            length = header & MAX_PAYLOAD
            size += length
            at += 4 + length
            sequence += 1
            if size > limit:
                self._dropped = (at, length == MAX_PAYLOAD, sequence)
            elif at > len(buffer):
                return None
            elif length < MAX_PAYLOAD:
                message = bytes(memoryview(buffer)[:at])
                del buffer[:at]
                return message
        self._drop(*self._dropped)
        return None

    def _drop(self, left: int, continued: bool, sequence: int) -> None:
        buffer = self.buffer
        while True:
            count = min(left, len(buffer))
            del buffer[:count]
            left -= count
            if not left and not continued:
                self._dropped = None
                raise TooLargeError(sequence)
            if left or len(buffer) < 4:
                self._dropped = (left, continued, sequence)
                return
            length = read_header(buffer)[0] & MAX_PAYLOAD
            left, continued, sequence = 4 + length, length == MAX_PAYLOAD, sequence + 1
