"""Who may use the API and the page where they are mounted in another application."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from fastapi import Request

from ...domain.errors import InputError
from ...domain.wording import quote
from ..settings import check_actor
from ..threads import call_in_thread
from .access import AccessControl, AccessDecision, Token, check_role, forbid, is_same_origin

Authorize = Callable[[Request], Any]

HOST_SCOPE = "wakeline.host_scope"
"""The key in a request's scope for the scope that the host gave, with its session and user."""


class HostedAccess(AccessControl):
    """Lets in the bearers of tokens, and those for whom the host's function names a role."""

    def __init__(self, tokens: Sequence[Token], authorize: Authorize | None) -> None:
        if not tokens and authorize is None:
            raise InputError(
                "the dependencies of an application do not guard what is mounted in it, so anybody "
                "could start and cancel runs. Give asgi an authorize=, or set WAKELINE_TOKEN."
            )
        if authorize is not None and not callable(authorize):
            raise InputError(f"authorize is a function of the request, not {quote(authorize)}.")
        super().__init__(tokens)
        self._authorize = authorize

    async def check(self, request: Request) -> AccessDecision:
        """Return who makes the request, or the response that refuses it."""
        # A browser sends the host's cookies too, whichever site's page makes the request.
        if not is_same_origin(request):
            return forbid("a page of another origin may not call this.")
        decision = forbid("the application has not let you in. Sign in to it first.")
        if self.requires_token:
            decision = await super().check(request)
            if decision.refusal is None or decision.refusal.status_code != 401:
                return decision
        token = await self._ask_host(Request(request.scope[HOST_SCOPE]))
        return check_role(request, token) if token else decision

    async def _ask_host(self, request: Request) -> Token | None:
        if self._authorize is None:
            return None
        answer = await call_in_thread(partial(self._authorize, request))
        if inspect.isawaitable(answer):
            answer = await answer
        match answer:
            case None | False:
                return None
            case (str(actor), "read" | "write" as role):
                check_actor(actor)
                return Token(actor, secret=b"", may_write=role == "write")
        raise InputError(
            f'authorize must return (actor, "read"), (actor, "write") or None, not {quote(answer)}.'
        )
