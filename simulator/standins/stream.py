"""Stands in for a console that speaks the wire protocol, on a loopback port or a pseudo-terminal.

It follows docs/protocol.md and shares no code with the drivers, so each checks the other.
"""

import json
import os
import select
import socket
import struct
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import suppress
from time import monotonic
from typing import Any
from zlib import crc32

from spinstop.simulator.presets import preset
from spinstop.simulator.standins import program

_HELLO, _CONFIGURE, _START, _TRANSIENT, _STOP, _STATUS, _HEARTBEAT, _ERROR = range(1, 9)
_MAGIC = b"\xa5SPN"
_HEADER = struct.Struct("<4sIQIII")
_LONGEST = 1 << 18
_AHEAD = 64
_ABANDON_S = 300


class _Console:
    """Scans at a steady pace, whatever becomes of the link."""

    def __init__(self, flags: Namespace) -> None:
        self._flags, self._sample = flags, preset(flags.sample)
        self.acquisition = self._sample.acquisition.model_copy(update={"repetition_s": flags.pace_s or None})
        self.state, self.attempt = "idle", None
        self.count = self.stored = self._first = 0
        self.heard_at = self._due_at = monotonic()

    @property
    def active(self) -> bool:
        return self.state in ("running", "stopping")

    def start(self, order: dict[str, Any]) -> None:
        self.source = program.new_source(self._sample, self._flags.seed)
        self.state, self.attempt = "running", order["attempt"]
        self.count = self.stored = self._first = order.get("next", 0)
        self.heard_at, self._due_at = monotonic(), monotonic() + self._flags.pace_s

    def stop(self) -> None:
        self.state = "stopping" if self.active else self.state

    def tick(self) -> None:
        if not self.active or monotonic() < self._due_at:
            return
        self.count, self._due_at = self.count + 1, monotonic() + self._flags.pace_s
        if monotonic() - self.heard_at > _ABANDON_S:
            self.stop()
        scans = self.count - self._first
        if self.state == "stopping" and scans % self.acquisition.phase_cycle == 0:
            self.state = "ended"
            program.report(scans=scans)

    def status(self) -> dict[str, Any]:
        acquisition = self.acquisition.model_dump() if self.attempt else None
        return {"state": self.state, "attempt": self.attempt, "count": self.count, "acquisition": acquisition}


