"""The one client that jobs use, which no caller has to make, pass on or close."""

import atexit
import os
from typing import Any

from ...application.code.resources import current_resources
from ..api.connection import checked_settings
from ..api.portal import Portal
from ..api.sync_client import Client
from ..gevent_support import real_lock
from ..settings import CredentialProvider, configured, read_settings

harness_portals: list[Portal] = []
"""Those of the harnesses that have been entered. The latest takes the default's place."""

_portal: Portal | None = None
_locks: dict[int, Any] = {}


def configure(
    url: str | None = None,
    *,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
    credential_provider: CredentialProvider | None = None,
    history_url: str | None = None,
) -> None:
    """Set what this process uses in place of the environment. The arguments are `connect`'s.

    It holds for jobs, for `connect`, and for a worker that loads the module which calls this.
    """
    arguments: dict[str, Any] = {
        "url": url,
        "namespace": namespace,
        "actor": actor,
        "config": config,
        "credential_provider": credential_provider,
        "history_url": history_url,
    }
    read_settings(**arguments)  # It raises for a bad one.
    if arguments != configured:
        configured.update(arguments)
        close_default()


def default_client() -> Client:
    """Return the client that jobs use. It needs no closing."""
    return _SharedClient(default_portal())


def default_portal() -> Portal:
    """Return the harness's portal; in a body, one to its worker's store; or else the process's."""
    global _portal
    if harness_portals:
        return harness_portals[-1]
    resources = current_resources.get()
    portal = resources.portal if resources and resources.settings else _portal
    if portal:
        return portal
    # A lock that another thread held at the moment of a fork would stay held in the child.
    with _locks.setdefault(os.getpid(), real_lock()):
        if resources and resources.settings:
            portal = resources.portal or Portal(resources.settings)
            resources.portal = portal
            return portal
        if _portal is None:
            _portal = Portal(checked_settings())
        return _portal


class _SharedClient(Client):
    def close(self) -> None:
        """Do nothing, since the jobs of this process go on using it."""


@atexit.register
def close_default() -> None:
    """Close the process's client. The next use makes another."""
    global _portal
    portal, _portal = _portal, None
    if portal:
        portal.close()
