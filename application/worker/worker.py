"""A worker's life: start, serve, stop."""

import asyncio
import os
import secrets
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import anyio

from ...domain.errors import RefusedError, StoreError, WakelineError
from ...domain.statuses import RUN_ACTIVE
from ..code.registry import CodeBundle, CodeRegistry, used_by
from ..engine import Engine
from ..items.duties import TriggerRunner
from ..logs import logger
from ..packages.loader import Loader
from ..packages.reconciler import Reconciler
from ..ports.leases import WorkerInfo
from ..reactors.runner import ReactorRunner
from ..retrying import COMMAND_RETRY_SECONDS, retry_for, retry_forever
from ..sources.runner import Runner
from .dispatcher import Dispatcher
from .heartbeat import Heartbeat
from .hooks import PostCommitHooks
from .intake import QueueIntake, RunIntake
from .options import WorkerOptions
from .recovery import Recovery, announce_session
from .timers import keep_agenda

_IDLE_CHECK = 0.1


class Worker:
    """Runs the tasks of some workflows, and does its share of timers and recovery."""

    def __init__(self, engine: Engine, bundle: CodeBundle, options: WorkerOptions) -> None:
        # The random part keeps apart two workers of one name, as in containers that overlap.
        self.id = f"{socket.gethostname().split('.')[0]}:{os.getpid()}:{secrets.token_hex(3)}"
        self._engine = engine
        self._store = engine.store
        self._library = library = CodeRegistry(bundle)
        self._options = options
        self._dispatcher = Dispatcher(engine, self.id, library, options.concurrency, options.served)
        self._recovery = Recovery(engine, self._dispatcher, self.id)
        self._duties = TriggerRunner(engine.acting_as(self.id))
        self._runner = Runner(engine.acting_as(self.id))
        self._reactors = ReactorRunner(engine.acting_as(self.id), library)
        self._loader = Loader(
            engine.acting_as(self.id), library, options.lease, self._reactors.is_quiet
        )
        self._reconciler: Reconciler | None = None
        self._asked_to_stop = asyncio.Event()
        self._out_of_grace = asyncio.Event()

    def stop(self) -> None:
        """Take no more tasks, and let running ones finish. A second call gives up on them."""
        (self._out_of_grace if self._asked_to_stop.is_set() else self._asked_to_stop).set()

    async def serve(
        self, until_idle: bool = False, ready: Callable[[], object] | None = None
    ) -> None:
        """Work on the queues until stopped or cancelled, or until no run is left to work on.

        `ready` is called once all that the worker has can be started by name.
        """
        await self._engine.open(writing=True)
        async with self._packages(publishes=True):
            await self._engine.publish_all(self._library.own)
            if ready:
                ready()
            await self._live(None, partial(self._take_from_queues, until_idle))

    async def finish(self, start: Callable[[], Awaitable[str]]) -> str:
        """Start a run once its code is whole, and work on it until it ends or pauses."""
        async with self._packages(publishes=False):
            run, intake = await start(), RunIntake(self._engine, self._dispatcher, self.id)
            await self._live(run, partial(intake.follow, run))
        return run

    @asynccontextmanager
    async def _packages(self, publishes: bool) -> AsyncIterator[None]:
        """Load the packages, and check that all which the worker's own files name is there."""
        own, loader = self._library.own, self._loader
        loader.publishes = publishes
        try:
            if (publishes or used_by([own])[0]) and (folder := self._engine.package_folder()):
                self._reconciler = Reconciler(self._engine.acting_as(self.id), folder, loader)
                await _first_of(self._reconciler.begin, self._asked_to_stop.wait)
            if self._asked_to_stop.is_set():
                raise RefusedError("the worker was stopped before its packages had loaded.")
            loader.check_own()
            yield
        except BaseExceptionGroup as group:
            raise _first_leaf(group) from None
        finally:
            with anyio.CancelScope(shield=True):
                await loader.close()

    async def _live(self, run: str | None, take: Callable[[], Awaitable[None]]) -> None:
        options, partitions = self._options, range(self._store.partitions)

        def presence() -> WorkerInfo:
            return WorkerInfo(
                self.id,
                options.lease,
                options.concurrency,
                [*self._library.workflows],
                run,
                options.served,
            )

        await asyncio.gather(
            *(
                retry_for(COMMAND_RETRY_SECONDS, partial(self._store.leases.renew, at, presence()))
                for at in partitions
            )
        )
        heartbeat = Heartbeat(self._store, presence, self._recovery.lapsed)
        heartbeat.start()
        aftermath = PostCommitHooks(self._library, self.id, logs_failures=run is None)
        self._engine.committer.observers.append(aftermath)
        try:
            async with anyio.create_task_group() as duties:
                for partition in partitions:
                    duties.start_soon(keep_agenda, self._engine, partition, self.id)
                    duties.start_soon(self._recovery.watch_interrupts, partition)
                    duties.start_soon(self._tidy, partition, run is None)
                try:
                    await _first_of(take, self._asked_to_stop.wait)
                except anyio.get_cancelled_exc_class():
                    self._asked_to_stop.set()
                    raise
                finally:
                    with anyio.CancelScope(shield=True):
                        await self._wind_down(aftermath)
                duties.cancel_scope.cancel()
        except BaseExceptionGroup as group:
            raise _first_leaf(group) from None
        finally:
            self._engine.committer.observers.remove(aftermath)
            with anyio.CancelScope(shield=True):
                await heartbeat.stop()
                await self._leave(serves_queues=run is None)

    async def _take_from_queues(self, until_idle: bool) -> None:
        await retry_forever(partial(announce_session, self._engine, "session_start", self.id))
        logger().info("worker started", worker=self.id, workflows=[*self._library.workflows])
        intake = QueueIntake(self._engine, self._dispatcher, self.id, self._library)
        async with anyio.create_task_group() as intakes:
            intakes.start_soon(self._duties.keep)
            intakes.start_soon(self._runner.keep)
            intakes.start_soon(self._reactors.keep)
            if self._reconciler:
                intakes.start_soon(self._reconciler.keep)
            for partition in range(self._store.partitions):
                intakes.start_soon(intake.serve, partition)
            if until_idle:
                await self._until_idle()
                intakes.cancel_scope.cancel()

    async def _until_idle(self) -> None:
        # Partitions are not counted at one instant, so one quiet look is not enough.
        quiet = 0
        while quiet < 2:
            await asyncio.sleep(_IDLE_CHECK)
            await self._duties.catch_up()
            await self._runner.catch_up()
            busy = bool(self._dispatcher.attempts) or await retry_forever(self._any_unfinished)
            quiet = 0 if busy else quiet + 1

    async def _any_unfinished(self) -> bool:
        unfinished = RUN_ACTIVE
        counts = [
            await self._store.index.count(name, unfinished) for name in self._library.workflows
        ]
        quiet = [await self._reactors.is_quiet(name) for name in self._library.reactors]
        return any(map(any, counts)) or not all(quiet)

    def _queues(self) -> list[str]:
        return self._library.queues(self._options.served)

    async def _tidy(self, partition: int, serves_queues: bool) -> None:
        lease = self._options.lease
        while True:
            await asyncio.sleep(lease / 2)
            with suppress(StoreError):
                await self._recovery.reconcile(partition)
                if serves_queues:
                    await self._store.queue.sweep(partition, self._queues(), lease)
                if serves_queues and partition == 0:  # A fail-over may have lost the names.
                    for plan in self._library.plans:
                        await self._store.catalog.register(plan, replace=False)

    async def _wind_down(self, aftermath: PostCommitHooks) -> None:
        """Let running bodies finish. Once asked to stop, they have only the grace period."""
        dispatcher = self._dispatcher
        dispatcher.stopping = True

        async def finished() -> None:
            await dispatcher.work.drain()
            await aftermath.calls.drain()
            await self._reactors.finished()

        async def grace_over() -> None:
            await self._asked_to_stop.wait()
            if running := sum(map(len, dispatcher.attempts.values())):
                logger().info("letting running tasks finish", tasks=running)
            with anyio.move_on_after(self._options.grace):
                await self._out_of_grace.wait()

        try:
            await _first_of(finished, grace_over)
            dispatcher.abandon_all()
            await dispatcher.work.drain(COMMAND_RETRY_SECONDS)
        finally:
            await dispatcher.close()
            await aftermath.calls.stop()
            await self._reactors.close()
            await self._recovery.close()

    async def _leave(self, serves_queues: bool) -> None:
        """Give up the lease and any queue entries, so that nobody has to wait for them."""

        async def leave(partition: int) -> None:
            with suppress(StoreError):
                if serves_queues:
                    lease = self._options.lease
                    await self._store.queue.sweep(partition, self._queues(), lease, self.id)
                await self._store.leases.release(partition, self.id, leaving=True)

        with suppress(WakelineError):
            if serves_queues:
                await announce_session(self._engine, "session_end", self.id)
        await asyncio.gather(*map(leave, range(self._store.partitions)))


async def _first_of(*calls: Callable[[], Awaitable[object]]) -> None:
    """Run the calls side by side until one returns, and cancel the others."""
    async with anyio.create_task_group() as group:

        async def run(call: Callable[[], Awaitable[object]]) -> None:
            await call()
            group.cancel_scope.cancel()

        for call in calls:
            group.start_soon(run, call)


def _first_leaf(error: BaseException) -> BaseException:
    return _first_leaf(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
