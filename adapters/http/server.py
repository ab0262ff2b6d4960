"""Puts the routes together, and serves them."""

import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

import uvicorn
from fastapi import FastAPI

from ...application.logs import logger
from ...domain.errors import InputError
from ..api.async_client import AsyncClient
from ..metrics import Metrics
from . import items, namespace, pages, probes, problems, reactors, runs, sources, travel, workflows
from .access import Access, is_loopback
from .common import Service
from .middleware import RequestMiddleware
from .streams import Streams

ROUTERS = [
    runs.router,
    travel.router,
    items.router,
    sources.router,
    reactors.router,
    workflows.router,
    namespace.router,
    probes.router,
    pages.router,
]
_SHUTDOWN_PATIENCE = 3


def make_app(service: Service) -> FastAPI:
    """Return the application. FastAPI's own docs pages are off, since they load outside code."""
    failure = {
        "description": "A problem.",
        "content": {problems.MEDIA_TYPE: {"schema": problems.SCHEMA}},
    }
    app = FastAPI(
        title="wakeline",
        version=version("wakeline"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": failure, 503: failure},
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    problems.explain_failures(app)
    for router in ROUTERS:
        app.include_router(router)
    document = app.openapi()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    if service.access.tokens:
        document["security"] = [{"token": []}]
    return app


def listen(host: str, port: int, access: Access) -> socket.socket:
    """Return a socket that is bound and takes no connections yet, or raise `InputError`."""
    if not access.tokens and not is_loopback(host):
        raise InputError(
            f"anybody who reaches {host or 'this machine'} could start and cancel runs. "
            "Set WAKELINE_TOKEN, or leave --host at 127.0.0.1."
        )
    bound = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind((host, port))
    except (OSError, TypeError, UnicodeError) as error:
        bound.close()
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot listen on {host}:{port}: {cause}. Choose another --port."
        ) from None
    return bound


class _Uvicorn(uvicorn.Server):
    announce: Callable[[], None]

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # They are the command's, which has a worker to stop as well.

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self.announce()


class _ToStructlog(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # A stream that is dropped on purpose is no error.
        if "without completing response" not in record.getMessage():
            failure: dict[str, Any] = {"exc_info": record.exc_info} if record.exc_info else {}
            logger().log(record.levelno, record.getMessage().strip(), **failure)


class HttpServer:
    """uvicorn, on the caller's event loop."""

    def __init__(
        self, client: AsyncClient, access: Access, metrics: Metrics, bound: socket.socket
    ) -> None:
        self._streams, self._socket = Streams(client._engine), bound
        app = make_app(Service(client, access, metrics, self._streams))
        self._server = _Uvicorn(
            uvicorn.Config(
                RequestMiddleware(app, access, client._engine.max_payload),
                interface="asgi3",
                lifespan="off",
                ws="none",
                log_config=None,
                access_log=False,
                server_header=False,
                timeout_graceful_shutdown=_SHUTDOWN_PATIENCE,
            )
        )
        host, port = bound.getsockname()[:2]
        self.url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    async def run(self, announce: Callable[[], None]) -> None:
        """Serve until stopped, calling `announce` once requests are taken."""
        log = logging.getLogger("uvicorn")
        log.handlers, log.propagate = [_ToStructlog(logging.WARNING)], False
        self._server.announce = announce
        await self._server.serve([self._socket])

    def stop(self) -> None:
        """Take no more requests, and end the streams."""
        self._server.should_exit = True
        self._streams.closing.set()
