"""`webhook`: work that is delivered over HTTP."""

import hmac
import os
import re
import uuid
from collections.abc import Mapping
from typing import Any

from ....application.logs import logger
from ....application.sources.registry import HIDDEN
from ....application.sources.strategies import SourceContext
from ....domain.errors import InputError, StoreError
from ....domain.fields import Model
from ....domain.sources.definition import Work
from ....domain.values import Json, as_json
from ...files.json_text import parse_json
from ..discovery import checked

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_SUBJECTS = {"issues": ("issue", "issue"), "pull_request": ("PR", "pr")}


class _Settings(Model):
    secret: str | None = None


class Webhook:
    """Turns a delivery into work. Its id is the delivery's, so a repeat starts nothing."""

    variables = ("delivery_id", "timestamp", "github_event", "action", "issue_number", "pr_number")

    def __init__(self, settings: Mapping[str, Any], context: SourceContext) -> None:
        if not isinstance(settings.get("secret", ""), str):
            raise ValueError("the secret must be text.")
        self._secret, self._context = checked(_Settings, settings).secret, context
        if (self._secret or "").startswith("${") and not _VARIABLE.fullmatch(self._secret or ""):
            raise ValueError("a secret from the environment is written ${NAME}.")
        self.is_signed = self._secret is not None

    async def is_genuine(self, headers: Mapping[str, str], body: bytes) -> bool:
        """Tell whether a delivery bears the signature of its raw body."""
        engine, name = self._context._engine, self._context.name
        if variable := _VARIABLE.fullmatch(self._secret or ""):
            secret = os.environ.get(variable[1]) or None
        else:
            secret = (
                await engine.store.catalog.secret(name)
                if engine and self._secret == HIDDEN
                else None
            )
        if secret is None:  # Anybody may deliver, so only the log names the variable.
            cure = f"set {variable[1]}" if variable else "give the source its secret again"
            logger().error("a webhook has no secret", source=name, cure=cure)
            raise StoreError(f'this server lacks the secret of the source "{name}". Set it.')
        given = headers.get("x-hub-signature-256", "").strip().lower().removeprefix("sha256=")
        expected = hmac.digest(os.fsencode(secret), body, "sha256").hex()
        return hmac.compare_digest(given.encode(errors="replace"), expected.encode())

    def receive(self, headers: Mapping[str, str], body: bytes) -> Work:
        """Return the work in a delivery. Any body will do."""
        text, event = body.decode(errors="replace"), headers.get("x-github-event")
        try:
            payload = as_json(parse_json(text), 8 * len(body) + 100)
        except InputError:
            payload = None
        delivery = (
            headers.get("x-github-delivery") or headers.get("idempotency-key") or str(uuid.uuid4())
        )
        metadata = {"delivery_id": delivery, "timestamp": self._context.now().isoformat()}
        metadata |= {"github_event": event} if event else {}
        top = _object(payload)
        titles = (top[key] for key in ("title", "subject", "name") if isinstance(top.get(key), str))
        title = f"GitHub event: {event}" if event else next(titles, "Webhook payload")
        fields: dict[str, Any] = {"title": title, "body": text}
        if event in _SUBJECTS and payload is not None:
            noun, prefix = _SUBJECTS[event]
            subject = _object(top.get("issue" if event == "issues" else event))
            fields = github_fields(subject, f"Untitled {noun}")
            metadata["action"] = _text(top.get("action")) or "unknown"
            metadata |= {f"{prefix}_number": str(subject["number"])} if "number" in subject else {}
        return Work(f"webhook:{delivery}", **fields, metadata=metadata, input={"payload": payload})


def github_fields(subject: Mapping[str, Any], untitled: str = "") -> dict[str, Any]:
    """Return the fields of work in an issue or a pull request. Any of its own may be null."""
    labels = subject.get("labels")
    names = (
        _text(_object(one).get("name", one)) for one in (labels if isinstance(labels, list) else ())
    )
    return {
        "title": _text(subject.get("title")) or untitled,
        "body": _text(subject.get("body")),
        "url": _text(subject.get("html_url")),
        "labels": list(filter(None, names)),
        "assignee": _text(_object(subject.get("assignee")).get("login")) or None,
    }


def _object(value: Json) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _text(value: Json) -> str:
    return value if isinstance(value, str) else ""


TYPES = {"webhook": Webhook}
