"""Reports each attempt that fails or is cut short to Sentry, in the trace of its run's start.

After `sentry_sdk.init(…)`, call `wakeline.add_middleware(SentryMiddleware())` in every process.
"""

from collections.abc import Iterator

import sentry_sdk

import wakeline


class SentryMiddleware(wakeline.Middleware):
    def around_start(self, start: wakeline.Start) -> Iterator[None]:
        if trace := sentry_sdk.get_traceparent():
            start.headers["sentry-trace"] = trace
        yield

    def around_attempt(self, ctx: wakeline.Context) -> Iterator[None]:
        with sentry_sdk.isolation_scope() as scope, sentry_sdk.new_scope():
            sentry_sdk.continue_trace(dict(ctx.headers))
            scope.set_tag("workflow", ctx.workflow)
            scope.set_tag("run", ctx.run_id)
            try:
                yield
            except wakeline.Requeue:  # The task is given back, and has not failed.
                raise
            except BaseException:  # A timeout or a cancel comes as `CancelledError`.
                sentry_sdk.capture_exception()
                raise
