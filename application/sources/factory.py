"""Builds the object that does a source's work, from the source's definition."""

from collections.abc import AsyncGenerator, Awaitable, Callable, Iterable, Iterator, Mapping
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

from ...domain.errors import InputError
from ...domain.events import Event
from ...domain.fields import check_name
from ...domain.runs.state import FoldedRun
from ...domain.sources.definition import SourceDefinition, check_prompt
from ...domain.sources.source import Source
from ...domain.wording import choices, quote
from ..ports.catalog import Catalog
from ..session import StoreSession
from .strategies import ConnectedSourceContext, Scheduled, SourceContext, SourceType

SourceTypes = Mapping[str, SourceType]


class OwnSources(NamedTuple):
    """The `sources:` of a file or a package."""

    definitions: Mapping[str, SourceDefinition]
    origin: str
    """A digest that identifies the file or the package."""


class SourceFactory:
    """Builds stored sources, and connects them to the store."""

    def __init__(
        self,
        session: StoreSession,
        catalog: Catalog,
        load_types: Callable[[], SourceTypes],
        subscribe: Callable[[str, datetime, Iterable[str]], AsyncGenerator[Event, None]],
        read_run: Callable[[str], Awaitable[FoldedRun]],
    ) -> None:
        self._session = session
        self._catalog = catalog
        self._load_types = load_types
        self._subscribe = subscribe
        self._read_run = read_run

    def type_of(self, source: Source) -> SourceType | None:
        """Return a source's type, or None if it is not installed in this process."""
        return self._load_types().get(source.definition.trigger["type"])

    def check(self, name: str, definition: SourceDefinition) -> None:
        """Raise `InputError` unless a source could be built."""
        check_source(self._load_types(), name, definition)

    def build(self, source: Source) -> Any:
        """Return the object that does a source's work, or raise `InputError`."""
        context = ConnectedSourceContext(
            name=source.id,
            poll_interval=source.definition.poll_interval,
            since=source.since,
            cursor=source.cursor,
            now=self._session.now,
            read_secret=partial(self._catalog.secret, source.id),
            subscribe=partial(self._subscribe, subscriber_of(source.id), source.since),
            read_run=self._read_run,
        )
        return build(self._load_types(), source.definition, context)


def subscriber_of(source: str) -> str:
    """Return the name under which a source may follow the feed."""
    return f"wakeline.source.{source}"


def build(types: SourceTypes, definition: SourceDefinition, context: SourceContext) -> Any:
    """Return the object that does a source's work, or raise `InputError` saying what is wrong."""
    settings = {key: value for key, value in definition.trigger.items() if value is not None}
    type_name = settings.pop("type", None)
    if not isinstance(type_name, str) or type_name not in types:
        hint = choices(str(type_name), sorted(types))
        raise InputError(f"{quote(type_name)} is no type of source.{hint}")
    try:
        instance = types[type_name](settings, context)
    except Exception as error:  # A type may be a user's own, and raise anything.
        raise InputError(f"its trigger is not valid: {error}") from None
    check_prompt(definition.prompt, getattr(instance, "variables", ()))
    return instance


def check_source(types: SourceTypes, name: str, definition: SourceDefinition) -> None:
    """Raise `InputError`, naming the source, unless it could be built."""
    try:
        build(types, definition, SourceContext(check_name(name), definition.poll_interval))
    except ValueError as error:
        raise InputError(f"source {quote(name)}: {error}") from None


def upcoming_ticks(
    types: SourceTypes, name: str, definition: SourceDefinition
) -> Iterator[datetime]:
    """Return the times at which a valid source will fire, if it is a schedule."""
    instance = build(types, definition, SourceContext(name, definition.poll_interval))
    return instance.upcoming_ticks() if isinstance(instance, Scheduled) else iter(())
