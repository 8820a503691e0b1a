"""Transients that several runs read, and the deletion of runs without harm to those others.

A transient is stored once, under the run that acquired it, which is its owner. A run that analyses it again,
or takes it for its blank, has a row in `borrowed`. An owner's transients stay as long as such a row names
them.
"""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from spinstop.processing import Acquisition
from spinstop.service.store.database import Database

OWN = "transients"
"""The role of the transients that a run judges. The other roles are the keys of `models.REFERENCES`."""

# One step of a purge frees about this much, so that a run under way waits only moments for the writer.
_STEP_BYTES = 4 << 20
_NO_END = 1 << 62


class LenderGoneError(LookupError):
    """The run whose transients were to be borrowed has been deleted meanwhile."""


@dataclass(frozen=True)
class Loan:
    """The first `count` transients that the run `lender` has in `lender_role`, for use in `role`."""

    role: str
    lender: str
    count: int
    acquisition: Acquisition
    """How they were recorded. It is kept with the loan, which may outlive the lender."""
    lender_role: str = OWN
    is_run: bool = True
    """False if `lender` is only a name under which transients were stored, as those of an uploaded blank."""


class Piece(NamedTuple):
    """The transients of `owner` that are numbered from `first` up to `end`."""

    owner: str
    first: int
    end: int


def pieces(db: sqlite3.Connection, run_id: str, role: str) -> list[Piece]:
    """Where a run's transients are, in order. Those that it acquires itself follow the borrowed ones."""
    query = "SELECT owner, first, end FROM borrowed WHERE run = ? AND role = ? ORDER BY first"
    found = [Piece(*row) for row in db.execute(query, (run_id, role))]
    return [*found, Piece(run_id, found[-1].end if found else 0, _NO_END)] if role == OWN else found


def borrow(db: sqlite3.Connection, run_id: str, loan: Loan) -> None:
    """Records a loan, within the caller's transaction."""
    if loan.is_run and not db.execute("SELECT 1 FROM runs WHERE id = ?", (loan.lender,)).fetchone():
        raise LenderGoneError(f"the run {loan.lender} has been deleted")
    for owner, first, end in pieces(db, loan.lender, loan.lender_role):
        if first < loan.count:
            row = (run_id, loan.role, owner, first, min(end, loan.count), loan.acquisition.model_dump_json())
            db.execute("INSERT INTO borrowed VALUES (?, ?, ?, ?, ?, ?)", row)
    if loan.role == OWN:
        # Those set aside are counted, so that an instrument can go on from the right delivery.
        db.execute(
            "INSERT INTO set_aside SELECT ?1, delivery, cause, dtype, shape, x'' FROM "
            "(SELECT *, row_number() OVER (ORDER BY delivery) AS place FROM set_aside WHERE run = ?2) "
            "WHERE delivery - place < ?3",
            (run_id, loan.lender, loan.count),
        )


def delete_runs(database: Database, run_ids: Sequence[str]) -> None:
    """Takes the runs out of the history at once. `purge` then frees their space."""
    with database.write() as db:
        for run_id in run_ids:
            db.execute("DELETE FROM runs WHERE id = ?", (run_id,))
            db.execute(
                "INSERT OR IGNORE INTO deleted SELECT ?1 UNION SELECT owner FROM borrowed "
                "WHERE run = ?1 AND owner NOT IN (SELECT id FROM runs)",
                (run_id,),
            )
            db.execute("DELETE FROM borrowed WHERE run = ?", (run_id,))


def purge(database: Database) -> bool:
    """Frees a little of what deleted runs have left and no other run reads. False if there was nothing."""
    if not (waiting := database.rows("SELECT run FROM deleted LIMIT 1")):
        return False
    [(run_id,)] = waiting
    with database.write(flush=False) as db:
        (kept,) = db.execute(
            "SELECT coalesce(max(end), 0) FROM borrowed WHERE owner = ?", (run_id,)
        ).fetchone()
        for table, size, condition in (
            ("transients", "length(data)", f"number >= {kept}"),
            ("set_aside", "length(data)", "1"),
            ("verdicts", "length(verdict)", "1"),
            ("views", "length(data)", "1"),
            ("checkpoints", "length(data)", "1"),
        ):
            rows = f"FROM {table} WHERE run = ? AND {condition}"
            if one := db.execute(f"SELECT {size} {rows} LIMIT 1", (run_id,)).fetchone():
                step = (run_id, max(1, _STEP_BYTES // (one[0] + 512)))
                db.execute(f"DELETE FROM {table} WHERE rowid IN (SELECT rowid {rows} LIMIT ?)", step)
                break
        else:
            db.execute("DELETE FROM deleted WHERE run = ?", (run_id,))
    database.shrink()
    return True
