"""What the dashboard needs from the daemon."""

from collections.abc import Sequence
from typing import Protocol

from spinstop.processing import Verdict
from spinstop.processing.types import View
from spinstop.service.models import Queue, Run, RunFilter, RunPage


class Archive(Protocol):
    """The methods are called from other threads than the event loop's, and may block."""

    def run(self, run_id: str) -> Run:
        """Raises `LookupError` for an unknown id."""

    def runs(self, limit: int, offset: int, wanted: RunFilter) -> RunPage:
        """A page of the history."""

    def active_runs(self) -> Sequence[Run]:
        """The runs under way."""

    def latest_on_instruments(self) -> Sequence[Run]:
        """For each instrument that has been used, the run that used it last."""

    def queues(self) -> Sequence[Queue]: ...

    def trend(self, run_id: str, most: int) -> Sequence[Verdict]:
        """About `most` verdicts at most, spread over the whole run, in order and with the last."""

    def view_blocks(self, run_id: str) -> Sequence[int]:
        """The blocks whose views are kept, rising."""

    def view_at(self, run_id: str, block: int | None) -> tuple[Verdict, View] | None:
        """The kept view at or before `block` (None: the latest), with its own verdict."""
