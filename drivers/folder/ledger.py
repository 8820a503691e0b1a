"""Turns the recordings that appear in a folder into transients, so that no scan counts twice. No I/O.

A transient is the mean of a fixed number of scans, which the first block sets. Shorter blocks are pooled
until they reach that number. A longer one cannot be split, and counts as one transient of less noise.
"""

from dataclasses import dataclass, field
from hashlib import blake2b

import numpy as np

from spinstop.drivers.driver import InstrumentError
from spinstop.drivers.formats import Recording
from spinstop.processing import Acquisition
from spinstop.processing.types import ComplexArray

# So many blocks in a row that do not fit are a change of settings, and not stray files.
_MOST_MISFITS = 5
# Data and their count may be in two files, so one or two new versions may come before the count does.
_MOST_UNCOUNTED = 3
# Only the latest files can still be growing, so only their sums are kept.
_KEPT_SUMS = 4
# A rewritten file whose last points have not changed at all is still being overwritten.
_LAST_POINTS = 8


@dataclass
class Piece:
    """The mean of some scans that no other piece holds."""

    mean: ComplexArray
    scans: int


@dataclass
class Taken:
    """What was last taken from one file."""

    name: str
    first_row: str
    """The digest of its first transient."""
    scans: int
    """It is 0 where the file did not say."""
    uncounted: list[str] = field(default_factory=list)
    """The digests of later versions whose count of scans had not grown."""


class PassedOverError(Exception):
    """The recording adds nothing for now. The message is a clause that says why."""


