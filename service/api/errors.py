"""Failures as HTTP answers."""

import json
from collections.abc import Mapping
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from spinstop.drivers.driver import InstrumentError
from spinstop.processing.types import SettingError
from spinstop.service.controller.states import ConflictError, NotFoundError
from spinstop.service.models import Problem
from spinstop.service.store.database import StoreError
from spinstop.service.store.sharing import LenderGoneError

_STATUS: dict[type[Exception], int] = {
    NotFoundError: 404,
    LenderGoneError: 409,
    ConflictError: 409,
    InstrumentError: 503,
    StoreError: 503,
}
_MEANINGS = {
    400: "The body is not JSON text",
    401: "The token is missing or wrong",
    403: "The request comes from another site",
    404: "There is no such run, instrument or recipe",
    409: "The instrument is busy, or the run's state does not allow it",
    413: "The request is too long",
    503: "The store or the instrument cannot be used",
}
_MOST_FAULTS = 50


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """For a route's `responses`."""
    return {status: {"model": Problem, "description": _MEANINGS[status]} for status in statuses}


def handle_errors(app: FastAPI) -> None:
    for kind in _STATUS:
        app.add_exception_handler(kind, _refuse)

    @app.exception_handler(SettingError)
    async def refuse_setting(request: Request, error: SettingError) -> Response:
        where = ["query" if request.method == "GET" else "body", *error.field.split(".", 1)]
        return _answer(422, [{"loc": where, "msg": error.message, "type": "value_error"}])

    @app.exception_handler(RequestValidationError)
    async def refuse_request(request: Request, error: RequestValidationError) -> Response:
        return _answer(422, [_fault(fault) for fault in error.errors()[:_MOST_FAULTS]])


async def _refuse(request: Request, error: Exception) -> Response:
    return _answer(next(status for kind, status in _STATUS.items() if isinstance(error, kind)), str(error))


def _fault(fault: Mapping[str, Any]) -> dict[str, Any]:
    """Leaves out the input, which may be what JSON cannot hold."""
    not_json = isinstance(fault.get("input"), bytes)
    message = "send the body with Content-Type: application/json" if not_json else fault["msg"]
    return {"loc": fault["loc"], "msg": message.removeprefix("Value error, "), "type": fault["type"]}


def _answer(status: int, detail: object) -> Response:
    # Written in ASCII, because a refusal may quote text that has no UTF-8 form.
    return Response(json.dumps({"detail": detail}), status, media_type="application/json")
