"""Binds a socket and serves the application on it, with uvicorn."""

import asyncio
import logging
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import anyio
import uvicorn
from starlette.types import ASGIApp

from ...application.logs import logger
from ...application.services import Services
from ...domain.errors import InputError
from ..configuration import read_configuration
from ..metrics import Metrics
from ..settings import Settings
from .access import AccessControl, is_loopback, read_tokens
from .app import build_app
from .context import server_context
from .middleware import RequestMiddleware

_SHUTDOWN_GRACE_SECONDS = 3


@contextmanager
def open_server(
    services: Services, settings: Settings, metrics: Metrics, host: str, port: int
) -> Iterator["HttpServer"]:
    """Read the tokens and bind the socket, or raise `InputError`. It does not use the store."""
    access = AccessControl(read_tokens(read_configuration(settings.config)))
    if not access.requires_token and not is_loopback(host):
        raise InputError(
            f"anybody who reaches {host or 'this machine'} could start and cancel runs. "
            "Set WAKELINE_TOKEN, or leave --host at 127.0.0.1."
        )
    with _bind(host, port) as bound_socket:
        yield HttpServer(services, settings, metrics, access, bound_socket)


class HttpServer:
    """The HTTP API and the web UI, on the caller's event loop. `open_server` creates one."""

    def __init__(
        self,
        services: Services,
        settings: Settings,
        metrics: Metrics,
        access: AccessControl,
        bound_socket: socket.socket,
    ) -> None:
        self._services = services
        self._settings = settings
        self._metrics = metrics
        self._access = access
        self._socket = bound_socket
        self._stopping = anyio.Event()
        self._app = build_app(access.requires_token)
        self._uvicorn = _Uvicorn()
        self.url = _url_of(bound_socket)

    async def run(self, on_started: Callable[[], None]) -> None:
        """Serve until `stop` is called. Call `on_started` once connections are accepted."""
        _forward_uvicorn_logs()
        async with server_context(
            self._services, self._settings, self._access, self._metrics, self._stopping
        ) as context:
            app = RequestMiddleware(self._app, context)
            await self._uvicorn.serve_on(self._socket, app, on_started)

    def stop(self) -> None:
        """Accept no more requests, and end the open streams. Call it on the event loop."""
        self._uvicorn.should_exit = True
        self._stopping.set()


class _Uvicorn(uvicorn.Server):
    """uvicorn's server, with a callback after start-up and without its signal handlers."""

    def __init__(self) -> None:
        config = uvicorn.Config(
            app="",  # `serve_on` gives it.
            interface="asgi3",
            lifespan="off",
            ws="none",
            log_config=None,
            access_log=False,
            server_header=False,
            timeout_graceful_shutdown=_SHUTDOWN_GRACE_SECONDS,
        )
        super().__init__(config)

    async def serve_on(
        self, bound_socket: socket.socket, app: ASGIApp, on_started: Callable[[], None]
    ) -> None:
        self.config.app = app
        self._on_started = on_started
        await self.serve([bound_socket])

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        self._on_started()

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # The caller handles signals, because it may have a worker to stop as well.


class _StructlogHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().strip()
        if "without completing response" in message:
            return  # Streams are left incomplete on purpose: see streaming.py.
        if record.exc_info and record.exc_info[0] is asyncio.CancelledError:
            return  # One line has said how many requests a shutdown has cut off.
        if record.exc_info:
            logger().log(record.levelno, message, exc_info=record.exc_info)
        else:
            logger().log(record.levelno, message)


def _forward_uvicorn_logs() -> None:
    uvicorn_logger = logging.getLogger("uvicorn")
    uvicorn_logger.handlers = [_StructlogHandler(logging.WARNING)]
    uvicorn_logger.propagate = False


def _bind(host: str, port: int) -> socket.socket:
    """Return a socket that is bound but not yet listening, or raise `InputError`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    new_socket = socket.socket(family)
    try:
        new_socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        new_socket.bind((host, port))
    except (OSError, TypeError, UnicodeError) as error:  # The last two are for a malformed host.
        new_socket.close()
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"cannot listen on {host}:{port}: {cause}. Choose another --port."
        ) from None
    return new_socket


def _url_of(bound_socket: socket.socket) -> str:
    host, port = bound_socket.getsockname()[:2]
    if bound_socket.family == socket.AF_INET6:
        host = f"[{host}]"
    return f"http://{host}:{port}"
