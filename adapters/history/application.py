"""The history database as an `eventsourcing` application, and a follower of it."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NoReturn
from uuid import UUID

from eventsourcing import system
from eventsourcing.application import Application, LocalNotificationLog, NotificationLog
from eventsourcing.persistence import ApplicationRecorder, JSONTranscoder, Mapper, StoredEvent
from eventsourcing.utils import Environment
from typing_extensions import TypeVar

from ...domain import stream_kinds  # noqa: F401  # It registers every type of event.
from ...domain.aggregate import EVENT_TYPES
from ...domain.errors import HistoryError, InputError, NotFoundError
from ...domain.events import Event, decode_event
from ...domain.wording import quote
from ..settings import read_settings
from . import announcements
from .backend import Backend, read_only_error
from .session import look_up_part, open_backend
from .stored_events import to_event

_AggregateId = TypeVar("_AggregateId", bound=UUID | str, default=UUID)

_SECTION_SIZE = 500


class HistoryEvent(Event):
    """An `Event` that also has the attributes which `eventsourcing` expects."""

    __slots__ = ()

    @property
    def originator_id(self) -> str:
        """Return the id of the event's stream."""
        return self.run

    @property
    def originator_version(self) -> int:
        """Return the event's position."""
        return self.position

    @property
    def timestamp(self) -> datetime:
        """Return the event's time."""
        return self.time


class _HistoryMapper(Mapper[Any]):
    """Knows wakeline's own types of event. The library's would import whatever a topic names."""

    def __init__(self) -> None:
        super().__init__(JSONTranscoder())

    def to_stored_event(self, domain_event: object) -> NoReturn:
        raise read_only_error()

    def to_domain_event(self, stored_event: StoredEvent) -> HistoryEvent:
        topic = stored_event.topic
        stream = str(stored_event.originator_id)
        place = f"position {stored_event.originator_version} of {stream}"
        if topic not in EVENT_TYPES and topic not in (
            announcements.ERASED,
            announcements.RETRACTED,
        ):
            raise HistoryError(f"{place} has the unknown type {quote(topic)}. Upgrade wakeline.")
        stored = to_event(stored_event.originator_version, topic, stored_event.state)
        try:
            event = decode_event(stream, stored)
        except ValueError:
            raise HistoryError(f'{place} is damaged. "wakeline verify" says more.') from None
        return HistoryEvent(*(getattr(event, field) for field in Event.__slots__))


class _HistoryLog(LocalNotificationLog):
    """Tells a follower that it needs the history's mapper."""


class _History(Application[str]):
    def __init__(self, backend: Backend, prefix: str, namespace: str) -> None:
        self.name = f"wakeline.{namespace}"
        self._backend = backend
        self._prefix = prefix
        super().__init__()

    def construct_env(self, name: str, env: Mapping[str, str] | None = None) -> Environment:
        return Environment(name, {})  # The variables of the process are for its own applications.

    def construct_mapper(self) -> Mapper[str]:
        return _HistoryMapper()

    def construct_recorder(self) -> ApplicationRecorder:
        return self._backend.recorder(self._prefix)

    def construct_notification_log(self) -> LocalNotificationLog:
        return _HistoryLog(self.recorder, section_size=_SECTION_SIZE)

    def close(self) -> None:
        super().close()
        self._backend.close()


def open_history(url: str | None = None, namespace: str | None = None) -> Application[str]:
    """Return a namespace's history database as a read-only `eventsourcing` application.

    `url` is that of the database, and defaults to WAKELINE_HISTORY_URL. Redis is not needed. The
    application's `notification_log` holds every event, and `events.get(run_id)` gives a run's.
    """
    settings = read_settings(namespace=namespace, history_url=url)
    if settings.history is None:
        raise InputError("there is no history database. Give its URL, or set WAKELINE_HISTORY_URL.")
    backend = open_backend(settings.history)
    part = look_up_part(backend, settings.namespace)
    if part is None:
        backend.close()
        raise NotFoundError(
            f'{settings.history.label} has nothing of namespace "{settings.namespace}" yet. '
            'A worker fills it, and so does "wakeline retain --once".'
        )
    return _History(backend, part.prefix, settings.namespace)


class Follower(system.Follower[_AggregateId]):
    """The library's follower, which can also follow what `open_history` returns.

    Its `policy` gets each event as a `wakeline.Event`. What the policy collects is stored in one
    transaction with the event's number, so each event has its effect exactly once.
    """

    def follow(self, name: str, log: NotificationLog) -> None:
        """Follow an application's notification log, under a name that must not change."""
        super().follow(name, log)
        if isinstance(log, _HistoryLog):
            self.mappers[name] = _HistoryMapper()
            self.readers[name].section_size = _SECTION_SIZE