@dataclass
class Ledger:
    cumulative: bool = False
    """All files are copies of one growing sum."""
    model: Recording | None = None
    """The first block, with which the others must agree."""
    acquisition: Acquisition | None = None
    digests: set[str] = field(default_factory=set)
    taken: dict[str, Taken] = field(default_factory=dict)
    sums: dict[str, ComplexArray] = field(default_factory=dict)
    pool: Piece | None = None
    held: Piece | None = None
    """A file with more scans than the one before it. The next shows whether it holds the earlier ones."""
    latest_scans: int = 0
    are_independent: bool = False
    """One file had no more scans than the one before it, so the files are not copies of a growing sum."""
    misfits: set[str] = field(default_factory=set)

    def add(self, key: str, name: str, recording: Recording) -> list[ComplexArray]:
        """The new transients in a `recording`, which was read from the file `name` of the block `key`.

        Raises PassedOverError, or InstrumentError where the run cannot go on without counting scans twice.
        """
        key = "" if self.cumulative else key
        taken = self.taken.get(key)
        if taken and taken.name != name and not self.cumulative:
            return []  # It is the same block in another format.
        self._check_fit(name, recording)
        rows = [_digest(row) for row in recording.transients]
        if taken is None or (rows[0] == taken.first_row and len(rows) > 1):
            pieces = self._new_rows(key, name, recording, rows)
        else:
            pieces = [] if rows[0] in self.digests else self._growth(key, name, recording, rows)
        if pieces and self.model is None:
            self._begin(recording)
        return [transient for piece in pieces if (transient := self._pooled(piece)) is not None]

    def _check_fit(self, name: str, recording: Recording) -> None:
        accumulation, transients = recording.accumulation, recording.transients
        difference = self.model and self.model.difference_from(recording)
        # A file that is being filled gives its rows one by one only if each is a transient on its own.
        in_rows = len(transients) > 1 and not difference
        if not (accumulation.finished or in_rows) or not transients[-1].any():
            raise PassedOverError("it is not finished")
        if not difference:
            self.misfits.clear()
            return
        self.misfits.add(name)
        if len(self.misfits) >= _MOST_MISFITS:
            raise InstrumentError(
                f"{name} and {_MOST_MISFITS - 1} files before it differ from the run's first block in their "
                f"{difference}: start a new run, or set pattern if the first block was a stray file"
            )
        raise PassedOverError(f"it differs from the first block in its {difference}")

    def _new_rows(self, key: str, name: str, recording: Recording, rows: list[str]) -> list[Piece]:
        accumulation = recording.accumulation
        scans = accumulation.scans or 1
        new = dict(zip(rows, recording.transients, strict=True))
        pieces = [
            Piece(row * accumulation.to_mean, scans)
            for digest, row in new.items()
            if digest not in self.digests
        ]
        if not pieces:
            return []
        if self.acquisition and scans != self.acquisition.scans_per_transient:
            _require_stored(name, recording)
        is_new = key not in self.taken
        self._remember(key, name, recording, rows)
        return self._unless_cumulative(name, pieces[0]) if is_new and len(rows) == 1 else pieces

    def _unless_cumulative(self, name: str, piece: Piece) -> list[Piece]:
        """Copies of a growing sum share their noise, so taken as blocks they would show lines in noise."""
        has_grown = 0 < self.latest_scans < piece.scans
        self.are_independent |= 0 < piece.scans <= self.latest_scans
        self.latest_scans = piece.scans
        if self.are_independent or not has_grown:
            held, self.held = self.held, None
            return [held, piece] if held else [piece]
        if self.held:
            raise InstrumentError(
                f"each new file up to {name} has more scans than the one before it: set cumulative = true "
                "if they are copies of one growing sum"
            )
        self.held = piece
        return []

    def _growth(self, key: str, name: str, recording: Recording, rows: list[str]) -> list[Piece]:
        """The scans that a rewritten file has gained: the difference of the two sums."""
        taken, scans = self.taken[key], recording.accumulation.scans or 0
        if 0 < scans < taken.scans and self.cumulative:
            return []  # An earlier copy has come late, and the later one held its scans.
        if 0 < scans < taken.scans:
            raise InstrumentError(
                f"{name} went from {taken.scans:,} scans to {scans:,}, so its acquisition was started anew"
            )
        if not 0 < taken.scans < scans or len(rows) > 1 or key not in self.sums:
            taken.uncounted = list({*taken.uncounted, rows[0]})
            if len(taken.uncounted) >= _MOST_UNCOUNTED:
                raise InstrumentError(
                    f"{name} is rewritten, but its count of scans does not grow, so new scans cannot be told "
                    "from old ones: save each block under a new name"
                )
            raise PassedOverError("it was rewritten, and its count of scans has not grown")
        _require_stored(name, recording)
        gain = _sum(recording) - self.sums[key]
        if not gain[..., -_LAST_POINTS:].any():
            raise PassedOverError("it is not finished")
        self._remember(key, name, recording, rows)
        return [Piece(gain / (scans - taken.scans), scans - taken.scans)]

    def _remember(self, key: str, name: str, recording: Recording, rows: list[str]) -> None:
        self.digests.update(rows)
        self.taken[key] = Taken(name, rows[0], recording.accumulation.scans or 0)
        self.sums.pop(key, None)
        if len(rows) == 1:
            self.sums[key] = _sum(recording)
        for old in list(self.sums)[:-_KEPT_SUMS]:
            del self.sums[old]

    def _begin(self, recording: Recording) -> None:
        acquisition, scans = recording.acquisition, recording.accumulation.scans or 1
        pace_s = (
            acquisition.repetition_s and acquisition.repetition_s * scans / acquisition.scans_per_transient
        )
        self.model = Recording(acquisition, recording.transients[:0], accumulation=recording.accumulation)
        self.acquisition = acquisition.model_copy(
            update={"scans_per_transient": scans, "repetition_s": pace_s}
        )

    def _pooled(self, piece: Piece) -> ComplexArray | None:
        assert self.acquisition
        enough = self.acquisition.scans_per_transient
        if pool := self.pool:
            scans = pool.scans + piece.scans
            piece = Piece((pool.mean * pool.scans + piece.mean * piece.scans) / scans, scans)
        self.pool = piece if piece.scans < enough else None
        return None if self.pool else piece.mean


def _digest(transient: ComplexArray) -> str:
    return blake2b(transient.tobytes(), digest_size=8).hexdigest()


def _sum(recording: Recording) -> ComplexArray:
    accumulation = recording.accumulation
    return recording.transients[0].astype(np.complex128) * (accumulation.to_mean * (accumulation.scans or 1))


def _require_stored(name: str, recording: Recording) -> None:
    if recording.accumulation.stored is None and recording.accumulation.scans:
        raise InstrumentError(
            f"the count of scans changes at {name}, and its format does not say whether it holds their sum "
            'or their mean: set stored = "sum" or stored = "mean"'
        )
