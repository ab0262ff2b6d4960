"""OpenTelemetry spans: a run is one trace, and each attempt a span of it.

A program that has configured no SDK has not imported the API either, and then nothing here does.
"""

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from ..domain.runs.state import FoldedRun

_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
_NOTHING = nullcontext()


def start_span(workflow: str, run: str, caller: str | None) -> AbstractContextManager[str | None]:
    """Span a start, and give the `traceparent` that the run's attempts are to join."""
    caller = caller if caller and _TRACEPARENT.fullmatch(caller) else None
    return _start_span(workflow, run, caller) if _is_configured() else nullcontext(caller)


def attempt_span(fold: FoldedRun, task: str, attempt: int) -> AbstractContextManager[object]:
    """Span one attempt. Whatever its body traces falls inside it."""
    return _attempt_span(fold, task, attempt) if _is_configured() else _NOTHING


def _is_configured() -> bool:
    api: Any = sys.modules.get("opentelemetry.trace")
    idle = ("ProxyTracerProvider", "NoOpTracerProvider")
    return (
        hasattr(api, "get_tracer_provider") and type(api.get_tracer_provider()).__name__ not in idle
    )


@contextmanager
def _start_span(workflow: str, run: str, caller: str | None) -> Iterator[str | None]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    propagator, carrier = TraceContextTextMapPropagator(), dict[str, str]()
    with trace.get_tracer("wakeline").start_as_current_span(
        f"start {workflow}",
        propagator.extract({"traceparent": caller}) if caller else None,
        trace.SpanKind.PRODUCER,
        {"wakeline.workflow": workflow, "wakeline.run": run},
    ):
        propagator.inject(carrier)
        yield carrier.get("traceparent")


@contextmanager
def _attempt_span(fold: FoldedRun, task: str, attempt: int) -> Iterator[None]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    facts: dict[str, str | int] = {"workflow": fold.plan.name, "run": fold.id, "task": task}
    facts |= {"attempt": attempt, "worker": fold.tasks[task].worker or ""}
    with trace.get_tracer("wakeline").start_as_current_span(
        f"{fold.plan.name} {task}",
        TraceContextTextMapPropagator().extract({"traceparent": fold.run.trace}),
        trace.SpanKind.CONSUMER,
        {f"wakeline.{name}": value for name, value in facts.items()},
        record_exception=False,
        set_status_on_exception=False,
    ) as span:
        try:
            yield
        except BaseException as error:
            span.set_status(trace.StatusCode.ERROR, str(error) or "timed out or interrupted")
            raise
