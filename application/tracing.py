"""OpenTelemetry spans: a run is one trace, and each attempt is a span in it.

OpenTelemetry is imported only if the program has imported it first, by configuring an SDK.
"""

import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from ..domain.failures import Error
from ..domain.runs.state import FoldedRun
from ..domain.values import JsonObject

ErrorOf = Callable[[BaseException | None], Error | None]
"""Is given what a body raised, if anything, and returns its attempt's error, if that has one."""

_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}")
# A key, and then printable ASCII without a comma or an equals sign.
_TRACESTATE_MEMBER = re.compile(r"[a-z0-9][a-z0-9_*/@-]{0,255}=[ -+\--<>-~]{1,256}")
_MAX_TRACESTATE_MEMBERS = 32
_INACTIVE_PROVIDERS = ("ProxyTracerProvider", "NoOpTracerProvider")
_NO_SPAN = nullcontext()
_RECHECK_SECONDS = 0.1


class TraceContext(NamedTuple):
    """The two headers of W3C Trace Context."""

    traceparent: str | None = None
    tracestate: str | None = None

    def as_cause(self) -> JsonObject | None:
        """Return the `cause` of a run, which holds the `tracestate` and is passed on to children.

        A field of its own would need format 2, and no caller's header should raise the format.
        """
        return {"tracestate": self.tracestate} if self.tracestate else None


_NO_START_SPAN = nullcontext(TraceContext())


def parse_trace_headers(traceparent: str | None, tracestates: Sequence[str]) -> TraceContext:
    """Return what is valid of a request's headers. `tracestate` may be split over several."""
    if not (traceparent and _TRACEPARENT.fullmatch(traceparent)):
        return TraceContext()
    padded_members = ",".join(tracestates).split(",")
    members = list(filter(None, (member.strip(" \t") for member in padded_members)))
    keys = {member.partition("=")[0] for member in members}
    is_well_formed = all(map(_TRACESTATE_MEMBER.fullmatch, members))
    if not (is_well_formed and 0 < len(keys) == len(members) <= _MAX_TRACESTATE_MEMBERS):
        return TraceContext(traceparent)
    return TraceContext(traceparent, ",".join(members))


def start_span(
    workflow: str, run: str, caller: TraceContext | None
) -> AbstractContextManager[TraceContext]:
    """Return the span of a start. Entering it gives the context for the run's attempts."""
    if _is_configured():
        return _start_span(workflow, run, caller or TraceContext())
    return nullcontext(caller) if caller else _NO_START_SPAN


class AttemptSpans:
    """The spans of one worker's attempts.

    Some libraries import OpenTelemetry whether or not it is used, and asking it for a provider that
    it lacks is slow. So a worker that has found none asks again only after a moment.
    """

    def __init__(self) -> None:
        self._unconfigured_until = 0.0

    def of(
        self, state: FoldedRun, task: str, attempt: int, error_of: ErrorOf
    ) -> AbstractContextManager[object]:
        """Return the span of one attempt. Whatever the body traces falls inside it."""
        if time.monotonic() > self._unconfigured_until:
            if _is_configured():
                return _attempt_span(state, task, attempt, error_of)
            self._unconfigured_until = time.monotonic() + _RECHECK_SECONDS
        return _NO_SPAN


def _is_configured() -> bool:
    api: Any = sys.modules.get("opentelemetry.trace")
    if not hasattr(api, "get_tracer_provider"):
        return False
    return type(api.get_tracer_provider()).__name__ not in _INACTIVE_PROVIDERS


def _extract(headers: TraceContext) -> Any:
    """Return OpenTelemetry's context for the headers, or None, which stands for the current one."""
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    carrier = {name: value for name, value in headers._asdict().items() if value}
    return TraceContextTextMapPropagator().extract(carrier) if carrier else None


@contextmanager
def _start_span(workflow: str, run: str, caller: TraceContext) -> Iterator[TraceContext]:
    from opentelemetry import trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

    with trace.get_tracer("wakeline").start_as_current_span(
        f"start {workflow}",
        context=_extract(caller),
        kind=trace.SpanKind.PRODUCER,
        attributes={"wakeline.workflow": workflow, "wakeline.run": run},
    ) as span:
        carrier: dict[str, str] = {}
        TraceContextTextMapPropagator().inject(carrier)
        try:
            yield TraceContext(carrier.get("traceparent"), carrier.get("tracestate"))
        except Exception as error:  # OpenTelemetry sets the status itself.
            span.set_attribute("error.type", type(error).__name__)
            raise


@contextmanager
def _attempt_span(state: FoldedRun, task: str, attempt: int, error_of: ErrorOf) -> Iterator[None]:
    from opentelemetry import trace

    tracestate = (state.run.created.cause or {}).get("tracestate")
    with trace.get_tracer("wakeline").start_as_current_span(
        f"{state.plan.name} {task}",
        context=_extract(TraceContext(state.run.trace, tracestate)),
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
        raised = None
        try:
            yield
        except BaseException as exception:
            raised = exception
            raise
        finally:
            if error := error_of(raised):
                span.set_attribute("error.type", error.code)
                span.set_status(trace.StatusCode.ERROR, error.message)
