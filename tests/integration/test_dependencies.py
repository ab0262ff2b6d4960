"""`Depends`, middleware and headers."""

import asyncio
import functools
import runpy
import threading
from contextvars import ContextVar
from typing import Annotated

import fastapi
import pytest
import sentry_sdk
from sentry_sdk.transport import Transport

import wakeline
from tests.harness.command_line import ROOT
from tests.harness.waiting import until
from wakeline import Context, DefinitionError, Depends, InputError, Middleware, Workflow

tenant = ContextVar("tenant", default="nobody")


def one_task(function, **options):
    flow = Workflow("flow", output="task")
    flow.add("task", function, **options)
    return flow


@pytest.fixture(params=["sync", "async"])
def body(request):
    """Return what turns a sync function into a body of either kind."""

    def as_async(function):
        @functools.wraps(function)
        async def call(*args, **kwargs):
            return function(*args, **kwargs)

        return call

    return as_async if request.param == "async" else lambda function: function


def test_dependencies_open_in_order_once_each_and_close_in_reverse(client, body):
    log = []

    async def pool():
        log.append("open pool")
        yield "pool"
        log.append("close pool")

    def session(ctx: Context, pool: str = Depends(pool, scope="worker")):
        log.append(f"open {ctx.attempt}")
        try:
            yield f"session of {pool}"
        except KeyError:
            log.append("roll back")
        else:
            log.append("commit")

    async def store(session: Annotated[str, fastapi.Depends(session)]):
        return session

    def task(ctx: Context, db: Annotated[str, Depends(session)], store: str = Depends(store)):
        if ctx.attempt == 1:
            raise KeyError
        return [db, store]

    run = client.run(one_task(body(task), retry={"attempts": 2, "delay": 0}), {"db": "a value"})
    assert run.result() == ["session of pool"] * 2
    assert log == ["open pool", "open 1", "roll back", "open 2", "commit", "close pool"]
    assert run.task("task").arguments in (None, {})


def test_an_error_in_a_factory_or_its_clean_up_fails_the_attempt(client, body):
    def before():
        raise ConnectionError("no database")

    def after():
        yield
        raise OSError("the commit failed")

    for factory, code in ((before, "ConnectionError"), (after, "OSError")):
        flow = one_task(body(lambda db=Depends(factory): 1))
        assert client.run(flow).state().error.code == code


def test_a_sync_function_shares_its_thread_with_its_factories(client):
    def thread():
        return threading.get_ident()

    flow = one_task(lambda opened_in=Depends(thread): opened_in == threading.get_ident())
    assert client.run(flow).result() is True


def test_a_dependency_is_closed_when_its_attempt_times_out(client):
    closed = threading.Event()

    async def session():
        try:
            yield
        finally:
            closed.set()

    async def hang(db=Depends(session)):
        await asyncio.Event().wait()

    assert client.run(one_task(hang, timeout="50ms")).state().error.code == "timeout"
    assert closed.wait(60)


def test_a_sync_function_that_outlives_its_timeout_does_not_commit(client, gate):
    endings = []

    def transaction():
        try:
            yield
        except BaseException as error:
            endings.append(type(error))
        else:
            endings.append("commit")

    flow = one_task(lambda db=Depends(transaction): gate.wait(), timeout="50ms")
    assert client.run(flow).state().error.code == "timeout"
    gate.set()
    assert until(lambda: endings) == [asyncio.CancelledError]


def test_a_dependency_that_could_not_be_made_is_refused_at_load(client):
    def needs_a_value(url): ...

    def needs_an_attempt(ctx: Context): ...

    for dependency, cause in (
        (Depends(needs_a_value), "which nothing fills"),
        (Depends(needs_an_attempt, scope="worker"), "as long as the worker"),
    ):
        with pytest.raises(DefinitionError, match=cause):
            client.start(one_task(lambda db=dependency: None))


class Tenancy(Middleware):
    def __init__(self):
        self.seen = []

    def around_start(self, start):
        start.headers["tenant"] = tenant.get()
        yield
        self.seen.append((start.workflow, start.run_id))

    def around_attempt(self, ctx):
        tenant.set(ctx.headers["tenant"])
        try:
            yield
        except Exception as error:
            self.seen.append(error)


def test_headers_reach_attempts_children_and_retries(client, work, body):
    wakeline.add_middleware(middleware := Tenancy())
    error = KeyError("once")
    errors = [error]

    def whose():
        if errors:
            raise errors.pop()
        return tenant.get()

    parent = Workflow("parent", output="call")
    parent.add("call", workflow=one_task(body(whose)))
    work(parent)
    token = tenant.set("acme")
    run = client.start(parent)
    tenant.reset(token)
    assert run.wait(60).status == "failed"
    assert run.retry().result(60) == "acme"
    assert middleware.seen == [("parent", run.id), error]


def test_middleware_nests_in_the_order_of_adding_and_wraps_a_command(client):
    log = []

    class Named(Middleware):
        def __init__(self, name):
            self.name = name

        async def around_attempt(self, ctx):
            log.append(f"{self.name} in")
            yield
            log.append(f"{self.name} out")

    for name in "ab":
        wakeline.add_middleware(Named(name))
    for flow in (one_task(lambda: None), one_task(None, run="true")):
        log.clear()
        client.run(flow)
        assert log == ["a in", "b in", "b out", "a out"]


def test_middleware_can_refuse_a_start_and_bad_headers_store_nothing(client):
    class Numbering(Middleware):
        def around_start(self, start):
            start.headers["n"] = 1
            yield

    wakeline.add_middleware(Numbering())
    with pytest.raises(InputError, match="must both be text"):
        wakeline.job(name="job")(lambda: None).start()
    assert client.runs() == []


def test_the_example_reports_a_failure_to_sentry_in_the_callers_trace(client, work, body):
    events = []

    class LocalTransport(Transport):
        def capture_envelope(self, envelope):
            if event := envelope.get_event():
                events.append(event)

    def charge():
        raise ValueError("declined")

    example = runpy.run_path(str(ROOT / "examples/sentry_middleware.py"))
    wakeline.add_middleware(example["SentryMiddleware"]())
    options = {"default_integrations": False, "auto_enabling_integrations": False}
    sentry = sentry_sdk.Client("http://key@127.0.0.1/1", transport=LocalTransport, **options)
    sentry_sdk.get_global_scope().set_client(sentry)
    try:
        job = wakeline.job(body(charge))
        work(job)
        run = job.start()
        state = run.wait(60)
    finally:
        sentry_sdk.get_global_scope().set_client(None)
        sentry.close()
    [event] = events
    assert event["exception"]["values"][0]["value"] == "declined"
    assert event["tags"] == {"workflow": "charge", "run": run.id}
    assert state.headers["sentry-trace"].startswith(event["contexts"]["trace"]["trace_id"])
