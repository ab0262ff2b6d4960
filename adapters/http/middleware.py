"""The checks on every request, and the headers on every response."""

import anyio
from fastapi import Request, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..files.json_text import JsonError, parse_json
from .dependencies import ServerContext
from .pages import CONTENT_SECURITY_POLICY, sign_in_page
from .problems import problem_response

_RECEIVE_TIMEOUT_SECONDS = 30.0
_MAX_SIGN_IN_BYTES = 16 * 1024
_SECURITY_HEADERS = [
    (b"content-security-policy", CONTENT_SECURITY_POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


class _RejectedError(Exception):
    """The request is answered with `response`, and reaches no route."""

    def __init__(self, response: Response) -> None:
        self.response = response


class RequestMiddleware:
    """Checks access and then reads the whole body, so that no route can forget either check."""

    def __init__(self, app: ASGIApp, context: ServerContext) -> None:
        self._app = app
        self._context = context

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one request."""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_SECURITY_HEADERS]
            await send(message)

        request = Request(scope)
        request.state.context = self._context
        try:
            await self._check_access(request)
            body = await self._read_body(request, receive)
            if body and scope["path"].startswith("/api/"):
                _check_json(body)
                _set_json_content_type(scope)
        except _RejectedError as rejection:
            await rejection.response(scope, receive, send_with_headers)
        else:
            await self._app(scope, _replay_body(body, receive), send_with_headers)

    async def _check_access(self, request: Request) -> None:
        decision = await self._context.access.check(request)
        request.state.access = decision
        if decision.refusal is None:
            return
        path = request.scope["path"]
        if request.method == "POST" and path.startswith("/webhooks/"):
            return  # A signature may stand in for a token, so the webhook's route decides.
        if path == "/" and decision.refusal.status_code == 401:
            raise _RejectedError(sign_in_page(request, 401))
        raise _RejectedError(decision.refusal)

    async def _read_body(self, request: Request, receive: Receive) -> bytes:
        is_sign_in = request.scope["path"] == "/sign-in"
        max_bytes = _MAX_SIGN_IN_BYTES if is_sign_in else self._context.settings.max_payload
        _check_size(int(request.headers.get("content-length") or 0), max_bytes)
        body = bytearray()
        while True:
            message = await _receive_chunk(receive)
            body += message.get("body", b"")
            _check_size(len(body), max_bytes)  # A chunked body announces no length.
            if not message.get("more_body"):
                return bytes(body)


async def _receive_chunk(receive: Receive) -> Message:
    with anyio.move_on_after(_RECEIVE_TIMEOUT_SECONDS):
        message = await receive()
        if message["type"] == "http.request":
            return message
    detail = "the body did not arrive whole."
    raise _RejectedError(problem_response(408, detail, {"Connection": "close"}))


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        detail = f"the body is larger than {max_bytes:,} bytes (WAKELINE_MAX_PAYLOAD)."
        raise _RejectedError(problem_response(413, detail))


def _check_json(body: bytes) -> None:
    """Apply wakeline's rules for JSON. FastAPI's parser would accept NaN, for example."""
    try:
        parse_json(body.decode("utf-8-sig"))
    except (UnicodeError, JsonError) as error:
        cause = error if isinstance(error, JsonError) else "it is not UTF-8"
        detail = f"the body is not valid JSON: {cause}."
        raise _RejectedError(problem_response(400, detail)) from None


def _set_json_content_type(scope: Scope) -> None:
    """Make FastAPI parse the body as JSON, although `curl -d` labels it as a form."""
    headers = [(name, value) for name, value in scope["headers"] if name != b"content-type"]
    scope["headers"] = [*headers, (b"content-type", b"application/json")]


def _replay_body(body: bytes, receive: Receive) -> Receive:
    """Return a `receive` that gives the body again, and after that waits for the disconnect."""
    unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

    async def receive_again() -> Message:
        if unread:
            return unread.pop()
        return await receive()

    return receive_again
