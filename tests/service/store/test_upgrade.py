"""The upgrade of a version-1 store, killed at every stage."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from spinstop.service.models import RunFilter
from spinstop.service.store import sharing
from spinstop.service.store.database import FILE_NAME
from spinstop.service.store.store import Store

FIXTURE = Path(__file__).parents[2] / "fixtures" / "store-v1.sqlite"
VERSION_1_COLUMNS = {
    "runs": "position, id, ended, record",
    "transients": "run, number, received_at, elapsed_s, dtype, crc32, data",
    **dict.fromkeys(("set_aside", "verdicts", "views"), "*"),
}

# Opens copy after copy of the fixture in a child that kills itself. First it dies before each of SQLite's
# statements in turn, those within VACUUM included. Then it dies in mid-write, as its files reach ever
# greater sizes, which is the default action of SIGXFSZ.
KILLER = """
import itertools, os, resource, shutil, signal, sqlite3, sys
from pathlib import Path
from spinstop.service.store.database import FILE_NAME, Database

def at_statement(number):
    connect, counter = sqlite3.connect, itertools.count()
    def traced(*arguments, **options):
        db = connect(*arguments, **options)
        db.set_trace_callback(lambda _: next(counter) == number and os.kill(os.getpid(), signal.SIGKILL))
        return db
    sqlite3.connect = traced

def at_size(number):
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (1 + 15_013 * number,) * 2)

for arm in (at_statement, at_size):
    for number in itertools.count():
        folder = Path(sys.argv[2], f"{arm.__name__}-{number}")
        folder.mkdir()
        shutil.copyfile(sys.argv[1], folder / FILE_NAME)
        if not os.fork():
            arm(number)
            Database(folder).close()
            os._exit(0)
        if not os.WIFSIGNALED(os.wait()[1]):
            break
"""


def contents(store):
    return {
        name: sorted(store.execute(f"SELECT {columns} FROM {name}"))
        for name, columns in VERSION_1_COLUMNS.items()
    }


@pytest.mark.process
@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
def test_a_kill_at_any_point_leaves_a_store_that_opens_whole(tmp_path):
    with closing(sqlite3.connect(f"{FIXTURE.as_uri()}?immutable=1", uri=True)) as original:
        expected = contents(original)
    subprocess.run([sys.executable, "-c", KILLER, FIXTURE, tmp_path], check=True)
    assert len(list(tmp_path.glob("at_statement-*"))) > 30 and len(list(tmp_path.glob("at_size-*"))) > 10
    for folder in tmp_path.iterdir():
        with closing(Store(folder)) as store, store.database.read() as db:
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            assert [
                db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("user_version", "auto_vacuum")
            ] == [2, 2]
            assert contents(db) == expected
            assert [run.label for run in store.runs(9, 0, RunFilter(q="FAIL", instrument="bench"))] == [
                "failure"
            ]


def test_with_no_room_for_a_copy_the_store_still_opens_and_shrinks_later(tmp_path, monkeypatch):
    file = shutil.copyfile(FIXTURE, tmp_path / FILE_NAME)
    usage = shutil.disk_usage(tmp_path)._replace(free=1000)
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        with closing(Store(tmp_path)) as store:
            assert store.database.rows("PRAGMA auto_vacuum") == [(0,)]
            sharing.delete_runs(store.database, [run.id for run in store.runs(9, 0)])
    with closing(Store(tmp_path)) as store:
        before = file.stat().st_size
        while sharing.purge(store.database):
            pass
        assert store.database.rows("SELECT count(*) FROM transients") == [(0,)]
        assert file.stat().st_size < before - 50_000
