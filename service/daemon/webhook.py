"""Tells the operator's webhook when a run ends or needs attention. Nothing in the daemon waits for it."""

import logging
import time
from contextlib import suppress
from datetime import UTC, datetime
from queue import Full, Queue
from threading import Thread
from typing import Any, Literal

from pydantic_core import to_json

from spinstop.service.daemon.config import Config, is_loopback
from spinstop.service.models import Run
from spinstop.service.present.outcomes import outcome
from spinstop.service.present.words import sentence_at_end

log = logging.getLogger(__name__)

WebhookEvent = Literal["run_ended", "check_failed", "queue_paused", "disk_low"]

_BACKLOG = 100
_TIMEOUT_S = 10.0
_PAUSES_S = (0, 2, 30)
"""The wait before each attempt to deliver one message."""
_AT_SHUTDOWN_S = 0.5


class Webhook:
    """Posts JSON from a thread of its own, in order. It does nothing if no `webhook` is configured."""

    def __init__(self, config: Config) -> None:
        self._url = config.webhook.get_secret_value() if config.webhook else None
        self._waiting: Queue[dict[str, Any] | None] = Queue(_BACKLOG)
        self._thread = Thread(target=self._deliver_all, name="spinstop-webhook", daemon=True)
        if self._url:
            self._thread.start()

    def post(self, event: WebhookEvent, text: str, run: Run | None = None, **fields: str) -> None:
        """Returns at once. `text` is a sentence for people, and `fields` are further keys of the message."""
        if not self._url:
            return
        if run:
            text = f"Run {run.label or run.id} on {run.instrument}: {text}"
        try:
            self._waiting.put_nowait(
                {"event": event, "time": datetime.now(UTC), "text": text, "run": run, **fields}
            )
        except Full:
            log.warning("The webhook is too far behind, and a message was dropped", extra={"event": event})

    def post_ending(self, run: Run) -> None:
        ending = f"{outcome(run).words} after {run.transients:,} transients."
        cause = run.error or sentence_at_end(run, run.reason)
        self.post("run_ended", f"{ending} {cause}".rstrip(), run)

    def close(self) -> None:
        """Gives the last messages a moment to leave."""
        if self._url:
            with suppress(Full):
                self._waiting.put_nowait(None)
            self._thread.join(_AT_SHUTDOWN_S)

    def _deliver_all(self) -> None:
        import httpx

        url = httpx.URL(self._url or "")
        headers = {"Content-Type": "application/json"}
        with httpx.Client(headers=headers, timeout=_TIMEOUT_S, trust_env=not is_loopback(url.host)) as http:
            for message in iter(self._waiting.get, None):
                for pause_s in _PAUSES_S:
                    time.sleep(pause_s)
                    try:
                        with http.stream("POST", url, content=to_json(message)) as answer:
                            fault = "" if answer.is_success else f"it answered {answer.status_code}"
                        if answer.status_code < 500 and answer.status_code != 429:
                            break
                    except httpx.HTTPError as error:
                        fault = type(error).__name__  # Its text may quote the address, which is a secret.
                if fault:
                    log.warning(
                        "The webhook did not take a message: %s", fault, extra={"event": message["event"]}
                    )
