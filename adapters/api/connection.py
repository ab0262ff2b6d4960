"""What the objects of the Python API share: the settings, and the services built from them."""

import os
from typing import NamedTuple, Self

from ...application.logs import logger
from ...application.services import Services
from ..configuration import read_configuration
from ..settings import CredentialProvider, Settings, read_settings
from ..wiring import build_services


class Connection(NamedTuple):
    """The services of one namespace, for one event loop."""

    settings: Settings
    services: Services

    @classmethod
    def to(cls, settings: Settings) -> Self:
        """Return a connection. Nothing is reached until it is used."""
        return cls(settings, build_services(settings))


def checked_settings(
    url: str | None,
    namespace: str | None,
    actor: str | None,
    config: str | os.PathLike[str] | None,
    credential_provider: CredentialProvider | None,
    history_url: str | None,
) -> Settings:
    """Return a client's settings, or raise `InputError`. One bad trigger stops start-up."""
    settings = read_settings(url, namespace, actor, config, credential_provider, history_url)
    configuration = read_configuration(settings.config)
    configuration.triggers()
    for warning in configuration.warnings:
        logger().warning(warning)
    return settings
