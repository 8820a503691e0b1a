"""What the dashboard needs from the daemon."""

from collections.abc import Sequence
from typing import Protocol

from spinstop.processing import Verdict
from spinstop.processing.types import View
from spinstop.service.models import Run


class Archive(Protocol):
    """Called from threads other than the event loop's. `run` raises `LookupError` for an unknown id."""

    def run(self, run_id: str) -> Run: ...

    def trend(self, run_id: str, most: int) -> Sequence[Verdict]:
        """About `most` verdicts at most, spread over the whole run, in order and with the last."""

    def view_blocks(self, run_id: str) -> Sequence[int]:
        """The blocks whose views are kept, rising."""

    def view_at(self, run_id: str, block: int | None) -> tuple[Verdict, View] | None:
        """The kept view at or before `block` (None: the latest), with its own verdict."""
