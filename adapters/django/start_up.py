"""What the Django app does once Django is ready, and what it has found by then."""

import sys
from collections.abc import Mapping
from typing import Any

import django
from django.apps import apps
from django.conf import settings
from django.core.exceptions import ImproperlyConfigured
from django.utils.module_loading import autodiscover_modules

from ...application.code.middleware import add_middleware
from ...domain.errors import InputError
from ...domain.wording import listing, quote, suggestion
from ..jobs.default_client import configure
from ..workflows.finding import Declared, is_declared
from .connections import FreshConnections

_MODULES = ("tasks", "workflows")
_KEYS = ("URL", "NAMESPACE", "ACTOR", "CONFIG", "CREDENTIAL_PROVIDER", "HISTORY_URL")

_fresh_connections = FreshConnections()

backend_jobs: dict[str, Declared] = {}
"""By name: the jobs that stand for the tasks of Django's own API."""


def set_up() -> None:
    """Apply `settings.WAKELINE`, and import each app's `tasks` and `workflows`."""
    try:
        configure(**_arguments_in(getattr(settings, "WAKELINE", {})))
    except InputError as error:
        raise ImproperlyConfigured(f"settings.WAKELINE: {error}") from None
    add_middleware(_fresh_connections)
    autodiscover_modules(*_MODULES)


def discovered() -> list[Declared]:
    """Return all that those modules, and the modules inside them, declare."""
    if not apps.ready:  # This is a worker's own process.
        django.setup()
    packages = tuple(f"{app.name}.{name}." for app in apps.get_app_configs() for name in _MODULES)
    modules = [
        module for name, module in sys.modules.copy().items() if f"{name}.".startswith(packages)
    ]
    members = [member for module in modules for member in vars(module).values()]
    declared = [member for member in members if is_declared(member)]
    return [*declared, *backend_jobs.values()]


def _arguments_in(keys: object) -> dict[str, Any]:
    if not isinstance(keys, Mapping):
        raise InputError(f'it is a dict such as {{"URL": "redis://…"}}, not {quote(keys)}.')
    for key in keys.keys() - set(_KEYS):
        hint = suggestion(str(key).upper(), _KEYS) or f" It takes {listing(_KEYS)}."
        raise InputError(f"it has no key {quote(key)}.{hint}")
    return {key.lower(): value for key, value in keys.items()}
