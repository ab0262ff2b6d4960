"""Fires one reactor. Every worker that has its code tries, and a claim says whose turn it is.

Graphs run before their firing is recorded, so a worker's death can make one run again. The
record is fenced by the claim, and numbered, so it is made only once.
"""

import copy
import time
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import anyio

from ...domain.failures import PACKAGE_UNAVAILABLE
from ...domain.ids import REACTOR_PREFIX, derive_id
from ...domain.reactors.reactor import DueFiring, Reactor
from ...domain.reactors.state import FoldedReactor
from ...domain.values import JsonObject
from ..code.bodies import AttemptError
from ..code.graphs import GraphCode
from ..code.registry import CodeRegistry
from ..commit.shared_streams import SharedStreams
from ..concurrency import map_concurrently
from ..ports.leases import Leases
from ..ports.notifications import RECHECK_SECONDS, Notifications
from ..retrying import retry_forever
from ..session import StoreSession

# Quick firings share a commit, and a slow one has its own.
_MAX_FIRINGS_PER_COMMIT = 500
_MAX_SECONDS_PER_COMMIT = 0.02
_STANDBY_POLL_SECONDS = 0.25
_TRIES_IF_PACKAGE_DIES = 3


class _Outcome(NamedTuple):
    """What one firing gave. `outputs` and `errors` are by graph, and `starts` by run."""

    outputs: JsonObject
    errors: JsonObject
    starts: JsonObject
    is_manual: bool


class FiringLoop:
    """One worker's part in firing one reactor."""

    def __init__(
        self,
        name: str,
        worker: str,
        code: CodeRegistry,
        max_payload: int,
        session: StoreSession,
        leases: Leases,
        notifications: Notifications,
        shared: SharedStreams,
    ) -> None:
        self._name = name
        self._stream = REACTOR_PREFIX + name
        self._worker = worker
        self._code = code
        self._max_payload = max_payload
        self._session = session
        self._leases = leases
        self._notifications = notifications
        self._shared = shared
        self._dead_holder: str | None = None
        self._changed = anyio.Event()
        self.is_stopping = False
        self.is_busy = False
        self.latest: Reactor | None = None
        """A copy of the reactor, as this worker last saw it."""

    async def run(self) -> None:
        """Fire what is due, until `is_stopping` is set."""
        with self._notifications.on_commit(self._stream) as changes:
            while not self.is_stopping:
                reactor = await self._commit(None, [])
                try:
                    while self._is_my_turn(reactor):
                        self.is_busy = True
                        reactor = await self._commit(reactor, await self._fire_due(reactor))
                finally:
                    self.is_busy = False
                if reactor.holder in (None, self._worker):
                    await changes.wait(self._seconds_to_next_look(reactor))
                else:
                    await self._stand_by(reactor.holder)

    async def wait_for_change(self) -> None:
        """Wait until `latest` has been updated since the last call."""
        await self._changed.wait()
        self._changed = anyio.Event()

    def _is_my_turn(self, reactor: Reactor) -> bool:
        return reactor.holder == self._worker and self._can_fire(reactor)

    def _can_fire(self, reactor: Reactor) -> bool:
        return (
            reactor.may_fire
            and bool(self._code.graphs_bound_to(self._name))
            and not self.is_stopping
        )

    def _seconds_to_next_look(self, reactor: Reactor) -> float:
        now = self._session.now()
        to_flushes = [(due - now).total_seconds() for due in reactor.flush_times().values()]
        return min([RECHECK_SECONDS, *to_flushes])

    async def _stand_by(self, holder: str | None) -> None:
        """Wait a moment while another worker fires, and note if that worker has died."""
        await anyio.sleep(_STANDBY_POLL_SECONDS)
        live = {worker.id for worker in await retry_forever(self._leases.live)}
        self._dead_holder = None if holder in live else holder

    async def _commit(self, claimed: Reactor | None, outcomes: Sequence[_Outcome]) -> Reactor:
        """Record the firings made under a claim, and claim any that are due next."""
        decision = partial(self._decide, claimed, outcomes)
        self.latest = await self._shared.change(self._stream, decision, self._worker, forever=True)
        self._changed.set()
        return self.latest

    def _decide(
        self, claimed: Reactor | None, outcomes: Sequence[_Outcome], state: FoldedReactor
    ) -> Reactor:
        reactor = state.reactor
        if claimed and _fence(claimed) == _fence(reactor):
            for outcome in outcomes:
                reactor.record_firing(*outcome)
        reactor.flush_due_batches()
        is_unclaimed = reactor.holder in (None, self._dead_holder)
        if is_unclaimed and self._can_fire(reactor) and reactor.backlog:
            reactor.claim(self._worker)
        return copy.copy(reactor)

    async def _fire_due(self, reactor: Reactor) -> list[_Outcome]:
        graphs = self._code.graphs_bound_to(self._name)
        deadline = time.monotonic() + _MAX_SECONDS_PER_COMMIT
        outcomes = []
        for number, firing in enumerate(reactor.due_firings(), reactor.firings + 1):
            outcomes.append(await self._fire(graphs, number, firing))
            if len(outcomes) >= _MAX_FIRINGS_PER_COMMIT or time.monotonic() > deadline:
                break
        return outcomes

    async def _fire(self, graphs: list[GraphCode], number: int, firing: DueFiring) -> _Outcome:
        outcome = _Outcome(outputs={}, errors={}, starts={}, is_manual=firing.is_manual)
        results = await map_concurrently(partial(self._run_graph, firing.inputs), graphs)
        for graph, result in zip(graphs, results, strict=True):
            if isinstance(result, AttemptError):
                outcome.errors[graph.info.name] = result.error.to_json()
            else:
                outcome.outputs[graph.info.name] = result
                outcome.starts.update(self._starts_of(graph, number, result))
        return outcome

    async def _run_graph(self, inputs: JsonObject, graph: GraphCode) -> JsonObject | AttemptError:
        tries = 0
        while True:
            tries += 1
            try:
                outputs: JsonObject = (await graph(inputs, self._max_payload)).result
            except AttemptError as failure:
                if failure.error.code != PACKAGE_UNAVAILABLE or tries == _TRIES_IF_PACKAGE_DIES:
                    return failure
            else:
                return outputs

    def _starts_of(self, graph: GraphCode, number: int, outputs: JsonObject) -> JsonObject:
        """Return the starts that a graph's terminal nodes ask for, by the id of their run."""
        starts = {}
        for node, workflow in graph.info.starts.items():
            output = outputs.get(node)
            if output is None:
                continue
            key = f"{self._name}:{number}:{graph.info.name}:{node}"
            values = output if isinstance(output, dict) else {node: output}
            starts[derive_id("reactor", key)] = {"workflow": workflow, "input": values, "key": key}
        return starts


def _fence(reactor: Reactor) -> tuple[object, ...]:
    """Return what must be unchanged for firings that were made under a claim to be recorded."""
    return reactor.holder, reactor.claimed_position, reactor.firings
