"""The API and the page as an ASGI application, which another mounts under a prefix."""

import asyncio
from collections.abc import Callable
from urllib.parse import quote

import anyio
from fastapi.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ...application.background import BackgroundTasks
from ...application.code.registry import CodeBundle
from ...application.logs import logger
from ...application.services import Services
from ...application.worker.options import WorkerOptions
from ..configuration import read_configuration
from ..metrics import Metrics
from ..settings import Settings
from ..wiring.services import build_services
from .access import read_tokens
from .app import build_app
from .context import server_context
from .hosted_access import HOST_SCOPE, Authorize, HostedAccess
from .middleware import RequestMiddleware

# Requests are answered even if the store is away, and the workflows are not yet registered.
_REGISTRATION_SECONDS = 5.0
_PUBLISH_AGAIN_SECONDS = 5.0
_KEPT_OF_A_SCOPE = (
    *("type", "asgi", "http_version", "method", "scheme"),
    *("query_string", "headers", "client", "server"),
)


class Mount:
    """A host runs no lifespan of what it mounts, so the first request on a loop connects."""

    def __init__(
        self, bundle: CodeBundle, read_settings: Callable[[], Settings], authorize: Authorize | None
    ) -> None:
        tokens = read_tokens(read_configuration(read_settings().config))
        self._access = HostedAccess(tokens, authorize)
        self._bundle = bundle
        self._read_settings = read_settings
        self._app = build_app(self._access.requires_token)
        self._app.openapi()["servers"] = [{"url": "."}]  # It is relative to the document.
        self._by_loop: dict[asyncio.AbstractEventLoop, asyncio.Future[ASGIApp]] = {}
        self._background = BackgroundTasks()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one request."""
        if scope["type"] == "lifespan":
            await _pass_lifespan(receive, send)
            return
        if scope["type"] != "http":
            await send({"type": "websocket.close"})
            return
        prefix = scope.get("root_path", "").rstrip("/")
        path = scope["path"].removeprefix(prefix)
        if not path:  # The page's addresses are relative to its own.
            await RedirectResponse(f"{quote(prefix)}/")(scope, receive, send)
            return

        async def send_with_prefix(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [_prefixed(prefix, *one) for one in message["headers"]]
            await send(message)

        # The host's routes, state and handlers of errors must not reach this application's.
        own = {key: scope[key] for key in _KEPT_OF_A_SCOPE if key in scope}
        app = await self._app_of_this_loop()
        await app({**own, "path": path, HOST_SCOPE: scope}, receive, send_with_prefix)

    async def _app_of_this_loop(self) -> ASGIApp:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            settings = self._read_settings()
            services = build_services(settings)
            ready = self._by_loop[loop] = loop.create_future()
            self._background.start(self._hold(settings, services, ready))
        return await asyncio.shield(self._by_loop[loop])

    async def _hold(
        self, settings: Settings, services: Services, ready: "asyncio.Future[ASGIApp]"
    ) -> None:
        """Keep the services open, until the loop ends and cancels this."""
        try:
            metrics = Metrics(services.queries.health, services.queries.workflows)
            metrics.watch(services.observers)
            async with server_context(
                services, settings, self._access, metrics, stopping=anyio.Event()
            ) as context:
                app = RequestMiddleware(self._app, context)

                def accept_requests() -> None:
                    if not ready.done():
                        ready.set_result(app)

                ready.get_loop().call_later(_REGISTRATION_SECONDS, accept_requests)
                await self._publish(services, accept_requests)
        finally:
            del self._by_loop[ready.get_loop()]
            ready.cancel()
            await services.close()

    async def _publish(self, services: Services, accept_requests: Callable[[], None]) -> None:
        async def serve() -> None:
            accept_requests()
            await anyio.sleep_forever()

        if not (self._bundle.workflows or self._bundle.reactors):
            await serve()
        while True:
            try:
                await services.new_publisher(self._bundle, WorkerOptions()).run(serve)
            except Exception as error:
                logger().error("cannot register the workflows", error=str(error))
            accept_requests()
            await anyio.sleep(_PUBLISH_AGAIN_SECONDS)


def _prefixed(prefix: str, name: bytes, value: bytes) -> tuple[bytes, bytes]:
    """Return a response's header, with any path in it put under the prefix."""
    path = quote(prefix).encode()
    if name == b"location" and value.startswith(b"/"):
        return name, path + value
    if name == b"set-cookie":
        return name, value.replace(b"; Path=/", b"; Path=" + path + b"/")
    return name, value


async def _pass_lifespan(receive: Receive, send: Send) -> None:
    for step in ("startup", "shutdown"):
        await receive()
        await send({"type": f"lifespan.{step}.complete"})
