"""The page's files, and signing in to it."""

import html
import re
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from urllib.parse import parse_qs, parse_qsl, urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from .access import COOKIE
from .common import service_of
from .problems import problem

_FOLDER = files(__package__) / "page"
_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_SIGN_IN = (_FOLDER / "sign-in.html").read_text("utf-8")
# Every other file needs a token, so the sign-in page carries its own style, allowed by its hash.
_STYLE = b64encode(sha256(re.split("</?style>", _SIGN_IN)[1].encode()).digest()).decode()
POLICY = (
    f"default-src 'none'; script-src 'self'; style-src 'self' 'sha256-{_STYLE}'; "
    "img-src 'self' data:; connect-src 'self'; form-action 'self'; base-uri 'none'; "
    "frame-ancestors 'none'; require-trusted-types-for 'script'"
)

router = APIRouter(include_in_schema=False)


@cache
def _assets() -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (_FOLDER / "assets").iterdir()}


@router.get("/")
async def page() -> Response:
    """Return the page. Its address's query says what it shows."""
    return HTMLResponse((_FOLDER / "index.html").read_bytes())


@router.get("/assets/{name}")
async def asset(name: str) -> Response:
    """Return a script, style or image of the page."""
    if name not in _assets():
        return problem(404, "the page has no such file.")
    return Response(_assets()[name], media_type=_MEDIA_TYPES[name.rpartition(".")[2]])


def sign_in_page(query: bytes, status: int = 200, complaint: str = "") -> Response:
    """Return the form, which leads on to the address that was asked for."""
    text = _SIGN_IN.replace("{complaint}", complaint).replace("{query}", html.escape(_clean(query)))
    return HTMLResponse(text, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)


def _clean(query: bytes) -> str:
    return urlencode(parse_qsl(query.decode("latin-1")))


@router.get("/sign-in")
async def sign_in_form(request: Request) -> Response:
    """Return the form."""
    return sign_in_page(request.scope["query_string"])


@router.post("/sign-in")
async def sign_in(request: Request) -> Response:
    """Exchange a token for a cookie that scripts cannot read."""
    query = request.scope["query_string"]
    secret = parse_qs((await request.body()).decode("latin-1")).get("token", [""])[0]
    token = service_of(request).access.token_for(secret.strip().encode(errors="replace"))
    if token is None:
        return sign_in_page(query, 401, "That is not a token of this server.")
    response = RedirectResponse(f"/?{_clean(query)}".removesuffix("?"), 303)
    secure = request.headers.get("origin", "").startswith("https:")
    response.set_cookie(COOKIE, token.session, httponly=True, samesite="lax", secure=secure)
    return response
