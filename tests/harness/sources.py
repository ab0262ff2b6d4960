"""Builds sources: by themselves, on a clock that the test controls, or in the store."""

from datetime import datetime, timedelta

from wakeline import SourceContext
from wakeline.adapters.settings import read_settings
from wakeline.adapters.sources.discovery import source_types
from wakeline.adapters.wiring.services import build_services
from wakeline.application.sources.factory import build
from wakeline.domain.sources.definition import SourceDefinition


class Clock:
    def __init__(self, time="2030-01-01T00:00:00Z"):
        self.time, self.sleeps = datetime.fromisoformat(time), []

    async def sleep(self, seconds):
        self.sleeps.append(seconds)
        self.time += timedelta(seconds=seconds)

    def make(self, trigger, prompt="{{title}}", cursor=None):
        context = SourceContext("one", 60, self.time, cursor, lambda: self.time, self.sleep)
        definition = SourceDefinition(workflow="flow", trigger=trigger, prompt=prompt)
        return build(source_types(), definition, context)


async def ticks(cron):
    return [work.metadata["fire_time"][5:16] for work in await cron.next_work()]


async def create_source(name, trigger, workflow="flow"):
    services = build_services(read_settings())
    try:
        definition = SourceDefinition(workflow=workflow, trigger=trigger)
        await services.commands.sources.create(name, definition, "test")
    finally:
        await services.close()
