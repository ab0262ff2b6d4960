"""What every request passes on its way in, and every response on its way out."""

import anyio
from fastapi import Request, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ..files.json_text import JsonError, parse_json
from .access import Access, Token
from .pages import POLICY, sign_in_page
from .problems import problem

_BODY_PATIENCE = 30.0
_SMALL_BODY = 16 * 1024
_HEADERS = [
    (b"content-security-policy", POLICY.encode()),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


class RequestMiddleware:
    """Checks access, then reads a bounded body, so that a route only ever sees a whole command."""

    def __init__(self, app: ASGIApp, access: Access, max_payload: int) -> None:
        self._app = app
        self._access = access
        self._limit = max_payload

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Serve one request."""

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        request = Request(scope)
        admitted = self._access.admit(request)
        # Whether a webhook's signature stands in for a token is for its route to say.
        is_webhook = request.method == "POST" and scope["path"].startswith("/webhooks/")
        if isinstance(admitted, Response) and not is_webhook:
            wants_page = admitted.status_code == 401 and scope["path"] == "/"
            refusal = sign_in_page(scope["query_string"], 401) if wants_page else admitted
            await refusal(scope, receive, send_with_headers)
            return
        scope["state"] = {"token": admitted if isinstance(admitted, Token) else None}
        scope["state"]["refusal"] = admitted if isinstance(admitted, Response) else None
        body = await self._body(request, receive)
        if isinstance(body, Response):
            await body(scope, receive, send_with_headers)
            return
        unread: list[Message] = [{"type": "http.request", "body": body, "more_body": False}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        await self._app(scope, receive_again, send_with_headers)

    async def _body(self, request: Request, receive: Receive) -> bytes | Response:
        scope, body = request.scope, bytearray()
        limit = _SMALL_BODY if scope["path"] == "/sign-in" else self._limit
        announced, more = int(request.headers.get("content-length") or 0), True
        while more and max(announced, len(body)) <= limit:
            message: Message = {"type": "http.disconnect"}
            with anyio.move_on_after(_BODY_PATIENCE):
                message = await receive()
            if message["type"] != "http.request":
                return problem(408, "the body did not arrive whole.", {"Connection": "close"})
            body += message.get("body", b"")
            more = message.get("more_body", False)
        if max(announced, len(body)) > limit:
            return problem(413, f"the body is larger than {limit:,} bytes (WAKELINE_MAX_PAYLOAD).")
        if body and scope["path"].startswith("/api/"):
            try:
                parse_json(body.decode("utf-8-sig"))
            except (UnicodeError, JsonError) as error:
                cause = error if isinstance(error, JsonError) else "it is not UTF-8"
                return problem(400, f"the body is not valid JSON: {cause}.")
            # It is JSON whatever it was called, as `curl -d` calls it a form.
            others = [header for header in scope["headers"] if header[0] != b"content-type"]
            scope["headers"] = [*others, (b"content-type", b"application/json")]
        return bytes(body)
