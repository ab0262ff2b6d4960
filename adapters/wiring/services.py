"""Builds every service once, from the bottom up."""

from ...application.ports.health import Repair
from ...application.services import Services
from ...domain.errors import InputError
from ..embedded.server import EmbeddedLocator
from ..settings import Settings
from .commands import CommandWiring
from .core import CoreWiring
from .queries import QueryWiring
from .workers import WorkerWiring


def build_services(settings: Settings) -> Services:
    """Return the services of the store that the settings name. It connects on first use."""
    core = CoreWiring(settings)
    reading = QueryWiring(core)
    writing = CommandWiring(core, reading)
    workers = WorkerWiring(core, reading, writing)
    return Services(
        commands=writing.commands,
        queries=reading.queries,
        observers=core.observers,
        new_worker=workers.new_worker,
        new_manual_worker=workers.new_manual_worker,
        new_publisher=workers.new_publisher,
        close=core.close,
    )


def repair_embedded_store(settings: Settings) -> Repair | None:
    """Cut the embedded server's append-only file at its damage. Return None if it has none."""
    if settings.url:
        raise InputError(
            "--repair is for the embedded server. For another, use its own redis-check-aof."
        )
    return EmbeddedLocator(settings.data).repair()
