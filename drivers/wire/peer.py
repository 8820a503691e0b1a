"""Numbered messages over a link: what both ends of the protocol have in common."""

from collections import deque
from time import monotonic

from spinstop.drivers.wire.frames import Frame, Oversized, Parser
from spinstop.drivers.wire.links import Link
from spinstop.drivers.wire.messages import Message, pack

HEARTBEAT_S = 1.0
"""The protocol has each side send something at least this often."""
SILENCE_S = 5.0
"""After this long without an intact frame, the protocol takes the conversation to be over."""


class Peer:
    """One end of a link: it numbers and queues the frames that go out, and parses those that come in."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.parser = Parser(transient_limit=0)
        self._outgoing: deque[memoryview] = deque()
        self._number = self._expected = 0
        self._sent_at = self._heard_at = monotonic()

    def restart(self) -> None:
        """Numbers frames from 0 again. A frame that may be half sent is still finished."""
        while len(self._outgoing) > 1:
            self._outgoing.pop()
        self._number = self._expected = 0
        self._heard_at = monotonic()

    def forget_input(self) -> None:
        """Drops any frame that has half arrived."""
        self.parser = Parser(transient_limit=0)

    def send(self, message: Message) -> int:
        """Queues a message, and gives its frame's number."""
        self._outgoing.append(memoryview(pack(message, self._number).encode()))
        self._number += 1
        self._sent_at = monotonic()
        return self._number - 1

    def pump(self, wait_s: float) -> list[Frame | Oversized]:
        """Sends what the link takes, waits up to `wait_s` for input, and gives the frames that are whole."""
        sent, received = self.link.exchange(self._outgoing[0] if self._outgoing else memoryview(b""), wait_s)
        if sent:
            rest = self._outgoing.popleft()[sent:]
            if rest:
                self._outgoing.appendleft(rest)
        return self.parser.feed(received) if received else []

    def flush(self) -> None:
        """Sends what is queued, and gives the other side time to read it before the link is closed."""
        began = monotonic()
        while monotonic() - began < (0.5 if self._outgoing else 0.1):
            self.pump(0.02)

    def accept(self, frame: Frame) -> bool:
        """Checks a frame's number against the expected one. False means that a frame was lost."""
        if frame.number != self._expected:
            return False
        self._expected += 1
        self._heard_at = monotonic()
        return True

    @property
    def sending(self) -> bool:
        return bool(self._outgoing)

    @property
    def heartbeat_due(self) -> bool:
        return not self._outgoing and monotonic() - self._sent_at >= HEARTBEAT_S

    @property
    def transfer_s(self) -> float:
        """The time that the frame which has begun to arrive may need on this link."""
        return self.parser.awaited / self.link.bytes_per_s

    @property
    def silent(self) -> bool:
        return monotonic() - self._heard_at > SILENCE_S + self.transfer_s
