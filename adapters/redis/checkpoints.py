"""Reads the checkpoints that the steps of `StepBuilder` write."""

from .namespace import RedisNamespace


class RedisCheckpoints:
    """Keeps those of one run in one hash."""

    def __init__(self, namespace: RedisNamespace) -> None:
        self._namespace = namespace

    async def read(self, run: str, task: str) -> str | None:
        keys = self._namespace.keys_of(run)
        command = ("HGET", keys.checkpoints(run), task)
        text: str | None = await self._namespace.router.execute(keys.prefix, *command)
        return text
