"""Every failure as an RFC 9457 problem document."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from ...domain import errors

MEDIA_TYPE = "application/problem+json"
SCHEMA = {
    "type": "object",
    "required": ["type", "title", "status", "detail"],
    "properties": {
        "type": {"type": "string"},
        "title": {"type": "string"},
        "status": {"type": "integer"},
        "detail": {"type": "string", "description": "The cause and the cure."},
        "errors": {
            "type": "array",
            "items": {
                "type": "object",
                "properties": {"field": {"type": "string"}, "message": {"type": "string"}},
            },
        },
    },
}
# The first that fits wins.
_STATUSES = (
    (errors.NotFoundError, 404),
    (errors.InputError, 422),
    (errors.PositionConflictError, 412),
    (errors.RefusedError, 409),
    (errors.HistoryError, 409),
    (errors.WakelineError, 503),
)


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, **more: Any
) -> Response:
    """Return a problem document. Its text is ASCII, whatever a request held."""
    title = HTTPStatus(status).phrase
    body = {"type": "about:blank", "title": title, "status": status, "detail": detail, **more}
    return Response(json.dumps(body), status, headers, MEDIA_TYPE)


def explain_failures(app: FastAPI) -> None:
    """Make an application answer each kind of failure with a problem document."""

    @app.exception_handler(errors.WakelineError)
    async def refused(_: Request, error: errors.WakelineError) -> Response:
        status = next(status for kind, status in _STATUSES if isinstance(error, kind))
        return problem(status, str(error), {"Retry-After": "1"} if status == 503 else None)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        faults = [
            {"field": ".".join(map(str, one["loc"][1:] or one["loc"]))[:200], "message": one["msg"]}
            for one in error.errors()[:20]
        ]
        detail = " ".join(f"{fault['field']}: {fault['message']}." for fault in faults)
        return problem(422, detail, errors=faults)

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> Response:
        if error.status_code not in (404, 405):
            return problem(error.status_code, error.detail, error.headers)
        detail = f"{request.method} {request.url.path[:200]} is no route. /openapi.json lists them."
        return problem(error.status_code, detail, error.headers)
