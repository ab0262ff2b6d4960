"""The entities that tests share."""

from typing import Literal

from pydantic import NonNegativeInt

import wakeline


class Counter(wakeline.Entity):
    status: Literal["on", "off"] = "on"
    count: NonNegativeInt = 0

    @wakeline.command(allowed_from="on")
    def add(self, amount: int = 1) -> int:
        self.count += amount
        return self.count

    @wakeline.command
    def switch(self, is_on: bool) -> None:
        self.status = "on" if is_on else "off"

    @wakeline.command
    def pass_on(self, key: str, amounts: list[int]) -> None:
        for amount in amounts:
            self.send(key, Counter.add, amount)

    @wakeline.command
    def add_later(self, time: str, amount: int = 1, name: str | None = None) -> None:
        self.after(time, name=name).send(Counter.add, amount)

    @wakeline.command
    def announce(self, workflow: str) -> None:
        self.start(workflow, count=self.count)
        self.publish("counted", {"count": self.count})

    def reset(self) -> None:
        """It is no command."""
        self.count = 0


def count_up(client, key, times):
    counter = client.entity(Counter, key)
    for _ in range(times):
        counter.call(Counter.add)
    return counter


def types_of(handle):
    return [event.type.removeprefix("entity.") for event in handle.history()]
