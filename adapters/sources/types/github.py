"""`github_issues` and `github_pull_requests`, over the REST API."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from ....application.sources.strategies import SourceContext
from ....domain.fields import Model, Names, lower_case
from ....domain.sources.definition import Work
from ..discovery import checked
from .webhook import github_fields

if TYPE_CHECKING:
    import httpx

_Part = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]*[A-Za-z0-9_-][A-Za-z0-9_.-]*$")]
_TIMEOUT, _MOST_PAGES = 30, 1000
_USUAL_LIMIT_WAIT, _LONGEST_LIMIT_WAIT = 60.0, 3700.0


class _Settings(Model):
    owner: _Part
    repo: _Part
    labels: Names = ()
    state: Annotated[Literal["open", "closed", "all", "merged"], BeforeValidator(lower_case)] = (
        "open"
    )


class Issues:
    """Lists a repository's issues, oldest first. A page that has not changed costs no quota."""

    variables: ClassVar[tuple[str, ...]] = ()
    _path = "issues"

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        self._settings, self._context = checked(_Settings, settings), context
        if self._settings.state == "merged" and self._path == "issues":
            raise ValueError("only a pull request can be merged.")
        if context.poll_interval < 1:
            raise ValueError("GitHub is polled at most once a second. Raise poll_interval.")
        self._pages: dict[str, tuple[str, str | None]] = {}
        """The ETag of each page that was read, and the address of the next."""
        self._limited_until = 0.0

    async def fetch(self) -> Sequence[Work]:
        """Return the entries on the pages that have changed."""
        import httpx

        if (left := self._limited_until - self._context.now().timestamp()) > 0:
            await self._context.sleep(left)
        settings, root = (
            self._settings,
            os.environ.get("GITHUB_API_URL") or "https://api.github.com",
        )
        query = {"state": settings.state.replace("merged", "closed"), "per_page": "100"}
        query |= {"sort": "created", "direction": "asc"}
        query |= (
            {"labels": ",".join(settings.labels)}
            if settings.labels and self._path == "issues"
            else {}
        )
        first = httpx.URL(
            f"{root.rstrip('/')}/repos/{settings.owner}/{settings.repo}/{self._path}", params=query
        )
        headers = {"Accept": "application/vnd.github+json", "User-Agent": "wakeline"}
        if token := os.environ.get("GITHUB_TOKEN", "").strip():
            headers["Authorization"] = f"Bearer {token}"
        # httpx drops the token when a redirect leaves the host.
        async with httpx.AsyncClient(
            headers=headers, timeout=_TIMEOUT, follow_redirects=True
        ) as client:
            return await self._read_all(client, first)

    async def _read_all(self, client: "httpx.AsyncClient", first: "httpx.URL") -> list[Work]:
        found, pages = list[Work](), dict[str, tuple[str, str | None]]()
        address: str | None = str(first)
        while address and address not in pages and len(pages) < _MOST_PAGES:
            if (
                target := first.join(address)
            ).netloc != first.netloc or target.scheme != first.scheme:
                raise ConnectionError("GitHub's next page is on another host, which gets no token.")
            tag, onward = self._pages.get(address, ("", None))
            reply = await client.get(target, headers={"If-None-Match": tag} if tag else {})
            if reply.status_code != 304:
                entries = self._entries(reply)
                found += (work for entry in entries if (work := self._work(entry)))
                tag, onward = reply.headers.get("etag", ""), reply.links.get("next", {}).get("url")
                # A full last page stays the same when a new one opens after it, and would hide it.
                tag = "" if len(entries) >= 100 and not onward else tag
            pages[address], address = (tag, onward), onward
        self._pages = pages  # Only now: what a failed fetch had read was not stored.
        return found

    def _entries(self, reply: "httpx.Response") -> list[dict[str, Any]]:
        headers, now = reply.headers, self._context.now().timestamp()
        if reply.status_code == 200:
            return list(reply.json())
        is_spent = headers.get("x-ratelimit-remaining") == "0"
        says_so = is_spent or "retry-after" in headers or "rate limit" in reply.text.lower()
        if reply.status_code == 429 or (reply.status_code == 403 and says_so):
            wait = _USUAL_LIMIT_WAIT
            if headers.get("retry-after", "").isdecimal():
                wait = float(headers["retry-after"])
            elif is_spent and headers.get("x-ratelimit-reset", "").isdecimal():
                wait = float(headers["x-ratelimit-reset"]) - now
            self._limited_until = now + min(wait, _LONGEST_LIMIT_WAIT)
            raise ConnectionError("GitHub's rate limit is reached. The next poll waits for it.")
        repository = f"{self._settings.owner}/{self._settings.repo}"
        cure = " Check its name, and GITHUB_TOKEN." if reply.status_code < 500 else ""
        raise ConnectionError(f"GitHub answered {reply.status_code} for {repository}.{cure}")

    def _work(self, entry: dict[str, Any]) -> Work | None:
        fields, metadata = github_fields(entry), self._metadata(entry)
        has_labels = {one.lower() for one in self._settings.labels} <= {
            one.lower() for one in fields["labels"]
        }
        if metadata is None or not has_labels:
            return None
        return Work(str(entry["number"]), **fields, metadata=metadata)

    def _metadata(self, entry: dict[str, Any]) -> dict[str, str] | None:
        return None if "pull_request" in entry else {}


class PullRequests(Issues):
    """Lists a repository's pull requests. That list filters neither labels nor merges."""

    variables = ("head_ref", "base_ref", "is_draft")
    _path = "pulls"

    def _metadata(self, entry: dict[str, Any]) -> dict[str, str] | None:
        if self._settings.state == "merged" and not entry.get("merged_at"):
            return None
        refs = {f"{end}_ref": (entry.get(end) or {}).get("ref") or "" for end in ("head", "base")}
        return refs | {"is_draft": str(bool(entry.get("draft"))).lower()}


TYPES = {"github_issues": Issues, "github_pull_requests": PullRequests}
