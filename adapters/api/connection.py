"""What the objects of the Python API share: the settings, and the services built from them."""

import os
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

from ...application.logs import logger
from ...application.services import Services
from ...domain.definitions.plan import Plan
from ..configuration import read_configuration
from ..settings import CredentialProvider, Settings, read_settings
from ..wiring.services import build_services
from ..workflows.finding import Declared
from ..workflows.spec import WorkflowSpec


class Driver(Protocol):
    """Stands in for the workers, as the test harness does."""

    async def serve(self, declared: Sequence[Declared]) -> None:
        """Take on workflows, graphs and reactors."""

    async def serve_job(self, job: WorkflowSpec) -> Plan:
        """Take on a job that is about to be started, and return the plan to start."""

    async def work_until_ended(self, run: str, seconds: float | None) -> float | None:
        """Work on a run that somebody waits for, and return how much longer to wait."""


class Connection(NamedTuple):
    """The services of one namespace, for one event loop."""

    settings: Settings
    services: Services
    driver: Driver | None = None

    @classmethod
    def to(cls, settings: Settings, driver: Driver | None = None) -> Self:
        """Return a connection. Nothing is reached until it is used."""
        return cls(settings, build_services(settings), driver)


def checked_settings(
    url: str | None = None,
    namespace: str | None = None,
    actor: str | None = None,
    config: str | os.PathLike[str] | None = None,
    credential_provider: CredentialProvider | None = None,
    history_url: str | None = None,
) -> Settings:
    """Return a client's settings, or raise `InputError`. One bad trigger stops start-up."""
    settings = read_settings(url, namespace, actor, config, credential_provider, history_url)
    configuration = read_configuration(settings.config)
    configuration.triggers()
    for warning in configuration.warnings:
        logger().warning(warning)
    return settings
