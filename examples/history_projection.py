"""Counts how runs end on each day, exactly once, from the history database.

Usage: python examples/history_projection.py totals.db

The counts and the number of the last event that they include are stored in one transaction. So it
is safe to kill at any time, and each call goes on from where the last one stopped.
"""

import sys
from collections import Counter
from datetime import UTC, date, datetime
from uuid import NAMESPACE_URL, UUID, uuid5

from eventsourcing.application import AggregateNotFoundError, ProcessingEvent
from eventsourcing.domain import Aggregate, event

import wakeline


class Day(Aggregate):
    def __init__(self, name: str) -> None:
        self.endings = Counter[str]()

    @staticmethod
    def create_id(name: str) -> UUID:
        return uuid5(NAMESPACE_URL, f"/days/{name}")

    @event("RunEnded")
    def count(self, status: str) -> None:
        self.endings[status] += 1


class Totals(wakeline.Follower):
    topics = ("run.completed", "run.failed", "run.cancelled")

    def policy(self, event: wakeline.Event, processing_event: ProcessingEvent) -> None:
        day = self.day(event.time.date())
        day.count(event.type.removeprefix("run."))
        processing_event.collect_events(day)

    def day(self, when: date) -> Day:
        try:
            return self.repository.get(Day.create_id(str(when)))
        except AggregateNotFoundError:
            return Day(str(when))


def main(database: str) -> None:
    settings = {
        "PERSISTENCE_MODULE": "eventsourcing.sqlite",
        "SQLITE_DBNAME": database,
        "AGGREGATE_CACHE_MAXSIZE": "7",
    }
    with wakeline.open_history() as history, Totals(settings) as totals:
        totals.follow(history.name, history.notification_log)
        totals.pull_and_process(history.name)
        today = datetime.now(UTC).date()
        print(
            today,
            *(f"{status}={runs}" for status, runs in sorted(totals.day(today).endings.items())),
        )


if __name__ == "__main__":
    main(sys.argv[1])
