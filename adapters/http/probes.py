"""The routes that an orchestrator and Prometheus ask."""

from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST

from ...domain.errors import StoreError
from ..threads import in_thread
from .common import reply, service_of
from .problems import problem

router = APIRouter(tags=["health"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", response_model=dict[str, str], openapi_extra={"security": []})
async def healthz() -> Response:
    """Answer for as long as the process does."""
    return reply({"status": "ok"})


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", response_model=dict[str, str], openapi_extra={"security": []})
async def readyz(request: Request) -> Response:
    """Answer with 503 unless the store does."""
    try:
        await service_of(request).client._engine.store.leases.live()
    except StoreError:  # Anybody may ask, so the store's address is not told.
        return problem(503, 'the store does not answer. "wakeline doctor" says why.')
    return reply({"status": "ok"})


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
async def metrics(request: Request) -> Response:
    """Return the metrics, for Prometheus."""
    text = await in_thread(service_of(request).metrics.render)
    return Response(text, media_type=CONTENT_TYPE_LATEST)
