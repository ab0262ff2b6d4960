"""Who gets in."""

import hmac
import ipaddress
import os
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from fastapi import Request, Response

from ...domain.errors import DefinitionError, InputError
from ..configuration import Configuration
from .problems import problem

COOKIE = "wakeline_session"
_OPEN_PATHS = frozenset({"/healthz", "/readyz", "/sign-in"})
_READING = frozenset({"GET", "HEAD", "OPTIONS"})


class Token(NamedTuple):
    """A bearer token. Its name is the actor on its events."""

    name: str
    secret: bytes
    may_write: bool

    @property
    def session(self) -> str:
        """Return what a browser keeps in its place. Every server with the token knows it."""
        return hmac.digest(self.secret, b"wakeline session", "sha256").hex()

    def __repr__(self) -> str:
        return f"Token({self.name!r})"


def tokens_in(configuration: Configuration) -> list[Token]:
    """Return the tokens of WAKELINE_TOKEN and of `tokens:`, or raise `InputError`."""
    tokens = [Token("token", secret, True)] if (secret := _secret("WAKELINE_TOKEN")) else []
    for name, setting in configuration.settings.tokens.items():
        if not (secret := _secret(setting.env)):
            text = f'the token "{name}" is read from {setting.env}, which is not set. Set it.'
            raise DefinitionError([configuration.problem(text, ("tokens", name))])
        if twin := next((token for token in tokens if token.secret == secret), None):
            raise InputError(f'the tokens "{twin.name}" and "{name}" are the same. Change one.')
        tokens.append(Token(name, secret, setting.role == "write"))
    return tokens


def _secret(variable: str) -> bytes:
    return os.fsencode(os.environ.get(variable, "").strip())


def is_loopback(host: str) -> bool:
    """Tell whether a host can only be this machine."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    """Decides on each request before any route sees it, so that no route can forget to."""

    def __init__(self, tokens: Sequence[Token]) -> None:
        self.tokens = tokens

    def token_for(self, secret: bytes) -> Token | None:
        """Return the token that a secret is."""
        return next((one for one in self.tokens if hmac.compare_digest(one.secret, secret)), None)

    def admit(self, request: Request) -> Token | Response | None:
        """Return the request's token, None if it needs none, or else its refusal."""
        if not self.tokens:
            if is_loopback(_host_name(request)) and _is_same_origin(request):
                return None
            return problem(403, "with no token set, only pages of this server itself may call it.")
        if request.scope["path"] in _OPEN_PATHS:
            return None
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme:
            token = (
                self.token_for(secret.strip().encode("latin-1"))
                if scheme.lower() == "bearer"
                else None
            )
        else:
            token = self._signed_in(request)
        if token is None:
            detail = "this needs a valid token, as: Authorization: Bearer TOKEN"
            return problem(401, detail, {"WWW-Authenticate": "Bearer"})
        if request.method not in _READING and not token.may_write:
            return problem(403, f'the token "{token.name}" may only read.')
        # A browser sends its cookie whichever page asks it to.
        if not scheme and not _is_same_origin(request):
            return problem(403, "a page of another origin may not use this session.")
        return token

    def _signed_in(self, request: Request) -> Token | None:
        cookie = request.cookies.get(COOKIE, "").encode(errors="replace")
        matches = (one for one in self.tokens if hmac.compare_digest(one.session.encode(), cookie))
        return next(matches, None)


def _host_name(request: Request) -> str:
    try:
        return urlsplit(f"//{request.headers.get('host', '')}").hostname or ""
    except ValueError:
        return ""


def _is_same_origin(request: Request) -> bool:
    host = request.headers.get("host", "")
    return request.headers.get("origin") in (None, f"http://{host}", f"https://{host}")
