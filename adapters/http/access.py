"""Authentication and authorisation of requests."""

import hmac
import ipaddress
import os
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from fastapi import Request, Response

from ...domain.errors import DefinitionError, InputError
from ..configuration import Configuration
from .problems import problem_response

SESSION_COOKIE = "wakeline_session"
_PUBLIC_PATHS = frozenset({"/healthz", "/readyz", "/sign-in", "/sign-out"})
# A statement may only read, so its route decides.
_STATEMENT_PATH = "/api/v1/items/exec"
_READ_METHODS = frozenset({"GET", "HEAD", "OPTIONS"})


class Token(NamedTuple):
    """A bearer token. Its name is the actor of the events that its requests cause."""

    name: str
    secret: bytes
    """It is empty for somebody whom a host application has let in."""
    may_write: bool

    @property
    def session_cookie(self) -> str:
        """Return what a browser stores instead of the secret. It is the same on every server."""
        return hmac.digest(self.secret, b"wakeline session", "sha256").hex()

    def __repr__(self) -> str:
        return f"Token({self.name!r})"  # The secret must not reach a log.


class AccessDecision(NamedTuple):
    """The outcome of checking a request. Both fields are None if it needs no token."""

    token: Token | None = None
    refusal: Response | None = None


def read_tokens(configuration: Configuration) -> list[Token]:
    """Return the tokens of WAKELINE_TOKEN and of the `tokens` key, or raise `InputError`."""
    tokens = []
    if secret := _read_secret("WAKELINE_TOKEN"):
        tokens.append(Token("token", secret, may_write=True))
    for name, setting in configuration.settings.tokens.items():
        secret = _read_secret(setting.env)
        if not secret:
            message = f'the token "{name}" is read from {setting.env}, which is not set. Set it.'
            raise DefinitionError([configuration.problem(message, ("tokens", name))])
        for other in tokens:
            if other.secret == secret:
                raise InputError(
                    f'the tokens "{other.name}" and "{name}" are the same. Change one.'
                )
        tokens.append(Token(name, secret, may_write=setting.role == "write"))
    return tokens


def read_only_refusal(token: Token) -> Response:
    """Return the response to a change that a token may not make."""
    return problem_response(
        403, f'{"the token " if token.secret else ""}"{token.name}" may only read.'
    )


def is_loopback(host: str) -> bool:
    """Return whether a host name or an address can only mean this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class AccessControl:
    """Decides whether a request is allowed."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self._tokens = tokens
        self.requires_token = bool(tokens)

    def find_token(self, secret: bytes) -> Token | None:
        """Return the token that has this secret."""
        for token in self._tokens:
            if hmac.compare_digest(token.secret, secret):
                return token
        return None

    async def check(self, request: Request) -> AccessDecision:
        """Return the request's token, or the response that refuses the request."""
        if not self.requires_token:
            return _check_without_tokens(request)
        if request.scope["path"] in _PUBLIC_PATHS:
            return AccessDecision()

        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        uses_cookie = not scheme
        token = None
        if uses_cookie:
            token = self._find_token_by_cookie(request)
        elif scheme.lower() == "bearer":
            token = self.find_token(secret.strip().encode("latin-1"))

        if token is None:
            detail = "this needs a valid token, as: Authorization: Bearer TOKEN"
            refusal = problem_response(401, detail, {"WWW-Authenticate": "Bearer"})
            return AccessDecision(refusal=refusal)
        decision = check_role(request, token)
        # A browser sends the cookie even when another site's page makes the request.
        if decision.token and uses_cookie and not is_same_origin(request):
            return forbid("a page of another origin may not use this session.")
        return decision

    def _find_token_by_cookie(self, request: Request) -> Token | None:
        cookie = request.cookies.get(SESSION_COOKIE, "").encode(errors="replace")
        for token in self._tokens:
            if hmac.compare_digest(token.session_cookie.encode(), cookie):
                return token
        return None


def check_role(request: Request, token: Token) -> AccessDecision:
    """Refuse a request that may change something, unless its token may write."""
    may_change = request.method not in _READ_METHODS and request.scope["path"] != _STATEMENT_PATH
    if may_change and not token.may_write:
        return AccessDecision(refusal=read_only_refusal(token))
    return AccessDecision(token)


def _read_secret(variable: str) -> bytes:
    return os.fsencode(os.environ.get(variable, "").strip())


def _check_without_tokens(request: Request) -> AccessDecision:
    # Any site that is open in a local browser can reach a loopback port. Its requests have that
    # site as their Origin or, after DNS rebinding, as their Host.
    if is_loopback(_host_name(request)) and is_same_origin(request):
        return AccessDecision()
    return forbid("with no token set, only pages of this server itself may call it.")


def forbid(detail: str) -> AccessDecision:
    """Return the refusal of a request, whatever token it might bring."""
    return AccessDecision(refusal=problem_response(403, detail))


def _host_name(request: Request) -> str:
    host = request.headers.get("host", "")
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def is_same_origin(request: Request) -> bool:
    """Return whether a request comes from a page of this server, or from no page."""
    host = request.headers.get("host", "")
    return request.headers.get("origin") in (None, f"http://{host}", f"https://{host}")
