"""What is written to the store and read from it. Every call blocks, and may raise `StoreError`."""

import itertools
import json
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from math import ceil
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile
from zlib import crc32

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationError

from spinstop.processing import Acquisition, Verdict
from spinstop.processing.types import ComplexArray, Model, View
from spinstop.service.models import Run, RunFilter
from spinstop.service.store import sharing
from spinstop.service.store.arrays import unpack_array, unpack_view
from spinstop.service.store.database import Database
from spinstop.service.store.schema import index_run, search_words
from spinstop.service.store.sharing import OWN, Loan

ALL_RUNS = RunFilter()
MAX_VIEWS = 24
MAX_VIEW_BYTES = 64 << 20

_PIECE = "FROM transients WHERE run = ? AND number >= ? AND number < ? ORDER BY number"

_Record = TypeVar("_Record", bound=Model)


@dataclass(frozen=True)
class SetAside:
    """A transient that cannot be used."""

    delivery: int
    """Its place, from 0, among all that the instrument delivered."""
    cause: str
    values: NDArray[Any]


@dataclass(frozen=True)
class Tally:
    """What the store holds of one run."""

    transients: int
    set_aside: int
    last_cause: str
    """Why the latest was set aside."""
    elapsed_s: float
    last_received_at: datetime | None
    carrier_offset_hz: float = 0.0
    """That of the latest transient."""


