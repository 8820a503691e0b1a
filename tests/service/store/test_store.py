import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest

from spinstop.processing import Verdict
from spinstop.service.store.arrays import pack_view
from spinstop.service.store.database import FILE_NAME, StoreError
from spinstop.service.store.store import MAX_VIEWS, SetAside, Store


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path)) as opened:
        yield opened


@pytest.mark.parametrize("dtype", ["<c8", "<c16", ">c8"])
def test_transients_come_back_with_their_values_and_precision(store, dtype):
    values = np.random.default_rng(0).standard_normal((5, 6, 8)).view(complex).astype(dtype)
    store.append("run", 0, list(values[:, ::2]), 1.0)
    read = store.transients("run", 1, 3, (3, 4))
    assert np.array_equal(read, values[1:4, ::2])
    assert read.itemsize == values.itemsize


def test_a_batch_is_stored_whole_or_not_at_all(store):
    one = np.ones(4, complex)
    store.append("run", 0, [one], 1.0, [SetAside(1, "first", one), SetAside(2, "second", one)])
    with pytest.raises(StoreError):
        store.append("run", 1, [one, one], 2.0, [SetAside(2, "a second time", one)])
    tally = store.tally("run")
    assert (tally.transients, tally.set_aside, tally.last_cause, tally.elapsed_s) == (1, 2, "second", 1.0)


def test_a_missing_transient_is_noticed(store):
    store.append("run", 1, [np.ones(4, complex)], 1.0)
    with pytest.raises(StoreError, match="transients 1 to 2 of run run"):
        store.transients("run", 0, 2, (4,))


def test_a_verdict_empties_the_log_so_that_a_transient_seldom_has_to(store):
    megabyte, file = np.ones(1 << 16, complex), store.database.path
    store.append("run", 0, [megabyte] * 6, 1.0)
    assert file.stat().st_size < 1 << 20
    store.save_verdict("run", Verdict(block=1))
    assert file.stat().st_size > 6 << 20
    store.append("run", 6, [megabyte] * 34, 2.0)  # With no worker, the log still does not grow for ever.
    assert file.stat().st_size > 40 << 20


def test_views_are_thinned_but_span_the_run(store):
    for block in range(1, 201):
        store.save_verdict("run", Verdict(block=block))
        store.save_view("run", block, pack_view({"block": np.array(block)}))
    kept = np.array(store.view_blocks("run"))
    assert (len(kept), kept[0], kept[-1]) == (MAX_VIEWS, 1, 200)
    assert (kept[1:] / kept[:-1]).max() <= 2
    verdict, view = store.view_at("run", 150)
    assert verdict.block == view["block"] == kept[kept <= 150][-1]
    assert [verdict.block for verdict in store.spread_verdicts("run", 4)] == [50, 100, 150, 200]


def test_one_folder_has_one_owner_at_a_time(tmp_path):
    with closing(Store(tmp_path)), pytest.raises(StoreError, match="already using"):
        Store(tmp_path)
    Store(tmp_path).close()


def test_another_programs_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as other:
        other.execute("CREATE TABLE samples (name)")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match="not a spinstop store"):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize("offset", [0, 100, 2 * 4096], ids=["header", "schema", "runs"])
def test_overwritten_pages_are_found_at_the_start(tmp_path, offset):
    Store(tmp_path).close()
    with (tmp_path / FILE_NAME).open("r+b") as file:
        file.seek(offset)
        file.write(b"\xaa" * 64)
    with pytest.raises(StoreError, match="is damaged"):
        Store(tmp_path)


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "data").touch()
    with pytest.raises(StoreError, match="cannot be made"):
        Store(tmp_path / "data")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no modes")
def test_a_new_store_is_readable_by_its_owner_alone(tmp_path):
    folder = tmp_path / "new"
    with closing(Store(folder)):
        assert [each.stat().st_mode & 0o077 for each in (folder, *folder.glob("spinstop.sqlite*"))] == [0] * 4
