"""The routes under /runs."""

import logging
from itertools import chain, islice
from typing import Annotated

from fastapi import APIRouter, Body, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import ConfigDict, Field
from starlette.types import Send

from spinstop.processing import Verdict
from spinstop.processing.spectrum.settings import SpectrumSettings
from spinstop.service.api.errors import refusals
from spinstop.service.api.plans import with_recipe
from spinstop.service.api.queries import from_json
from spinstop.service.api.requests import Reanalysis, RunEdit, StartRequest, given_fields
from spinstop.service.controller import stored
from spinstop.service.controller.controller import Controller
from spinstop.service.exports import export
from spinstop.service.models import Run, RunFilter, RunPage, RunRequest
from spinstop.service.store.database import StoreError
from spinstop.service.store.source import RunSource

log = logging.getLogger(__name__)

MAX_PAGE = 1000

_Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
_Count = Annotated[int, Query(ge=0, lt=2**53)]


class _HistoryQuery(RunFilter):
    model_config = ConfigDict(extra="ignore")

    limit: int = Field(default=50, ge=1, le=MAX_PAGE)
    offset: int = Field(default=0, ge=0, lt=2**53)


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter(prefix="/runs", tags=["runs"], responses=refusals(503))

    @router.post("", status_code=201, responses=refusals(400, 409, 413))
    async def start_run(request: StartRequest, response: Response) -> Run:
        """Starts a run on an instrument of the configuration, or queues it."""
        request = await with_recipe(controller, request)
        settings = RunRequest(**{name: getattr(request, name) for name in RunRequest.model_fields})
        return _created(
            await controller.start(settings, request.notes, request.queue, request.repeat), response
        )

    @router.get("")
    def list_runs(query: Annotated[_HistoryQuery, Query()]) -> RunPage:
        """The history, newest first."""
        return controller.runs(query.limit, query.offset, query)

    @router.get("/{run_id}", responses=refusals(404))
    async def get_run(run_id: str) -> Run:
        """One run with its latest result."""
        return await controller.fetch(run_id)

    @router.post("/{run_id}/stop", responses=refusals(404))
    async def stop_run(run_id: str) -> Run:
        """Ends the run and keeps its data. Safe to repeat. A slow instrument may leave it `stopping`."""
        return await controller.stop(run_id)

    @router.patch("/{run_id}", responses=refusals(400, 404, 409, 413))
    async def change_run(run_id: str, edit: RunEdit) -> Run:
        """Changes the label or notes of any run, and the goal, windows or limits of one under way."""
        return await controller.edit(run_id, given_fields(edit))

    @router.delete("/{run_id}", status_code=204, responses=refusals(404, 409))
    async def delete_run(run_id: str) -> None:
        """Deletes an ended or a queued run, and gives back its space. Runs derived from it stay whole."""
        await controller.delete(run_id)

    @router.post("/{run_id}/resume", responses=refusals(400, 404, 409, 413))
    async def resume_run(run_id: str, edit: Annotated[RunEdit, Body(default_factory=RunEdit)]) -> Run:
        """Adds transients to an ended run. One that reached its goal or limit needs a new one."""
        return await controller.resume(run_id, given_fields(edit))

    @router.post("/{run_id}/reanalyse", status_code=201, responses=refusals(400, 404, 409, 413))
    async def reanalyse_run(
        run_id: str, settings: Annotated[Reanalysis, Body(default_factory=Reanalysis)], response: Response
    ) -> Run:
        """Starts a new run that judges this one's transients under other settings. They are not copied."""
        return _created(await stored.reanalyse(controller, run_id, given_fields(settings)), response)

    @router.get("/{run_id}/verdicts", responses=refusals(404))
    def list_verdicts(run_id: str, after: _Count = 0, limit: _Limit = MAX_PAGE) -> list[Verdict]:
        """The verdicts of the blocks after block `after`, in order."""
        return controller.services.store.verdicts(controller.run(run_id).id, after, limit)

    @router.get("/{run_id}/terminal", include_in_schema=False)
    def show_run(run_id: str, width: Annotated[int, Query(ge=10, le=2000)], colour: bool) -> str:
        """The result as a terminal shows it, so that `spinstop stop` need not load the analysis."""
        from spinstop.service.cli.result import as_text

        return as_text(controller.run(run_id), width, colour)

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


def _created(run: Run, response: Response) -> Run:
    response.headers["Location"] = f"/api/v1/runs/{run.id}"
    return run


class _Download(StreamingResponse):
    async def stream_response(self, send: Send) -> None:
        """An answer that is left unfinished closes the connection, so nobody takes it for a whole file."""
        try:
            await super().stream_response(send)
        except StoreError as error:
            log.error("An export broke off: %s", error)
