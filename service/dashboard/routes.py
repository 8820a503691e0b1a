"""The page, its files, and the routes that feed it. They are the page's own, and no part of the API."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Response
from fastapi.responses import FileResponse

from spinstop.service.api.queries import from_json
from spinstop.service.controller.states import RESUMABLE
from spinstop.service.dashboard.archive import Archive
from spinstop.service.dashboard.assets import MEDIA_TYPES, assets
from spinstop.service.dashboard.form import file_fields, form_fields, request_fields
from spinstop.service.dashboard.live import SharedAnswers, overlay_layout, run_layout
from spinstop.service.dashboard.overview import OverviewQuery, overview
from spinstop.service.present.context import ViewerChoices
from spinstop.service.present.outcomes import OUTCOMES
from spinstop.service.present.overlay import MOST_RUNS

# The browser then refuses any other host and any inline script. plotly.js writes styles, and saves
# pictures through blob addresses. Browser automation waits by evaluating strings.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'"
)

_Tag = Annotated[str, Header(alias="If-None-Match")]


def create_router(archive: Archive) -> APIRouter:
    router = APIRouter(include_in_schema=False)
    # Linear prediction can take seconds, so it has a queue of its own and holds up no other viewer.
    answers = {False: SharedAnswers(), True: SharedAnswers()}

    async def shared(subject: Hashable, choice: str, make: Callable[[ViewerChoices], object]) -> Response:
        choices = from_json(ViewerChoices, "choice", choice)
        key = subject, choices.model_dump_json()
        body = await answers[choices.spectrum.uses_prediction].get(key, partial(make, choices))
        return Response(body, media_type="application/json")

    @router.get("/")
    def page(known: _Tag = "") -> Response:
        return static_file("index.html", known)

    @router.get("/static/{name}")
    def static_file(name: str, known: _Tag = "") -> Response:
        """A browser checks its copy at each load, so an upgrade never mixes old and new files."""
        if name not in assets():
            raise HTTPException(404, "there is no such file")
        path, headers = assets()[name], {"Cache-Control": "no-cache", "Content-Security-Policy": _POLICY}
        file = FileResponse(path, 200, headers, MEDIA_TYPES[path.suffix], stat_result=path.stat())
        return Response(status_code=304, headers=headers) if file.headers["etag"] == known else file

    @router.get("/dashboard/setup")
    def setup() -> dict[str, object]:
        return {
            "fields": [*form_fields(), *request_fields()],
            "file_fields": file_fields(),
            "outcomes": OUTCOMES,
            "resumable": RESUMABLE,
        }

    @router.get("/dashboard/overview")
    def in_brief(query: Annotated[OverviewQuery, Query()]) -> dict[str, object]:
        return overview(archive, query)

    @router.get("/dashboard/runs/{run_id}")
    async def layout(run_id: str, choice: str = "{}") -> Response:
        return await shared(run_id, choice, partial(run_layout, archive, run_id))

    @router.get("/dashboard/overlay")
    async def overlay(
        run: Annotated[list[str], Query(min_length=1, max_length=MOST_RUNS)], choice: str = "{}"
    ) -> Response:
        return await shared(tuple(run), choice, partial(overlay_layout, archive, run))

    return router
