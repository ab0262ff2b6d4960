"""The one place where an engine is given its store."""

from ..application.engine import Engine
from ..application.items.rulebook import TriggerRegistry
from ..application.sources.building import SourceKit
from .bodies.scripts import run_script
from .embedded.server import EmbeddedLocator
from .files.configuration import read_configuration
from .packages.folder import Folder
from .redis.locators import Locator, UrlLocator
from .redis.store import RedisStore
from .redis.urls import parse_url
from .settings import Settings
from .sources.discovery import source_types


class Connection:
    """An engine on the store that the settings name. Nothing is reached until it is used."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._locator: Locator = (
            UrlLocator(parse_url(settings.url)) if settings.url else EmbeddedLocator(settings.data)
        )
        self.store = RedisStore(settings, self._locator)
        rulebook = TriggerRegistry(
            self.store, lambda: read_configuration(settings.config).triggers()
        )
        kit = SourceKit(source_types, lambda: read_configuration(settings.config).sources())
        self.engine = Engine(
            self.store,
            settings.actor,
            settings.max_payload,
            rulebook,
            run_script,
            kit,
            self._package_folder,
        )

    def _package_folder(self) -> Folder | None:
        path = read_configuration(self.settings.config).package_folder()
        return Folder(path) if path else None

    async def close(self) -> None:
        """Close the engine, and let the embedded server go."""
        try:
            await self.engine.close()
        finally:
            self._locator.release()
