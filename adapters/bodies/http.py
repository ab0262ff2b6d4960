"""Makes the request of an `http` task. No variable's value reaches an error."""

import os
import re
import ssl
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TYPE_CHECKING
from urllib.parse import quote as percent_encoded

from ...application.code.bodies import AttemptError
from ...application.code.context import Context, value_at, whole
from ...domain.definitions.http_call import HttpCall, has_fixed_host
from ...domain.failures import BAD_ARGUMENTS, BAD_RESULT, Error
from ...domain.values import MISSING, Json, encode, escape_surrogates
from ...domain.wording import quote, suggestion
from ..files.json_text import json_or_text
from .functions import as_result

if TYPE_CHECKING:
    import httpx

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SLOT = re.compile(r"\$\{(\w+)\}|\{\{\s*([^{}]*?)\s*\}\}")
_SHOWN_OF_A_REPLY = 500
_LONGEST_RETRY_AFTER = 86400.0


class HttpBody:
    """One request for each attempt. A redirect is not followed, since it could change the host."""

    def __init__(self, call: HttpCall) -> None:
        self._call = call

    async def __call__(self, context: Context, max_payload: int) -> Json:
        """Return the reply: parsed if it is JSON, and otherwise as text."""
        import httpx

        filling = _Filling(context)
        try:
            async with (
                httpx.AsyncClient(verify=_trust(), timeout=None) as client,
                client.stream(self._call.method, **self._request(filling, context)) as reply,
            ):
                body = bytearray()
                async for chunk in reply.aiter_bytes():
                    body += chunk
                    if len(body) > max_payload:
                        break
        except (httpx.InvalidURL, httpx.LocalProtocolError, UnicodeError):
            raise _bad_arguments("the URL or a header is not valid once it is filled in.") from None
        except httpx.DecodingError as error:
            text = f"the reply to {self._subject} cannot be unpacked: {error}"
            raise AttemptError(Error(BAD_RESULT, text)) from None
        except httpx.HTTPError as error:
            text = filling.masked(f"{self._subject} failed: {str(error) or type(error).__name__}")
            raise AttemptError(Error("http_unreachable", text), ("ConnectionError",)) from None
        text = _text_of(body, reply.encoding)
        if not reply.is_success:
            shown = filling.masked(text)[:_SHOWN_OF_A_REPLY]
            shown = f"{self._subject} got {reply.status_code}: {shown}"
            failure = AttemptError(Error(f"http_{reply.status_code}", shown.rstrip(": ")))
            failure.retry_after = _retry_after(reply)
            raise failure
        if len(body) > max_payload:
            cause = f"the reply is larger than {max_payload:,} bytes (WAKELINE_MAX_PAYLOAD)."
            raise AttemptError(Error(BAD_RESULT, cause))
        return as_result(json_or_text(text) if text else None, max_payload)

    @property
    def _subject(self) -> str:
        return f"{self._call.method} {self._call.url}"

    def _request(self, filling: "_Filling", context: Context) -> dict[str, Json]:
        call = self._call
        if not has_fixed_host(_VARIABLE.sub(lambda found: filling.variable(found[1]), call.url)):
            raise _bad_arguments(f"{call.url} names no http or https host, with its variables set.")
        headers = {"idempotency-key": context.idempotency_key, "user-agent": "wakeline"}
        content = None
        if call.json_ is not None or call.method not in ("GET", "HEAD"):
            content = encode(whole(context) if call.json_ is None else filling.json(call.json_))
            headers["content-type"] = "application/json"
        headers |= {name.lower(): filling.text(value) for name, value in call.headers.items()}
        for name, value in headers.items():
            if not (value.isascii() and value.replace("\t", " ").isprintable()):
                raise _bad_arguments(f'the header "{name}" is not printable ASCII once filled in.')
        return {"url": filling.text(call.url, in_url=True), "headers": headers, "content": content}


class _Filling:
    """Fills templates in one pass, so that no value of the context can name a variable."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._used: dict[str, str] = {}

    def variable(self, name: str) -> str:
        if not (value := os.environ.get(name)):
            raise AttemptError(Error("missing_variable", f"this worker has no variable {name}."))
        self._used[value] = name
        return value

    def text(self, template: str, in_url: bool = False) -> str:
        def fill(found: re.Match[str]) -> str:
            if found[1]:
                return self.variable(found[1])
            text = value if isinstance(value := self._value(found[2]), str) else encode(value)
            in_path = in_url and "?" not in template[: found.start()]
            if in_path and text in ("", ".", ".."):
                raise _bad_arguments(f"{quote(found[2])} is {quote(text)}, which changes the path.")
            return percent_encoded(text, safe="") if in_url else text

        return _SLOT.sub(fill, template)

    def json(self, template: Json) -> Json:
        if isinstance(template, dict):
            return {key: self.json(value) for key, value in template.items()}
        if isinstance(template, list):
            return list(map(self.json, template))
        if not isinstance(template, str):
            return template
        found = _SLOT.fullmatch(template)
        return self._value(found[2]) if found and not found[1] else self.text(template)

    def masked(self, text: str) -> str:
        for value in sorted(self._used, key=len, reverse=True):
            for spelling in (value, percent_encoded(value, safe=""), encode(value)[1:-1]):
                text = text.replace(spelling, f"${{{self._used[value]}}}")
        return escape_surrogates(text)

    def _value(self, key: str) -> Json:
        if (value := value_at(self._context, key)) is MISSING:
            hint = suggestion(key, self._context)
            raise _bad_arguments(f"{{{{{key}}}}} is not in the context.{hint}")
        return value


@cache
def _trust() -> ssl.SSLContext:
    import httpx

    return httpx.create_ssl_context()


def _bad_arguments(cause: str) -> AttemptError:
    return AttemptError(Error(BAD_ARGUMENTS, cause))


def _text_of(body: bytearray, charset: str | None) -> str:
    try:
        return body.decode(charset or "utf-8", errors="replace").removeprefix("\ufeff")
    except (LookupError, ValueError):  # Python knows codecs that are not for text.
        return _text_of(body, None)


def _retry_after(reply: "httpx.Response") -> float | None:
    text = reply.headers.get("retry-after", "").strip()
    with suppress(ValueError, TypeError, OverflowError):
        if text.isdecimal():
            return min(float(text), _LONGEST_RETRY_AFTER)
        seconds = (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
        return min(max(round(seconds, 3), 0), _LONGEST_RETRY_AFTER)
    return None