class Store:
    def __init__(self, folder: Path, private: bool = False) -> None:
        self.database = Database(folder, private)

    def close(self) -> None:
        self.database.close()

    def save_run(self, run: Run) -> None:
        self.save_runs([run])

    def save_runs(self, runs: Sequence[Run], loans: Sequence[Loan] = ()) -> None:
        """Saves all records or none. Each run also gets the `loans`, which may raise `LenderGoneError`."""
        with self.database.write() as db:
            for run in runs:
                _save(db, run)
                for loan in loans:
                    sharing.borrow(db, run.id, loan)

    def save_change(self, run: Run) -> None:
        """Saves the record, and forgets what was judged beyond the block that it names."""
        with self.database.write() as db:
            _save(db, run)
            for table in ("verdicts", "views"):
                db.execute(f"DELETE FROM {table} WHERE run = ? AND block > ?", (run.id, run.block))
            db.execute("DELETE FROM checkpoints WHERE run = ? AND transients > ?", (run.id, run.analysed))

    def run(self, run_id: str) -> Run | None:
        """The record as last saved. While a run goes on, its counts are in `tally`."""
        return next(iter(self._records(Run, "SELECT record FROM runs WHERE id = ?", run_id)), None)

    def runs(self, limit: int, offset: int, wanted: RunFilter = ALL_RUNS) -> list[Run]:
        """Newest first."""
        # Counting off along a narrow index spares reading the records that are skipped.
        rows, values = _matching(wanted)
        page = f"SELECT position FROM {rows} ORDER BY position DESC LIMIT ? OFFSET ?"
        query = f"SELECT record FROM runs WHERE position IN ({page}) ORDER BY position DESC"
        return self._records(Run, query, *values, limit, offset)

    def count_runs(self, wanted: RunFilter = ALL_RUNS) -> int:
        rows, values = _matching(wanted)
        return self.database.rows(f"SELECT count(*) FROM {rows}", *values)[0][0]

    def last_run_on(self, instrument: str) -> Run | None:
        """The run that used this instrument most recently."""
        query = "SELECT record FROM runs JOIN instruments ON id = last_run WHERE name = ?"
        return next(iter(self._records(Run, query, instrument)), None)

    def unfinished_runs(self) -> list[Run]:
        return self._records(Run, "SELECT record FROM runs WHERE NOT ended ORDER BY position")

    def tally(self, run_id: str) -> Tally:
        # SQLite takes a bare column from the row that holds the maximum.
        query = "SELECT count(*), coalesce(cause, ''), max(delivery) FROM set_aside WHERE run = ?"
        [(set_aside, cause, _)] = self.database.rows(query, run_id)
        columns = "number, elapsed_s, received_at, carrier_offset_hz"
        for owner, first, end in reversed(self._pieces(run_id, OWN)):
            query = f"SELECT {columns} {_PIECE} DESC LIMIT 1"
            for number, elapsed_s, received_at, offset_hz in self.database.rows(query, owner, first, end):
                when = datetime.fromtimestamp(received_at, UTC)
                return Tally(number + 1, set_aside, cause, elapsed_s, when, offset_hz)
        return Tally(0, set_aside, cause, 0.0, None)

    def references(self, run_id: str) -> list[Loan]:
        """The run's blank and shape reference, if it has them, as loans that it can pass on."""
        query = "SELECT role, max(end), acquisition FROM borrowed WHERE run = ? AND role != ? GROUP BY role"
        return [
            Loan(role, run_id, count, Acquisition.model_validate_json(acquisition), role)
            for role, count, acquisition in self.database.rows(query, run_id, OWN)
        ]

    def append(
        self,
        run_id: str,
        first: int,
        transients: Sequence[ComplexArray],
        elapsed_s: float,
        set_aside: Sequence[SetAside] = (),
        carrier_offsets_hz: Sequence[float] | None = None,
    ) -> None:
        """Stores all or none, bit for bit, numbered from `first`."""
        now = time.time()
        offsets_hz = [0.0] * len(transients) if carrier_offsets_hz is None else carrier_offsets_hz
        rows = [
            (run_id, number, now, elapsed_s, values.dtype.str, crc32(values.data), values.data, offset_hz)
            for number, values, offset_hz in zip(
                itertools.count(first), map(np.ascontiguousarray, transients), offsets_hz
            )
        ]
        with self.database.write() as db:
            db.executemany("INSERT INTO transients VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            for bad in set_aside:
                layout = (bad.values.dtype.str, json.dumps(bad.values.shape), bad.values.tobytes())
                query = "INSERT INTO set_aside VALUES (?, ?, ?, ?, ?, ?)"
                db.execute(query, (run_id, bad.delivery, bad.cause, *layout))
        self.database.write_error = None

    def transients(
        self, run_id: str, first: int, count: int, shape: tuple[int, ...], role: str = OWN
    ) -> ComplexArray:
        """Exactly `count` transients, as [count, *shape]: the run's own, or those of a reference."""
        found: ComplexArray | None = None
        filled = 0
        # Filling one array row by row holds a block at the limits in memory once, and not twice.
        with suppress(TypeError, ValueError), self.database.read() as db:
            for dtype, crc, data in _columns(db, "dtype, crc32, data", run_id, role, first, first + count):
                values = unpack_array(data, dtype, shape)
                found = np.empty((count, *shape), np.result_type(values)) if found is None else found
                found = found.astype(np.result_type(found, values), copy=False)
                found[filled] = values
                filled += crc32(data) == crc
        if found is None or filled != count:
            span = f"transients {first + 1:,} to {first + count:,} of run {run_id}"
            raise self.database.damaged(f"{span} are not all as they were written")
        return found

    def carrier_offsets_hz(self, run_id: str, count: int) -> list[float]:
        """How far the carrier was retuned for each of the first `count` transients."""
        with self.database.read() as db:
            return [offset for (offset,) in _columns(db, "carrier_offset_hz", run_id, OWN, 0, count)]

    def save_verdict(self, run_id: str, verdict: Verdict) -> None:
        """Makes this the run's last verdict. A resumed run judges its last short block anew."""
        with self.database.write(flush=False) as db:  # The transients can give it again.
            db.execute("DELETE FROM verdicts WHERE run = ? AND block >= ?", (run_id, verdict.block))
            db.execute("DELETE FROM views WHERE run = ? AND block >= ?", (run_id, verdict.block))
            row = (run_id, verdict.block, verdict.model_dump_json())
            db.execute("INSERT INTO verdicts VALUES (?, ?, ?)", row)

    def verdicts(self, run_id: str, after: int, limit: int) -> list[Verdict]:
        query = "SELECT verdict FROM verdicts WHERE run = ? AND block > ? ORDER BY block LIMIT ?"
        return self._records(Verdict, query, run_id, after, limit)

    def verdict(self, run_id: str, block: int) -> Verdict | None:
        query = "SELECT verdict FROM verdicts WHERE run = ? AND block = ?"
        return next(iter(self._records(Verdict, query, run_id, block)), None)

    def last_verdict(self, run_id: str) -> Verdict | None:
        query = "SELECT verdict FROM verdicts WHERE run = ? ORDER BY block DESC LIMIT 1"
        return next(iter(self._records(Verdict, query, run_id)), None)

    def spread_verdicts(self, run_id: str, most: int) -> list[Verdict]:
        """At most `most`, evenly spread over the run and ending with the last."""
        [(last,)] = self.database.rows("SELECT coalesce(max(block), 0) FROM verdicts WHERE run = ?", run_id)
        blocks = json.dumps(list(range(last, 0, -max(1, ceil(last / most)))))
        query = (
            "SELECT verdict FROM verdicts WHERE run = ? "
            "AND block IN (SELECT value FROM json_each(?)) ORDER BY block"
        )
        return self._records(Verdict, query, run_id, blocks)

    def save_view(self, run_id: str, block: int, packed: bytes) -> None:
        """Keeps this view, and as many earlier ones as the limits allow, evenly spread in log(block)."""
        room = min(MAX_VIEWS, max(2, MAX_VIEW_BYTES // len(packed)))
        with self.database.write(flush=False) as db:
            query = "SELECT block FROM views WHERE run = ? AND block < ? ORDER BY block"
            kept = [earlier for (earlier,) in db.execute(query, (run_id, block))] + [block]
            while len(kept) > room:
                crowded = min(range(1, len(kept) - 1), key=lambda i: kept[i + 1] / kept[i - 1])
                db.execute("DELETE FROM views WHERE run = ? AND block = ?", (run_id, kept.pop(crowded)))
            db.execute("INSERT OR REPLACE INTO views VALUES (?, ?, ?)", (run_id, block, packed))

    def view_blocks(self, run_id: str) -> list[int]:
        return [
            block
            for (block,) in self.database.rows("SELECT block FROM views WHERE run = ? ORDER BY 1", run_id)
        ]

    def view_at(self, run_id: str, block: int | None = None) -> tuple[Verdict, View] | None:
        """The latest view, or the one kept at or just before `block`, with its verdict."""
        query = (
            "SELECT verdict, data FROM views JOIN verdicts USING (run, block) WHERE run = ?1 AND block = "
            "(SELECT max(block) FROM views WHERE run = ?1 AND (?2 IS NULL OR block <= ?2))"
        )
        for verdict, data in self.database.rows(query, run_id, None if block is None else float(block)):
            try:
                return Verdict.model_validate_json(verdict), unpack_view(data)
            except (BadZipFile, ValueError) as error:
                raise self.database.damaged(f"a view of run {run_id} cannot be read") from error
        return None

    def save_checkpoint(self, run_id: str, transients: int, state: bytes) -> None:
        """Keeps the stop rule's state after so many transients, in place of the run's earlier one."""
        with self.database.write(flush=False) as db:
            db.execute("INSERT OR REPLACE INTO checkpoints VALUES (?, ?, ?)", (run_id, transients, state))

    def checkpoint(self, run_id: str) -> tuple[int, bytes] | None:
        """What `save_checkpoint` was last given."""
        query = "SELECT transients, data FROM checkpoints WHERE run = ?"
        return next(iter(self.database.rows(query, run_id)), None)

    def _pieces(self, run_id: str, role: str) -> list[sharing.Piece]:
        with self.database.read() as db:
            return sharing.pieces(db, run_id, role)

    def _records(self, model: type[_Record], query: str, *values: object) -> list[_Record]:
        try:
            return [model.model_validate_json(text) for (text,) in self.database.rows(query, *values)]
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join((model.__name__.lower(), *map(str, first["loc"])))
            raise self.database.damaged(f"{where}: {first['msg']}") from error


def _columns(
    db: sqlite3.Connection, columns: str, run_id: str, role: str, first: int, end: int
) -> Iterator[Any]:
    """These columns of the transients from number `first` up to `end`, whichever runs own them."""
    for piece in sharing.pieces(db, run_id, role):
        span = (piece.owner, max(first, piece.first), min(end, piece.end))
        with closing(db.execute(f"SELECT {columns} {_PIECE}", span)) as rows:
            yield from rows


def _save(db: sqlite3.Connection, run: Run) -> None:
    record = run.model_dump_json()
    db.execute(
        "INSERT INTO runs (id, ended, record) VALUES (?, ?, ?) "
        "ON CONFLICT (id) DO UPDATE SET ended = excluded.ended, record = excluded.record",
        (run.id, run.reason is not None, record),
    )
    index_run(db, json.loads(record))
    if run.state == "starting" and not run.stored_only:
        db.execute(
            "INSERT INTO instruments (name, last_run) VALUES (?, ?) "
            "ON CONFLICT (name) DO UPDATE SET last_run = excluded.last_run",
            (run.instrument, run.id),
        )


def _matching(wanted: RunFilter) -> tuple[str, list[object]]:
    """What follows FROM in a query for these runs, and the values of its parameters."""
    conditions = [
        ("instrument = ?", wanted.instrument),
        ("series = ?", wanted.series),
        ("parent = ?", wanted.parent),
        ("started_at >= ?", wanted.since and wanted.since.timestamp()),
        ("started_at <= ?", wanted.until and wanted.until.timestamp()),
        *(("instr(words, ?)", word) for word in dict.fromkeys(search_words(wanted.q))),
    ]
    used = [(test, value) for test, value in conditions if value not in (None, "")]
    if not used:
        return "runs INDEXED BY history", []
    return f"runs INDEXED BY search WHERE {' AND '.join(test for test, _ in used)}", [v for _, v in used]