class _Conversation:
    def __init__(self, console: _Console) -> None:
        self.outgoing = bytearray()
        self._console, self._incoming = console, bytearray()
        self._number, self._sent_at = 0, 0.0
        self._expected: int | None = None
        self._next: int | None = None
        self._told = ""

    def hear(self, data: bytes) -> None:
        self._incoming += data
        for kind, number, message in self._frames():
            if (kind, number) == (_HELLO, 0):
                self.outgoing.clear()
                self._number, self._expected, self._next = 0, 1, None
                self._say(_HELLO, version=1, echo=message["nonce"], name="stream stand-in")
                self._tell()
            elif number == self._expected:
                self._expected = number + 1
                self._obey(kind, number, message)
            elif self._expected is not None:
                self._say(_ERROR, code="gap")
                self._expected = None

    def speak(self) -> None:
        console = self._console
        if self._expected is None or self.outgoing:
            return
        if console.state != self._told:
            self._tell()
        if self._next is not None and self._next < min(console.count, console.stored + _AHEAD):
            values = console.source(self._next).astype("<c8")
            self._send(_TRANSIENT, struct.pack("<QQ", self._next, 8) + values.tobytes())
            self._next += 1
        if monotonic() - self._sent_at > 1:
            self._say(_HEARTBEAT)

    def _obey(self, kind: int, number: int, message: dict[str, Any]) -> None:
        console = self._console
        if kind in (_CONFIGURE, _START) and (field := self._refused(message)):
            why = "the stand-in plays one sample, and takes no settings"
            self._say(_ERROR, code="setting", field=field, message=why, reply_to=number)
        elif kind == _CONFIGURE:
            self._tell(reply_to=number, planned=console.acquisition.model_dump())
        elif kind == _START and message["attempt"] != console.attempt and console.active:
            self._say(_ERROR, code="instrument", message="it is busy with another run", reply_to=number)
        elif kind == _START:
            if message["attempt"] != console.attempt:
                console.start(message)
            self._next = message.get("next", 0)
            self._tell(reply_to=number)
        elif kind == _STOP:
            console.stop()
            self._tell(reply_to=number)
        elif kind == _HEARTBEAT and message.get("attempt") == console.attempt:
            console.stored, console.heard_at = message.get("stored", 0), monotonic()

    def _refused(self, request: dict[str, Any]) -> str | None:
        if request.get("kind") not in (None, self._console.acquisition.kind):
            return "kind"
        return next((name for name in ("parameters", "repetition_s") if request.get(name)), None)

    def _frames(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        buffer = self._incoming
        while len(buffer) >= _HEADER.size:
            magic, kind, number, length, payload_crc, header_crc = _HEADER.unpack_from(buffer)
            sound = magic == _MAGIC and header_crc == crc32(buffer[:24]) and length <= _LONGEST
            payload = buffer[_HEADER.size : _HEADER.size + length] if sound else b""
            if sound and len(payload) < length:
                return
            intact = sound and crc32(payload) == payload_crc
            del buffer[: _HEADER.size + length if intact else 1]
            if intact:
                yield kind, number, json.loads(payload or "{}")

    def _tell(self, **more: Any) -> None:
        self._told = self._console.state
        self._say(_STATUS, **self._console.status(), **more)

    def _say(self, kind: int, **fields: Any) -> None:
        self._send(kind, json.dumps(fields).encode())

    def _send(self, kind: int, payload: bytes) -> None:
        start = struct.pack("<4sIQII", _MAGIC, kind, self._number, len(payload), crc32(payload))
        self.outgoing += start + struct.pack("<I", crc32(start)) + payload
        self._number, self._sent_at = self._number + 1, monotonic()


def _converse(
    console: _Console, descriptor: int, read: Callable[[int], bytes], write: Callable[[bytearray], int]
) -> None:
    conversation = _Conversation(console)
    while True:
        console.tick()
        conversation.speak()
        sending = [descriptor] if conversation.outgoing else []
        readable, writable, _ = select.select([descriptor], sending, [], 0.005 if console.active else 0.05)
        if writable:
            with suppress(BlockingIOError):
                del conversation.outgoing[: write(conversation.outgoing)]
        if readable:
            if not (data := read(1 << 16)):
                return
            conversation.hear(data)


def _serve_tcp(console: _Console, port: int) -> None:
    with socket.create_server(("127.0.0.1", port)) as server:
        server.settimeout(0.02)
        program.report(address=f"tcp://127.0.0.1:{server.getsockname()[1]}")
        while True:
            console.tick()
            with suppress(TimeoutError, ConnectionError), server.accept()[0] as link:
                link.setblocking(False)
                link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                _converse(console, link.fileno(), link.recv, link.send)


def _serve_terminal(console: _Console) -> None:
    if sys.platform == "win32":
        sys.exit("Windows has no pseudo-terminal")
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    program.report(address=f"serial:{os.ttyname(theirs)}")
    _converse(console, ours, lambda size: os.read(ours, size), lambda data: os.write(ours, data))


def main() -> None:
    parser = program.parser(__doc__)
    parser.add_argument("--port", type=int, default=0, help="by default a free one")
    parser.add_argument("--serial", action="store_true", help="use a pseudo-terminal")
    flags = program.parse(parser)
    if flags.serial:
        _serve_terminal(_Console(flags))
    else:
        _serve_tcp(_Console(flags), flags.port)


if __name__ == "__main__":
    with suppress(KeyboardInterrupt):
        main()
