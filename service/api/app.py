"""The HTTP application: the API, the metrics and the dashboard, behind the guards."""

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline

from spinstop.processing import Verdict
from spinstop.processing.types import View
from spinstop.service.api import events, plans, runs, status, upload
from spinstop.service.api.errors import handle_errors, refusals
from spinstop.service.api.guards import Guards
from spinstop.service.controller.controller import Controller
from spinstop.service.daemon.config import Config
from spinstop.service.dashboard import routes as dashboard
from spinstop.service.models import Queue, Run, RunFilter, RunPage
from spinstop.service.worker.protocol import VERSION


def create_app(config: Config, controller: Controller) -> FastAPI:
    app = FastAPIOffline(
        title="spinstop",
        version=VERSION,
        summary="Ends an NMR run as soon as the data answer the question.",
        description="A daemon that has a token needs `Authorization: Bearer TOKEN` on every request.",
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    for routes in (upload, runs, events, plans, status):
        app.include_router(routes.create_router(controller), prefix="/api/v1", responses=refusals(401, 403))
    app.include_router(status.create_metrics_router(controller))
    app.include_router(dashboard.create_router(_Archive(controller)))
    handle_errors(app)
    app.add_middleware(Guards, config=config)
    return app


class _Archive:
    """Runs, as the dashboard reads them."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._store = controller.services.store

    def run(self, run_id: str) -> Run:
        return self._controller.run(run_id)

    def runs(self, limit: int, offset: int, wanted: RunFilter) -> RunPage:
        return self._controller.runs(limit, offset, wanted)

    def active_runs(self) -> list[Run]:
        return self._controller.active_runs()

    def latest_on_instruments(self) -> list[Run]:
        latest = map(self._store.last_run_on, self._controller.queues)
        return [self._controller.present(run.id) or run for run in latest if run]

    def queues(self) -> list[Queue]:
        return [queue.describe() for queue in self._controller.queues.values()]

    def trend(self, run_id: str, most: int) -> list[Verdict]:
        return self._store.spread_verdicts(run_id, most)

    def view_blocks(self, run_id: str) -> list[int]:
        return self._store.view_blocks(run_id)

    def view_at(self, run_id: str, block: int | None) -> tuple[Verdict, View] | None:
        return self._store.view_at(run_id, block)
