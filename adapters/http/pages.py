"""Serves the web UI's files and the sign-in form."""

import html
from base64 import b64encode
from functools import cache
from hashlib import sha256
from importlib.resources import files
from urllib.parse import parse_qs, parse_qsl, urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import HTMLResponse, RedirectResponse

from .access import SESSION_COOKIE
from .dependencies import ContextDep
from .problems import problem_response

_PAGE_FOLDER = files(__package__) / "page"
_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_SIGN_IN_TEMPLATE = (_PAGE_FOLDER / "sign-in.html").read_text("utf-8")


def _inline_style_hash(document: str) -> str:
    style = document.partition("<style>")[2].partition("</style>")[0]
    return "sha256-" + b64encode(sha256(style.encode()).digest()).decode()


CONTENT_SECURITY_POLICY = "; ".join(
    [
        "default-src 'none'",
        "script-src 'self'",
        # The style sheets need a token, so the sign-in form has an inline style.
        f"style-src 'self' '{_inline_style_hash(_SIGN_IN_TEMPLATE)}'",
        "img-src 'self' data:",
        "connect-src 'self'",
        "form-action 'self'",
        "base-uri 'none'",
        "frame-ancestors 'none'",
        "require-trusted-types-for 'script'",
    ]
)

router = APIRouter(include_in_schema=False)


@router.get("/")
async def page() -> Response:
    """Return the web UI's one page. Its script chooses a view from the URL's query string."""
    return HTMLResponse((_PAGE_FOLDER / "index.html").read_bytes())


@router.get("/assets/{name}")
async def asset(name: str) -> Response:
    """Return a script, style sheet or image of the web UI."""
    content = _read_assets().get(name)
    if content is None:
        return problem_response(404, "the web UI has no such file.")
    extension = name.rpartition(".")[2]
    return Response(content, media_type=_MEDIA_TYPES[extension])


@router.get("/sign-in")
async def sign_in_form(request: Request) -> Response:
    """Return the sign-in form."""
    return sign_in_page(request)


@router.post("/sign-in")
async def sign_in(request: Request, context: ContextDep) -> Response:
    """Exchange a token for a cookie that scripts cannot read."""
    form = parse_qs((await request.body()).decode("latin-1"))
    secret = form.get("token", [""])[0]
    token = context.access.find_token(secret.strip().encode(errors="replace"))
    if token is None:
        return sign_in_page(request, 401, "That is not a token of this server.")
    query = _reencoded_query(request)
    response = RedirectResponse(f"/?{query}" if query else "/", 303)
    # Behind a proxy that terminates TLS, only the Origin shows that the browser uses HTTPS.
    is_https = request.headers.get("origin", "").startswith("https:")
    response.set_cookie(
        SESSION_COOKIE, token.session_cookie, httponly=True, samesite="lax", secure=is_https
    )
    return response


@router.post("/sign-out")
async def sign_out() -> Response:
    """Have the browser forget its cookie."""
    response = RedirectResponse("/", 303)
    response.delete_cookie(SESSION_COOKIE, httponly=True, samesite="lax")
    return response


def sign_in_page(request: Request, status: int = 200, error: str = "") -> Response:
    """Return the sign-in form. It keeps the request's query string, to open that view next."""
    text = _SIGN_IN_TEMPLATE.replace("{error}", error)
    text = text.replace("{query}", html.escape(_reencoded_query(request)))
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return HTMLResponse(text, status, headers)


@cache
def _read_assets() -> dict[str, bytes]:
    """Return every asset by name, so that a name in a URL is never used as a path."""
    return {file.name: file.read_bytes() for file in (_PAGE_FOLDER / "assets").iterdir()}


def _reencoded_query(request: Request) -> str:
    """Return the request's query string, encoded again so that it is safe in a header."""
    return urlencode(parse_qsl(request.scope["query_string"].decode("latin-1")))
