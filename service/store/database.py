"""The SQLite file: its lock, its connections and its failures."""

import logging
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import BoundedSemaphore, Lock
from typing import Any

from spinstop.service.store.schema import APPLICATION_ID, FORMAT_VERSION, upgrade

log = logging.getLogger(__name__)

FILE_NAME = "spinstop.sqlite"

_BUSY_TIMEOUT_S = 30
_READERS = 16
# The length of the log at which a commit also copies it into the file. That takes ten times as long as a
# commit, so a flushed one, which a stop may be waiting for, leaves it to the next verdict if it can.
_CHECKPOINT_PAGES = 1000
_CHECKPOINT_PAGES_IF_FLUSHED = 8000


class StoreError(OSError):
    """The store cannot be opened, read or written. The message is one line for the operator."""


class Database:
    """One writer and several readers, for any thread. Only one process can have a folder open.

    A new store can be read by its owner alone. With `private`, that is also made true of an existing one.
    """

    def __init__(self, folder: Path, private: bool = False) -> None:
        self.path = folder / FILE_NAME
        self.write_error: str | None = None
        self._writing = Lock()
        self._flushing: bool | None = None
        self._reading = BoundedSemaphore(_READERS)
        self._idle: list[sqlite3.Connection] = []
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if not self.path.exists():
                self.path.touch(0o600)  # SQLite gives its log the same permissions.
        except OSError as error:
            raise StoreError(f"the data folder {folder} cannot be made: {error.strerror}") from error
        with ExitStack() as self._open, self._explained():
            self._lock(folder)
            self._writer = self._connect(self.path)
            self._prepare()
            if private:
                self._keep_others_out()
            self._open = self._open.pop_all()

    def close(self) -> None:
        """Waits for the reads and the write that have begun."""
        with self._writing, ExitStack() as readers:
            for _ in range(_READERS):
                readers.enter_context(self._reading)
            self._open.close()

    @contextmanager
    def write(self, flush: bool = True) -> Iterator[sqlite3.Connection]:
        """One transaction, which is on the disk when the block is left.

        Without `flush` it outlives the process, and a power cut only once a later one has been flushed.
        """
        pages = _CHECKPOINT_PAGES_IF_FLUSHED if flush else _CHECKPOINT_PAGES
        with self._writing:
            try:
                with self._explained(), self._writer:
                    if flush != self._flushing:
                        self._writer.execute(f"PRAGMA synchronous = {'FULL' if flush else 'NORMAL'}")
                        self._writer.execute(f"PRAGMA wal_autocheckpoint = {pages}")
                        self._flushing = flush
                    self._writer.execute("BEGIN IMMEDIATE")
                    yield self._writer
            except StoreError as error:
                self.write_error = str(error)
                raise

    @contextmanager
    def read(self) -> Iterator[sqlite3.Connection]:
        """A connection that never waits for the writer."""
        with self._reading, self._explained():
            try:
                reader = self._idle.pop()
            except IndexError:
                reader = self._connect(self.path)
            try:
                yield reader
            finally:
                self._idle.append(reader)

    def shrink(self) -> None:
        """Gives freed pages back to the file system. While a backup is reading, the next commits do that."""
        with self._writing, self._explained():
            self._writer.executescript("PRAGMA busy_timeout = 100; PRAGMA incremental_vacuum")
            try:
                self._writer.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()
            finally:
                self._writer.execute(f"PRAGMA busy_timeout = {1000 * _BUSY_TIMEOUT_S}")

    def rows(self, query: str, *values: object) -> list[Any]:
        """All rows of one query."""
        with self.read() as db:
            return db.execute(query, values).fetchall()

    def damaged(self, how: object) -> StoreError:
        return StoreError(
            f"the store {self.path} is damaged ({how}): restore it from a backup, "
            "or keep it for recovery and choose another data folder"
        )

    def _connect(self, path: Path, timeout_s: float = _BUSY_TIMEOUT_S) -> sqlite3.Connection:
        connection = sqlite3.connect(path, timeout_s, isolation_level=None, check_same_thread=False)
        self._open.callback(connection.close)
        return connection

    def _lock(self, folder: Path) -> None:
        """SQLite's own lock works on every platform, and ends with the process however that ends."""
        lock = self._connect(folder / "daemon.lock", timeout_s=0)
        try:
            lock.execute("PRAGMA journal_mode = MEMORY")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise
            raise StoreError(f"another spinstop daemon is already using the data folder {folder}") from error

    def _prepare(self) -> None:
        """Writes nothing until the file is known to be ours, sound, and of our format."""
        run = self._writer.execute
        (application,), (version,), (tables,) = (
            run(query).fetchone()
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        if tables and application != APPLICATION_ID:
            raise StoreError(f"{self.path} is not a spinstop store: choose another data folder")
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the store {self.path} is from a newer spinstop (format version {version}, "
                f"and this release reads {FORMAT_VERSION}): upgrade spinstop"
            )
        # Checking every table would take minutes in a large store. Each transient has a checksum instead.
        if tables and (finding := run("PRAGMA quick_check(runs)").fetchone()[0]) != "ok":
            raise self.damaged(finding.splitlines()[-1])
        run("PRAGMA auto_vacuum = INCREMENTAL")  # In an older file it takes effect with `_rewrite`.
        run("PRAGMA journal_mode = WAL")
        run("PRAGMA synchronous = FULL")
        run("PRAGMA fullfsync = ON")
        run(f"PRAGMA journal_size_limit = {64 << 20}")
        run("PRAGMA secure_delete = OFF")
        if version < FORMAT_VERSION:
            upgrade(self._writer, version if tables else 0)
        if not run("PRAGMA auto_vacuum").fetchone()[0]:
            self._rewrite()

    def _rewrite(self) -> None:
        """Lets a file from format version 1 shrink when runs are deleted. SQLite does it whole or not at all.

        It needs room for two copies. Without that the store works all the same, and reuses the freed space.
        """
        size = self.path.stat().st_size
        try:
            if shutil.disk_usage(self.path.parent).free < 2.2 * size:
                raise OSError("there is no room for two copies")
            log.info("The store is being rewritten, once", extra={"megabytes": size >> 20})
            self._writer.execute("VACUUM")
        except (OSError, sqlite3.OperationalError) as error:
            log.warning("The store's file will not shrink when runs are deleted: %s", error)
        with suppress(StoreError):
            self.shrink()

    def _keep_others_out(self) -> None:
        for file in self.path.parent.glob(f"{FILE_NAME}*"):
            try:
                file.chmod(file.stat().st_mode & 0o700)
            except OSError as error:
                log.warning("Other users may be able to read %s: %s", file, error.strerror)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            code = getattr(error, "sqlite_errorcode", 0)
            if code & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                raise self.damaged(error) from error
            if code == sqlite3.SQLITE_FULL:
                raise StoreError(f"the disk that holds {self.path} is full") from error
            if code & 0xFF == sqlite3.SQLITE_IOERR:
                raise StoreError(f"the disk that holds {self.path} is full or failing ({error})") from error
            raise StoreError(f"the store {self.path} cannot be used: {error}") from error
