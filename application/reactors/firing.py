"""Fires one reactor. Every worker that has its code tries, and a claim says whose turn it is.

Graphs run before their firing is recorded, so a worker's death can make one run again. The
record is fenced by the claim and numbered, so it is made once.
"""

import asyncio
import copy
import time
from collections.abc import Collection, Sequence
from functools import partial

from ...domain.failures import PACKAGE_UNAVAILABLE
from ...domain.ids import REACTOR_PREFIX, derive_id
from ...domain.reactors import reactor as events
from ...domain.reactors.reactor import PAUSED, Due, Reactor
from ...domain.values import JsonObject
from ...projections.reactor_state import FoldedReactor
from ..code.bodies import AttemptError
from ..code.graphs import GraphCode
from ..code.registry import CodeRegistry
from ..engine import Engine
from ..reading import RECHECK
from ..retrying import retry_forever

# Quick firings share a commit, and a slow one has its own.
_MOST_FIRINGS, _LONGEST_STRETCH = 500, 0.02
_STANDBY_PAUSE = 0.25
_TRIES_OF_A_PACKAGE = 3


class Firing:
    """One worker's share in one reactor."""

    def __init__(self, engine: Engine, library: CodeRegistry, name: str) -> None:
        self._engine, self._library, self._name = engine, library, name
        self._worker = engine.actor
        self._lost: Collection[str] = ()
        self.is_stopping = False
        self.is_busy = False
        self.seen: Reactor | None = None
        """A copy of the reactor as this worker last saw it."""
        self.changed = asyncio.Event()

    async def keep(self) -> None:
        """Fire what is due, until it is told to stop."""
        store = self._engine.store
        with store.notifications.on_commit(REACTOR_PREFIX + self._name) as bell:
            while not self.is_stopping:
                reactor = await self._record(None, [])
                while self._is_mine(reactor) and not self.is_stopping:
                    self.is_busy = True
                    reactor = await self._record(reactor, await self._fire_some(reactor))
                self.is_busy = False
                if reactor.holder not in (None, self._worker):
                    await asyncio.sleep(_STANDBY_PAUSE)
                    live = {one.id for one in await retry_forever(store.leases.live)}
                    self._lost = {reactor.holder} - live
                    continue
                flushes = (due - store.now(0) for due in reactor.flush_times().values())
                await bell.wait(min([RECHECK, *(left.total_seconds() for left in flushes)]))

    def _is_mine(self, reactor: Reactor) -> bool:
        return reactor.holder == self._worker and self._can_fire(reactor)

    def _can_fire(self, reactor: Reactor) -> bool:
        return reactor.status not in (None, PAUSED) and bool(self._library.bound_to(self._name))

    async def _record(self, basis: Reactor | None, firings: Sequence[JsonObject]) -> Reactor:
        intent = partial(self._decide, basis, firings)
        self.seen = await self._engine.reactors.decide(self._name, intent, patient=True)
        self.changed.set()
        return self.seen

    def _decide(
        self, basis: Reactor | None, firings: Sequence[JsonObject], fold: FoldedReactor
    ) -> Reactor:
        reactor = fold.reactor
        if basis and _fence(basis) == _fence(reactor):
            for firing in firings:
                fold.record(reactor, events.ReactorFired, **firing)
        for name, due in reactor.flush_times().items():
            if due <= fold.now:
                fold.record(reactor, events.ReactorFlushed, accumulator=name)
        is_free = reactor.holder is None or reactor.holder in self._lost
        if is_free and self._can_fire(reactor) and reactor.backlog and not self.is_stopping:
            fold.record(reactor, events.ReactorClaimed, worker=self._worker)
        return copy.copy(reactor)

    async def _fire_some(self, reactor: Reactor) -> list[JsonObject]:
        graphs, firings = self._library.bound_to(self._name), list[JsonObject]()
        deadline = time.monotonic() + _LONGEST_STRETCH
        for number, due in enumerate(reactor.due(), reactor.firings + 1):
            firings.append(await self._fire(graphs, number, due))
            if len(firings) >= _MOST_FIRINGS or time.monotonic() > deadline:
                break
        return firings

    async def _fire(self, graphs: list[GraphCode], number: int, due: Due) -> JsonObject:
        outputs: JsonObject = {}
        errors: JsonObject = {}
        starts: JsonObject = {}
        runs = [self._run(graph, due.inputs) for graph in graphs]
        results = await asyncio.gather(*runs) if len(runs) > 1 else [await runs[0]]
        for graph, result in zip(graphs, results, strict=True):
            name = graph.facts.name
            if isinstance(result, AttemptError):
                errors[name] = result.error.to_json()
                continue
            outputs[name] = result
            for node, workflow in graph.facts.starts.items():
                if (output := result.get(node)) is not None:
                    key = f"{self._name}:{number}:{name}:{node}"
                    values = output if isinstance(output, dict) else {node: output}
                    starts[derive_id("reactor", key)] = {
                        "workflow": workflow,
                        "input": values,
                        "key": key,
                    }
        extras = {
            "errors": errors or None,
            "starts": starts or None,
            "manual": due.is_manual or None,
        }
        return {"number": number, "outputs": outputs, **extras}

    async def _run(self, graph: GraphCode, inputs: JsonObject) -> JsonObject | AttemptError:
        tries = 0
        while True:
            try:
                outputs: JsonObject = (await graph(inputs, self._engine.max_payload)).result
                return outputs
            except AttemptError as failure:
                tries += 1
                if failure.error.code != PACKAGE_UNAVAILABLE or tries == _TRIES_OF_A_PACKAGE:
                    return failure


def _fence(reactor: Reactor) -> tuple[object, ...]:
    return reactor.holder, reactor.claimed, reactor.firings
