import asyncio
from datetime import UTC, datetime

from spinstop.service.daemon.viewers import Viewers
from spinstop.service.models import Run, RunRequest


def run(**fields):
    facts = {"instrument": "a", "label": "", "state": "running", "settings": RunRequest(), "version": "1"}
    return Run(**{"id": "r", "started_at": datetime.now(UTC)} | facts | fields)


async def test_a_viewer_that_lags_holds_few_updates_and_is_told_how_many_it_missed():
    viewers = Viewers()
    with viewers.watch("r") as viewer:
        for block in range(1, 1001):
            viewers.publish("verdict", run(block=block))
        viewers.publish("verdict", run(id="another"))
        update, dropped = await viewer.next()
        assert dropped == update.run.block - 1 > 950
        for block in range(update.run.block + 1, 1001):
            update, dropped = await viewer.next()
            assert (update.run.block, dropped) == (block, 0)
    assert viewers.count == 0


async def test_a_burst_of_scans_is_told_as_its_first_and_its_last():
    viewers = Viewers()
    with viewers.watch("r") as viewer:
        for transients in range(1, 101):
            viewers.publish("scan", run(transients=transients))
        told = [await asyncio.wait_for(viewer.next(), 60) for _ in range(2)]
    assert [(update.run.transients, dropped) for update, dropped in told] == [(1, 0), (100, 0)]
