"""Structured logs on standard error: one line a record, as text or as JSON. No caller waits for them."""

import json
import logging
import sys
from contextlib import suppress
from datetime import UTC, datetime
from queue import Full, Queue
from threading import Event, Thread
from typing import Literal, TextIO

LogFormat = Literal["text", "json"]

_BACKLOG = 10_000
_AT_EXIT_S = 1.0
_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}


class _Formatter(logging.Formatter):
    def __init__(self, log_format: LogFormat) -> None:
        super().__init__()
        self._json = log_format == "json"

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()
        fields = {name: value for name, value in vars(record).items() if name not in _STANDARD}
        trace = {"traceback": self.formatException(record.exc_info)} if record.exc_info else {}
        if self._json:
            head = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(head | fields | trace, default=str)
        pairs = (f"{name}={json.dumps(value, default=str)}" for name, value in fields.items())
        line = "".join(c if c.isprintable() else " " for c in " ".join((time, level, message, *pairs)))
        return "\n".join((line, *trace.values()))


class _BackgroundHandler(logging.Handler):
    """Writes from a thread of its own, and drops records if that falls far behind.

    A write blocks while a pipe is not read, or while text is selected in a Windows console.
    """

    def __init__(self, stream: TextIO) -> None:
        super().__init__()
        self._stream = stream
        self._lines: Queue[str | Event] = Queue(_BACKLOG)
        self._dropped = 0
        Thread(target=self._write_all, name="spinstop-log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        try:
            if self._dropped:
                loss = f"{self._dropped:,} records were dropped while standard error was not read"
                self._lines.put_nowait(
                    self.format(logging.LogRecord(__name__, logging.WARNING, "", 0, loss, (), None))
                )
                self._dropped = 0
            self._lines.put_nowait(self.format(record))
        except Full:
            self._dropped += 1
        except (TypeError, ValueError):
            self.handleError(record)

    def flush(self) -> None:
        """Python calls this at its exit."""
        with suppress(Full):
            self._lines.put_nowait(written := Event())
            written.wait(_AT_EXIT_S)

    def _write_all(self) -> None:
        while True:
            if isinstance(line := self._lines.get(), Event):
                line.set()
            else:
                write_unbuffered(self._stream, f"{line}\n")


def write_unbuffered(stream: TextIO | None, text: str) -> None:
    """Writes past the stream's buffer, whose lock a blocked thread would otherwise hold at Python's exit."""
    if stream is None:
        return
    with suppress(OSError, ValueError):
        buffer = getattr(stream, "buffer", None)
        if buffer is None:
            stream.write(text)
            return
        raw, data = getattr(buffer, "raw", buffer), text.encode(stream.encoding, "replace")
        while data and (count := raw.write(data)):
            data = data[count:]


def configure_logs(log_format: LogFormat) -> None:
    """Sends all logs to standard error. The `extra` of a record becomes its fields."""
    handler = _BackgroundHandler(sys.stderr)
    handler.setFormatter(_Formatter(log_format))
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("spinstop").setLevel(logging.INFO)
    logging.captureWarnings(True)
