"""Looks through the folder for one run, and reads each file once it has stopped changing. It blocks."""

import logging
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from spinstop.drivers.clock import awake_s
from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.folder.config import FolderConfig
from spinstop.drivers.folder.journal import Journal
from spinstop.drivers.folder.ledger import Ledger, PassedOverError
from spinstop.drivers.folder.listing import (
    Source,
    Stamp,
    fingerprint,
    list_sources,
    may_be_cut_short,
    stamp_of,
)
from spinstop.drivers.formats import FormatError, Recording
from spinstop.drivers.formats.opening import read_block

log = logging.getLogger(__name__)

DOUBTFUL_SETTLE = 10
"""A file that cannot show that it is whole must stay unchanged for so many times `settle_s`."""

# This bounds the memory that a backlog takes.
_MOST_TRANSIENTS_A_LOOK = 256
# Copies are made of recent experiments, so only so many of the earlier files are fingerprinted.
_MOST_FINGERPRINTS = 1000
# These hold the count of scans, where the data file does not.
_COUNT_FILES = ("acqus", "acqu.par", "acq.par")
# A file that cannot be opened may be locked by the console, which leaves no trace in its stamp.
_RETRY_S = 2.0


def new_journal(
    folder: Path, run_id: str, delivered: int, cumulative: bool, earlier: list[Source]
) -> Journal:
    """Begins the journal of a run to which the `earlier` files do not belong. Raises OSError."""
    journal = Journal(run_id, Ledger(cumulative), delivered)
    journal.earlier = {source.name: source.stamp[:1] for source in earlier}
    for source in sorted(earlier, key=lambda source: -source.stamp[0][1])[:_MOST_FINGERPRINTS]:
        with suppress(OSError):
            found = fingerprint(source.path)
            if stamp_of(source.path) == source.stamp[:1]:
                journal.earlier_prints.add(found)
    journal.save(folder)
    return journal


class Watcher:
    def __init__(self, folder: Path, config: FolderConfig, journal: Journal, kind: str | None) -> None:
        self.journal = journal
        self.is_settling = False
        """At the last look, a file had changed and was not yet read."""
        self.failure: InstrumentError | None = None
        self.assumed: dict[str, None] = {}
        """The readers' notes on the blocks that were taken, in order."""
        self.passed_over: dict[str, str] = {}
        """For each file that is not used, the reason."""
        self._folder, self._config, self._kind = folder, config, kind
        self._first_seen: dict[str, tuple[Stamp, float]] = {}
        self._retry_at: dict[str, float] = {}

    def look(self) -> None:
        """Adds the transients of all files that have settled to the journal, or sets `failure`."""
        journal, count = self.journal, len(self.journal.unconfirmed)
        try:
            sources = list_sources(self._folder, self._config.pattern)
        except OSError as error:  # A network share may come back.
            self.passed_over = {"the folder": f"it cannot be listed ({error.strerror})"}
            return
        names = {source.name for source in sources}
        self.passed_over = {name: why for name, why in self.passed_over.items() if name in names}
        changed = [source for source in sources if self._has_changed(source)]
        ready = self._settled(changed)
        try:
            while ready and len(journal.unconfirmed) - count < _MOST_TRANSIENTS_A_LOOK:
                self._take(ready.pop(0))
        except InstrumentError as error:
            self.failure = error
        self.is_settling = any(journal.stamps.get(source.name) != source.stamp for source in changed)
        if len(journal.unconfirmed) > count:
            try:
                journal.save(self._folder)
            except OSError as error:
                del journal.unconfirmed[count:]
                self.failure = InstrumentError(f"{self._folder} cannot be written to: {error.strerror}")

    def _has_changed(self, source: Source) -> bool:
        if self.journal.earlier.get(source.name) == source.stamp[:1]:
            return False
        is_due = awake_s() > self._retry_at.get(source.name, float("inf"))
        return is_due or self.journal.stamps.get(source.name) != source.stamp

    def _settled(self, changed: list[Source]) -> list[Source]:
        """Those that can be read now. For a while, one that still changes holds back those after it.

        The time is that of our own clock, as a network share's clock may differ from it.
        """
        ready, is_next, now = [], True, awake_s()
        for source in changed:
            if self._first_seen.get(source.name, ((), 0.0))[0] != source.stamp:
                self._first_seen[source.name] = source.stamp, now
            waited = (now - self._first_seen[source.name][1]) / self._config.settle_s
            is_next = is_next and waited >= 1
            with suppress(OSError):
                if waited >= DOUBTFUL_SETTLE or (is_next and not may_be_cut_short(source)):
                    ready.append(source)
        return ready

    def _take(self, source: Source) -> None:
        journal, reason = self.journal, None
        self._retry_at.pop(source.name, None)
        try:
            recording = self._read(source)
            if stamp_of(source.path, *source.parameters) != source.stamp or self._may_be_half_saved(
                source, recording
            ):
                return
            if transients := journal.ledger.add(source.key, source.name, recording):
                journal.unconfirmed += transients
                self.assumed |= dict.fromkeys(recording.notes)
        except (PassedOverError, FormatError) as error:
            reason = str(error)
        except OSError as error:
            reason = f"it cannot be opened ({error.strerror})"
            self._retry_at[source.name] = awake_s() + _RETRY_S
        journal.stamps[source.name] = source.stamp
        if reason is None:
            self.passed_over.pop(source.name, None)
        elif self.passed_over.get(source.name) != reason:
            self.passed_over[source.name] = reason
            log.info("A file was passed over", extra={"file": source.name, "cause": reason})

    def _read(self, source: Source) -> Recording:
        config = self._config
        if fingerprint(source.path) in self.journal.earlier_prints:
            raise PassedOverError("it is a copy of a file from before the run")
        recording = read_block(source.path, config)
        if not recording.has_field:
            raise PassedOverError("it gives no spectrometer frequency, and spectrometer_mhz is not set")
        if self._kind not in (None, recording.acquisition.kind):
            raise PassedOverError(f"it is of the kind {recording.acquisition.kind}, and not {self._kind}")
        said = recording.accumulation
        known = said._replace(scans=config.scans_per_file or said.scans, stored=config.stored or said.stored)
        return replace(recording, accumulation=known)

    def _may_be_half_saved(self, source: Source, recording: Recording) -> bool:
        """Whether a rewritten sum and its count of scans, in another file, may be of different blocks.

        A console saves a block in less time than it acquires one. So two files of one block stay as they
        are for longer than the time between them, and a file that is a block ahead of the other does not.
        """
        (_, data_ns), *stamps = source.stamp
        counts_ns = [
            ns
            for path, (_, ns) in zip(source.parameters, stamps, strict=True)
            if path.name.lower() in _COUNT_FILES
        ]
        if not counts_ns or len(recording.transients) > 1:
            return False
        apart_s = abs(max(counts_ns) - data_ns) / 1e9
        unchanged_s = awake_s() - self._first_seen[source.name][1]
        if taken := self.journal.ledger.taken.get(source.key):
            return (recording.accumulation.scans or 1) > taken.scans and unchanged_s < apart_s
        # An experiment that is acquired anew may still have the count of its last use, which may be days old.
        longest_s = DOUBTFUL_SETTLE * self._config.settle_s
        return source.name in self.journal.earlier and unchanged_s < min(apart_s, longest_s)
