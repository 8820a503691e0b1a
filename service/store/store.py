"""What is written to the store and read from it. Every call blocks, and may raise `StoreError`."""

import json
import time
from collections.abc import Sequence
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

from spinstop.processing import Verdict
from spinstop.processing.types import ComplexArray, Model, View
from spinstop.service.models import Run
from spinstop.service.store.arrays import unpack_array, unpack_view
from spinstop.service.store.database import Database

MAX_VIEWS = 24
MAX_VIEW_BYTES = 64 << 20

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


class Store:
    def __init__(self, folder: Path) -> None:
        self.database = Database(folder)

    def close(self) -> None:
        self.database.close()

    def save_run(self, run: Run) -> None:
        with self.database.write() as db:
            db.execute(
                "INSERT INTO runs (id, ended, record) VALUES (?, ?, ?) "
                "ON CONFLICT (id) DO UPDATE SET ended = excluded.ended, record = excluded.record",
                (run.id, run.reason is not None, run.model_dump_json()),
            )

    def run(self, run_id: str) -> Run | None:
        """The record as last saved. While a run goes on, its counts are in `tally`."""
        return next(iter(self._records(Run, "SELECT record FROM runs WHERE id = ?", run_id)), None)

    def runs(self, limit: int, offset: int) -> list[Run]:
        """Newest first."""
        # Counting off along the narrow index spares reading the records that are skipped.
        page = "SELECT position FROM runs INDEXED BY history ORDER BY position DESC LIMIT ? OFFSET ?"
        query = f"SELECT record FROM runs WHERE position IN ({page}) ORDER BY position DESC"
        return self._records(Run, query, limit, offset)

    def count_runs(self) -> int:
        return self._rows("SELECT count(*) FROM runs")[0][0]

    def unfinished_runs(self) -> list[Run]:
        return self._records(Run, "SELECT record FROM runs WHERE NOT ended")

    def tally(self, run_id: str) -> Tally:
        # SQLite takes a bare column from the row that holds the maximum.
        query = "SELECT count(*), coalesce(cause, ''), max(delivery) FROM set_aside WHERE run = ?"
        [(set_aside, cause, _)] = self._rows(query, run_id)
        query = "SELECT number, elapsed_s, received_at FROM transients WHERE run = ? ORDER BY 1 DESC LIMIT 1"
        for number, elapsed_s, received_at in self._rows(query, run_id):
            return Tally(number + 1, set_aside, cause, elapsed_s, datetime.fromtimestamp(received_at, UTC))
        return Tally(0, set_aside, cause, 0.0, None)

    def append(
        self,
        run_id: str,
        first: int,
        transients: Sequence[ComplexArray],
        elapsed_s: float,
        set_aside: Sequence[SetAside] = (),
    ) -> None:
        """Stores all or none, bit for bit, numbered from `first`."""
        now = time.time()
        rows = (
            (run_id, number, now, elapsed_s, values.dtype.str, crc32(values.data), values.data)
            for number, values in enumerate(map(np.ascontiguousarray, transients), first)
        )
        with self.database.write() as db:
            db.executemany("INSERT INTO transients VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
            for bad in set_aside:
                layout = (bad.values.dtype.str, json.dumps(bad.values.shape), bad.values.tobytes())
                query = "INSERT INTO set_aside VALUES (?, ?, ?, ?, ?, ?)"
                db.execute(query, (run_id, bad.delivery, bad.cause, *layout))
        self.database.write_error = None

    def transients(self, run_id: str, first: int, count: int, shape: tuple[int, ...]) -> ComplexArray:
        """Exactly `count` transients, as [count, *shape]."""
        query = "SELECT dtype, crc32, data FROM transients WHERE run = ? AND number BETWEEN ? AND ?"
        rows = self._rows(f"{query} ORDER BY number", run_id, first, first + count - 1)
        try:
            sound = [unpack_array(data, dtype, shape) for dtype, crc, data in rows if crc32(data) == crc]
        except (TypeError, ValueError):
            sound = []
        if len(sound) != count:
            span = f"transients {first + 1:,} to {first + count:,} of run {run_id}"
            raise self.database.damaged(f"{span} are not all as they were written")
        return np.stack(sound)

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

    def last_verdict(self, run_id: str) -> Verdict | None:
        query = "SELECT verdict FROM verdicts WHERE run = ? ORDER BY block DESC LIMIT 1"
        return next(iter(self._records(Verdict, query, run_id)), None)

    def spread_verdicts(self, run_id: str, most: int) -> list[Verdict]:
        """At most `most`, evenly spread over the run and ending with the last."""
        [(last,)] = self._rows("SELECT coalesce(max(block), 0) FROM verdicts WHERE run = ?", run_id)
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
        return [block for (block,) in self._rows("SELECT block FROM views WHERE run = ? ORDER BY 1", run_id)]

    def view_at(self, run_id: str, block: int | None = None) -> tuple[Verdict, View] | None:
        """The latest view, or the one kept at or just before `block`, with its verdict."""
        query = (
            "SELECT verdict, data FROM views JOIN verdicts USING (run, block) WHERE run = ?1 AND block = "
            "(SELECT max(block) FROM views WHERE run = ?1 AND (?2 IS NULL OR block <= ?2))"
        )
        for verdict, data in self._rows(query, run_id, None if block is None else float(block)):
            try:
                return Verdict.model_validate_json(verdict), unpack_view(data)
            except (BadZipFile, ValueError) as error:
                raise self.database.damaged(f"a view of run {run_id} cannot be read") from error
        return None

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self.database.read() as db:
            return db.execute(query, values).fetchall()

    def _records(self, model: type[_Record], query: str, *values: object) -> list[_Record]:
        try:
            return [model.model_validate_json(text) for (text,) in self._rows(query, *values)]
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join((model.__name__.lower(), *map(str, first["loc"])))
            raise self.database.damaged(f"{where}: {first['msg']}") from error
