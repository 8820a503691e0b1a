"""Frames of the wire protocol (docs/reference/protocol.md). Bytes in, frames out: there is no I/O here."""

import struct
from dataclasses import dataclass
from enum import IntEnum
from zlib import crc32

MAGIC = b"\xa5SPN"
_FIELDS = struct.Struct("<4sIQII")  # magic, type, number, payload length, payload checksum
_CHECKSUM = struct.Struct("<I")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size

MAX_CONTROL_BYTES = 1 << 18
MAX_TRANSIENT_BYTES = (1 << 26) + 16


class Type(IntEnum):
    HELLO = 1
    CONFIGURE = 2
    START = 3
    TRANSIENT = 4
    STOP = 5
    STATUS = 6
    HEARTBEAT = 7
    ERROR = 8
    CARRIER = 9


@dataclass(frozen=True)
class Frame:
    type: int
    number: int
    payload: bytes

    def encode(self) -> bytes:
        fields = _FIELDS.pack(MAGIC, self.type, self.number, len(self.payload), crc32(self.payload))
        return fields + _CHECKSUM.pack(crc32(fields)) + self.payload


@dataclass(frozen=True)
class Oversized:
    """A sound header that announced too long a payload. Its payload is skipped like any garbage."""

    length: int
    limit: int


class Parser:
    """Finds every intact frame in a stream of bytes, however it is cut and whatever lies between."""

    def __init__(self, transient_limit: int = MAX_TRANSIENT_BYTES) -> None:
        self.transient_limit = transient_limit
        self.skipped = 0
        """Bytes that belonged to no intact frame."""
        self.awaited = 0
        """The payload length of the frame that has begun to arrive, or 0."""
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Frame | Oversized]:
        self._buffer += data
        self.awaited = 0
        found: list[Frame | Oversized] = []
        while self._find_header():
            _, kind, number, length, checksum = _FIELDS.unpack_from(self._buffer)
            limit = self.transient_limit if kind == Type.TRANSIENT else MAX_CONTROL_BYTES
            end = HEADER_BYTES + length
            if length > limit:
                found.append(Oversized(length, limit))
            elif len(self._buffer) < end:
                self.awaited = length
                break
            elif crc32(payload := bytes(self._buffer[HEADER_BYTES:end])) == checksum:
                found.append(Frame(kind, number, payload))
                del self._buffer[:end]
                continue
            # A frame that was cut short has swallowed its successors, so search on from within it.
            self._skip(1)
        return found

    def _find_header(self) -> bool:
        """Drops bytes until the buffer begins with a sound header, or could still come to."""
        while (start := self._buffer.find(MAGIC)) >= 0:
            self._skip(start)
            if len(self._buffer) < HEADER_BYTES:
                return False
            if _CHECKSUM.unpack_from(self._buffer, _FIELDS.size)[0] == crc32(self._buffer[: _FIELDS.size]):
                return True
            self._skip(1)
        self._skip(max(0, len(self._buffer) - len(MAGIC) + 1))
        return False

    def _skip(self, count: int) -> None:
        del self._buffer[:count]
        self.skipped += count
