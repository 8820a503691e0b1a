"""The tables of the store, as the steps that lead from an empty file to the present format.

A new store takes the same steps as an old one, so there is one description of each table. All steps that
are due run in one transaction: a kill leaves the file in its old format or in the new one.
"""

import json
import sqlite3
import unicodedata
from contextlib import suppress
from datetime import datetime
from typing import Any

APPLICATION_ID = int.from_bytes(b"SPST")

_VERSION_1 = f"""
PRAGMA application_id = {APPLICATION_ID};
CREATE TABLE runs (
    position INTEGER PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    ended INTEGER NOT NULL,
    record TEXT NOT NULL
);
CREATE INDEX history ON runs (position);
CREATE INDEX unfinished ON runs (position) WHERE NOT ended;
CREATE TABLE transients (
    run TEXT NOT NULL,
    number INTEGER NOT NULL,
    received_at REAL NOT NULL,
    elapsed_s REAL NOT NULL,
    dtype TEXT NOT NULL,
    crc32 INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (run, number)
);
CREATE TABLE set_aside (
    run TEXT NOT NULL,
    delivery INTEGER NOT NULL,
    cause TEXT NOT NULL,
    dtype TEXT NOT NULL,
    shape TEXT NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (run, delivery)
);
CREATE TABLE verdicts (
    run TEXT NOT NULL,
    block INTEGER NOT NULL,
    verdict TEXT NOT NULL,
    PRIMARY KEY (run, block)
);
CREATE TABLE views (
    run TEXT NOT NULL,
    block INTEGER NOT NULL,
    data BLOB NOT NULL,
    PRIMARY KEY (run, block)
);
"""

# No stored row is rewritten but the few columns of `runs`, so this takes moments in a store of any size.
_VERSION_2 = """
ALTER TABLE runs ADD COLUMN instrument TEXT;
ALTER TABLE runs ADD COLUMN started_at REAL;
ALTER TABLE runs ADD COLUMN series TEXT;
ALTER TABLE runs ADD COLUMN parent TEXT;
ALTER TABLE runs ADD COLUMN words TEXT;
CREATE INDEX search ON runs (position, instrument, started_at, series, parent, words);
ALTER TABLE transients ADD COLUMN carrier_offset_hz REAL NOT NULL DEFAULT 0;
CREATE TABLE borrowed (
    run TEXT NOT NULL,
    role TEXT NOT NULL,
    owner TEXT NOT NULL,
    first INTEGER NOT NULL,
    end INTEGER NOT NULL,
    acquisition TEXT NOT NULL,
    PRIMARY KEY (run, role, first)
);
CREATE INDEX lent ON borrowed (owner);
CREATE TABLE deleted (run TEXT PRIMARY KEY);
CREATE TABLE checkpoints (run TEXT PRIMARY KEY, transients INTEGER NOT NULL, data BLOB NOT NULL);
CREATE TABLE instruments (name TEXT PRIMARY KEY, last_run TEXT, queue TEXT);
CREATE TABLE recipes (name TEXT PRIMARY KEY, settings TEXT NOT NULL);
"""

_STEPS = (_VERSION_1, _VERSION_2)
FORMAT_VERSION = len(_STEPS)


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """Brings a store of this format version, or an empty file as version 0, to `FORMAT_VERSION`."""
    with db:
        db.execute("BEGIN IMMEDIATE")
        for statement in "".join(_STEPS[version:]).split(";"):
            db.execute(statement)
        for (position,) in db.execute("SELECT position FROM runs").fetchall():
            query = "SELECT record FROM runs WHERE position = ?"
            with suppress(ValueError, KeyError, TypeError):  # A damaged record is reported when it is read.
                index_run(db, json.loads(db.execute(query, (position,)).fetchone()[0]))
        db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def index_run(db: sqlite3.Connection, record: dict[str, Any]) -> None:
    """Fills the columns by which the history is searched, from a run's record as JSON values."""
    texts = (record["label"], record["settings"].get("sample"), record.get("notes"), record["id"])
    db.execute(
        "UPDATE runs SET instrument = ?, started_at = ?, series = ?, parent = ?, words = ? WHERE id = ?",
        (
            record["instrument"],
            datetime.fromisoformat(record["started_at"]).timestamp(),
            record.get("series"),
            record.get("parent"),
            " ".join(search_words(" ".join(filter(None, texts)))),
            record["id"],
        ),
    )


def search_words(text: str) -> list[str]:
    """The words of a text as they are compared: in one case, and with such signs as ₃ in their plain form."""
    return unicodedata.normalize("NFKC", text).casefold().replace("\0", " ").split()
