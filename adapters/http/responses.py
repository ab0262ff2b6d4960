"""Renders JSON responses.

Routes return these instead of leaving serialisation to FastAPI, so that the API and `--json` give
the same JSON. A route's `response_model` only describes the response in /openapi.json.
"""

import json
from collections.abc import Iterable, Mapping

from fastapi import Response

from ...domain.events import Event
from ...projections.record import JsonRecord


def json_response(
    value: object, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Return a response with a record, or with a plain JSON value."""
    if isinstance(value, JsonRecord):
        value = value.to_json()
    return Response(json.dumps(value, separators=(",", ":")), status, headers, "application/json")


def list_response(records: Iterable[JsonRecord | Event]) -> Response:
    """Return a response with a whole list, as `{"items": [...]}`."""
    return json_response({"items": [record.to_json() for record in records]})
