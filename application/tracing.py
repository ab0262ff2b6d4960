"""OpenTelemetry spans: a run is one trace, and each attempt is a span in it.

OpenTelemetry is imported only if the program has imported it first, by configuring an SDK.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..domain.runs.state import FoldedRun

_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_INACTIVE_PROVIDERS = ("ProxyTracerProvider", "NoOpTracerProvider")
_NO_SPAN = nullcontext()


def start_span(workflow: str, run: str, caller: str | None) -> AbstractContextManager[str | None]:
    """Return the span of a start. Entering it gives the `traceparent` for the run's attempts."""
    if not (caller and _TRACEPARENT.fullmatch(caller)):
        caller = None
    return _start_span(workflow, run, caller) if _is_configured() else nullcontext(caller)


def attempt_span(state: FoldedRun, task: str, attempt: int) -> AbstractContextManager[object]:
    """Return the span of one attempt. Whatever the body traces falls inside it."""
    return _attempt_span(state, task, attempt) if _is_configured() else _NO_SPAN


def _is_configured() -> bool:
    api: Any = sys.modules.get("opentelemetry.trace")
    if not hasattr(api, "get_tracer_provider"):
        return False
    return type(api.get_tracer_provider()).__name__ not in _INACTIVE_PROVIDERS


@contextmanager
def _start_span(workflow: str, run: str, caller: str | None) -> Iterator[str | None]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    propagator = TraceContextTextMapPropagator()
    with trace.get_tracer("wakeline").start_as_current_span(
        f"start {workflow}",
        context=propagator.extract({"traceparent": caller}) if caller else None,
        kind=trace.SpanKind.PRODUCER,
        attributes={"wakeline.workflow": workflow, "wakeline.run": run},
    ):
        carrier: dict[str, str] = {}
        propagator.inject(carrier)
        yield carrier.get("traceparent")


@contextmanager
def _attempt_span(state: FoldedRun, task: str, attempt: int) -> Iterator[None]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    with trace.get_tracer("wakeline").start_as_current_span(
        f"{state.plan.name} {task}",
        context=TraceContextTextMapPropagator().extract({"traceparent": state.run.trace}),
        kind=trace.SpanKind.CONSUMER,
        attributes={
            "wakeline.workflow": state.plan.name,
            "wakeline.run": state.id,
            "wakeline.task": task,
            "wakeline.attempt": attempt,
            "wakeline.worker": state.tasks[task].worker or "",
        },
        record_exception=False,
        set_status_on_exception=False,
    ) as span:
        try:
            yield
        except BaseException as error:
            span.set_status(trace.StatusCode.ERROR, str(error) or "timed out or interrupted")
            raise
