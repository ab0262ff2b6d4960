"""Turns every failure into an RFC 9457 problem document."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from ...domain import errors

_MEDIA_TYPE = "application/problem+json"
_SCHEMA = {
    "type": "object",
    "required": ["type", "title", "status", "detail"],
    "properties": {
        "type": {"type": "string"},
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string", "description": "What went wrong, and how to fix it."},
        "code": {"type": "string", "description": "For an entity's refusal: its code."},
        "errors": {
            "type": "array",
            "items": {
                "type": "object",
                "properties": {"field": {"type": "string"}, "message": {"type": "string"}},
            },
        },
    },
}
PROBLEM_OPENAPI = {"description": "A problem.", "content": {_MEDIA_TYPE: {"schema": _SCHEMA}}}

# The first match is used, so a subclass must come before its base class.
_STATUS_BY_ERROR = (
    (errors.NotFoundError, 404),
    (errors.InputError, 422),
    (errors.PositionConflictError, 412),
    (errors.RefusedError, 409),
    (errors.HistoryError, 409),
    (errors.WaitTimeoutError, 504),
)
# These keep a problem document small, however large the request was.
_MAX_FIELD_ERRORS = 20
_MAX_QUOTED_LENGTH = 200


def problem_response(
    status: int, detail: str, headers: Mapping[str, str] | None = None, **extensions: Any
) -> Response:
    """Return a problem document. It is ASCII, so it can quote even invalid Unicode."""
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail,
        **extensions,
    }
    return Response(json.dumps(body), status, headers, _MEDIA_TYPE)


def add_error_handlers(app: FastAPI) -> None:
    """Make an application answer each kind of failure with a problem document."""
    app.exception_handler(errors.WakelineError)(_handle_wakeline_error)
    app.exception_handler(RequestValidationError)(_handle_validation_error)
    app.exception_handler(HTTPException)(_handle_http_error)


async def _handle_wakeline_error(_: Request, error: errors.WakelineError) -> Response:
    if isinstance(error, errors.Refuse):
        return problem_response(409, str(error), code=error.code)
    for error_class, status in _STATUS_BY_ERROR:
        if isinstance(error, error_class):
            return problem_response(status, str(error))
    return problem_response(503, str(error), {"Retry-After": "1"})


async def _handle_validation_error(_: Request, error: RequestValidationError) -> Response:
    field_errors = []
    for details in error.errors()[:_MAX_FIELD_ERRORS]:
        # A location begins with "body", "query" or the like, which is shown only if it is all.
        location = details["loc"][1:] or details["loc"]
        field = ".".join(map(str, location))
        field_errors.append({"field": field[:_MAX_QUOTED_LENGTH], "message": details["msg"]})
    detail = " ".join(f"{entry['field']}: {entry['message']}." for entry in field_errors)
    return problem_response(422, detail, errors=field_errors)


async def _handle_http_error(request: Request, error: HTTPException) -> Response:
    detail = error.detail
    if error.status_code in (404, 405):
        path = request.url.path[:_MAX_QUOTED_LENGTH]
        detail = f"{request.method} {path} is no route. /openapi.json lists them."
    return problem_response(error.status_code, detail, error.headers)
