"""The routes under /runs."""

import logging
from itertools import chain, islice
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from starlette.types import Send

from spinstop.processing import Verdict
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.api.errors import refusals
from spinstop.service.api.queries import from_json
from spinstop.service.controller.controller import Controller
from spinstop.service.exports import export
from spinstop.service.models import Run, RunPage, RunRequest
from spinstop.service.store.database import StoreError
from spinstop.service.store.source import RunSource

log = logging.getLogger(__name__)

MAX_PAGE = 1000

_Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
_Count = Annotated[int, Query(ge=0, lt=2**53)]


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter(prefix="/runs", tags=["runs"], responses=refusals(503))

    @router.post("", status_code=201, responses=refusals(400, 409, 413))
    async def start_run(request: RunRequest, response: Response) -> Run:
        """Starts a run on an instrument of the configuration."""
        run = await controller.start(request)
        response.headers["Location"] = f"/api/v1/runs/{run.id}"
        return run

    @router.get("")
    def list_runs(limit: _Limit = 50, offset: _Count = 0) -> RunPage:
        """The history, newest first."""
        return controller.runs(limit, offset)

    @router.get("/{run_id}", responses=refusals(404))
    async def get_run(run_id: str) -> Run:
        """One run with its latest result."""
        return await controller.fetch(run_id)

    @router.post("/{run_id}/stop", responses=refusals(404))
    async def stop_run(run_id: str) -> Run:
        """Ends the run and keeps its data. Safe to repeat. A slow instrument may leave it `stopping`."""
        return await controller.stop(run_id)

    @router.post("/{run_id}/resume", responses=refusals(404, 409))
    async def resume_run(run_id: str) -> Run:
        """Goes on with a run that was interrupted, failed, was stopped or whose source ended."""
        return await controller.resume(run_id)

    @router.get("/{run_id}/verdicts", responses=refusals(404))
    def list_verdicts(run_id: str, after: _Count = 0, limit: _Limit = MAX_PAGE) -> list[Verdict]:
        """The verdicts of the blocks after block `after`, in order."""
        return controller.services.store.verdicts(controller.run(run_id).id, after, limit)

    @router.get(
        "/{run_id}/export",
        response_class=StreamingResponse,
        responses={200: {"content": {"*/*": {}}, "description": "The file"}, **refusals(404)},
    )
    def export_run(run_id: str, format: str = "npz", spectrum: str = "{}") -> StreamingResponse:
        """The run's data or report, as far as it has come.

        `spectrum` is a JSON object that sets the phase, broadening, reference, linear prediction and
        integrals of the formats `html`, `phased` and `integrals`.
        """
        name, media_type, chunks = export(
            format,
            RunSource(controller.services.store, controller.run(run_id)),
            from_json(SpectrumSettings, "spectrum", spectrum),
        )
        first = list(islice(chunks, 1))  # So that an early failure is still an answer with a status.
        disposition = f'attachment; filename="{name}"'
        return _Download(chain(first, chunks), 200, {"Content-Disposition": disposition}, media_type)

    return router


class _Download(StreamingResponse):
    async def stream_response(self, send: Send) -> None:
        """An answer that is left unfinished closes the connection, so nobody takes it for a whole file."""
        try:
            await super().stream_response(send)
        except StoreError as error:
            log.error("An export broke off: %s", error)
