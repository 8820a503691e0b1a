"""The ZeroMQ PUB feed of scans, verdicts and states, for other programs."""

import json
from collections import Counter
from collections.abc import Sequence
from typing import Any

import zmq

from spinstop.processing import Verdict
from spinstop.processing.types import ComplexArray
from spinstop.service.daemon.config import Config
from spinstop.service.daemon.sockets import Sockets
from spinstop.service.models import Run

MAX_SAMPLE_BYTES = 1 << 20

_BACKLOG = 128
_TOPICS = (b"scan", b"verdict", b"state")
# The socket is asked at every commit, and plain numbers are much quicker than its attributes and flags.
_EVENTS, _READABLE = int(zmq.EVENTS), int(zmq.POLLIN)


class Feed:
    """A message is a topic, a JSON header and bytes. A slow subscriber sees gaps in a topic's `sequence`."""

    def __init__(self, config: Config, sockets: Sockets) -> None:
        self._socket = sockets.publisher(config.token.get_secret_value() if config.token else None, _BACKLOG)
        self._sequence: Counter[bytes] = Counter()
        self._prefixes: set[bytes] = set()
        self.address = sockets.bind(self._socket, config.feed, "the feed")

    def scans(self, before: Run, transients: Sequence[ComplexArray]) -> None:
        if self._wanted(b"scan"):
            for number, transient in enumerate(transients, before.transients + 1):
                header = {"number": number, "dtype": transient.dtype.str, "shape": transient.shape}
                samples = transient.tobytes() if transient.nbytes <= MAX_SAMPLE_BYTES else b""
                self._send(b"scan", before, header, samples)

    def verdict(self, run: Run, verdict: Verdict) -> None:
        if self._wanted(b"verdict"):
            self._send(b"verdict", run, {"verdict": verdict.model_dump(mode="json")})

    def state(self, run: Run) -> None:
        if self._wanted(b"state"):
            self._send(b"state", run, {"run": run.model_dump(mode="json")})

    def _wanted(self, topic: bytes) -> bool:
        """The socket tells of a prefix's first subscriber, after a byte 1, and of its last, after a 0."""
        while int(self._socket.get(_EVENTS)) & _READABLE:
            news = self._socket.recv()
            if news.startswith(b"\x00"):
                self._prefixes.discard(news[1:])
            elif news.startswith(b"\x01") and any(known.startswith(news[1:]) for known in _TOPICS):
                self._prefixes.add(news[1:])
        return any(map(topic.startswith, self._prefixes))

    def _send(self, topic: bytes, run: Run, fields: dict[str, Any], data: bytes = b"") -> None:
        self._sequence[topic] += 1
        header = {"sequence": self._sequence[topic], "run_id": run.id, "instrument": run.instrument, **fields}
        self._socket.send_multipart([topic, json.dumps(header).encode(), data])
