"""The route by which a file joins the history."""

import asyncio
import re
import shutil
from pathlib import Path, PureWindowsPath
from tempfile import mkdtemp
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.requests import ClientDisconnect

from spinstop.drivers.formats import FormatError, Hints
from spinstop.processing.types import SettingError
from spinstop.service.api.errors import refusals
from spinstop.service.api.requests import Reanalysis, UploadQuery, given_fields
from spinstop.service.controller import stored
from spinstop.service.controller.controller import Controller
from spinstop.service.controller.states import ConflictError
from spinstop.service.models import Run
from spinstop.service.offline.convert import read_apart
from spinstop.service.store.database import StoreError

_MOST_AT_ONCE = 4
_SILENCE_S = 60
_BODY = {
    "requestBody": {
        "content": {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
    }
}


def create_router(controller: Controller) -> APIRouter:
    router = APIRouter(tags=["runs"])
    config = controller.services.config
    scratch = config.data / "spinstop-uploads"
    shutil.rmtree(scratch, ignore_errors=True)  # What a killed daemon left.
    places, reading = asyncio.Semaphore(_MOST_AT_ONCE), asyncio.Lock()

    @router.post("/runs/upload", status_code=201, responses=refusals(400, 409, 413, 503), openapi_extra=_BODY)
    async def upload_run(query: Annotated[UploadQuery, Query()], request: Request, response: Response) -> Run:
        """Stores the file in the body as a new run, and starts its analysis. A folder is sent as a zip."""
        try:
            given = given_fields(Reanalysis.model_validate_json(query.settings))
        except ValidationError as error:
            faults = [{**fault, "loc": ("query", "settings", *fault["loc"])} for fault in error.errors()]
            raise RequestValidationError(faults) from None
        if places.locked():
            raise ConflictError(f"{_MOST_AT_ONCE} files are being uploaded: wait until one is done")
        stored.check_room(controller)
        name = PureWindowsPath(query.name).name or "upload"
        hints = Hints(
            **{key: value for key, value in given_fields(query).items() if key in Hints.model_fields}
        )
        async with places:
            folder = _new_folder(scratch)
            try:
                file = await _receive(request, folder / "sent" / _safe(name), config.max_upload_bytes)
                async with reading:
                    recording = await read_apart(file, hints, folder / "read.npz")
                    run = await stored.import_recording(controller, name, recording, given)
                    del recording  # Windows cannot remove a file that is mapped.
            except FormatError as error:
                raise SettingError("file", str(error).replace(_safe(name), name)) from None
            finally:
                await asyncio.to_thread(shutil.rmtree, folder, ignore_errors=True)
        response.headers["Location"] = f"/api/v1/runs/{run.id}"
        return run

    return router


def _safe(name: str) -> str:
    """A name that is an ordinary file on every system. It keeps the ending, which may tell the format."""
    return "file-" + re.sub(r"[^A-Za-z0-9.]+", "-", name)[-100:].rstrip(".")


def _new_folder(parent: Path) -> Path:
    try:
        parent.mkdir(0o700, exist_ok=True)
        return Path(mkdtemp(dir=parent))
    except OSError as error:
        raise StoreError(f"the upload cannot be stored: {error.strerror}") from error


async def _receive(request: Request, path: Path, limit: int) -> Path:
    """Writes the body to `path` as it comes, so that it is never held in memory."""
    too_long = HTTPException(413, f"the file is over the limit of {limit:,} bytes")
    if float(request.headers.get("content-length", "0")) > limit:
        raise too_long
    try:
        path.parent.mkdir()
        with path.open("wb") as file:
            chunks = request.stream()
            while chunk := await asyncio.wait_for(anext(chunks, b""), _SILENCE_S):
                if file.tell() + len(chunk) > limit:
                    raise too_long
                await asyncio.to_thread(file.write, chunk)
    except (ClientDisconnect, TimeoutError):
        raise HTTPException(400, "the upload broke off") from None
    except OSError as error:
        raise StoreError(f"the upload cannot be stored: {error.strerror}") from error
    return path
