"""A body may sit under any decorator that leaves it callable."""

import asyncio
import contextlib
import functools
from datetime import date
from unittest import mock

import pytest
from pydantic import validate_call

from wakeline import Workflow


def bare(function):
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


def wrapping(function):
    return functools.wraps(function)(bare(function))


def positional(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


def making_async(function):
    @functools.wraps(function)
    async def wrapper(*args, **kwargs):
        return await asyncio.to_thread(function, *args, **kwargs)

    return wrapper


class Counted:
    def __init__(self, function):
        self.function = function
        self.calls = 0

    def __call__(self, *args, **kwargs):
        self.calls += 1
        return self.function(*args, **kwargs)


@contextlib.contextmanager
def managed():
    yield


def output_of(client, body):
    flow = Workflow("flow", output="t")
    flow.add("t", body)
    state = client.run(flow, {"due": "2030-01-02", "other": 1}).state()
    return state.error or state.output


@pytest.mark.parametrize(
    "decorate",
    [
        bare,
        wrapping,
        positional,
        making_async,
        Counted,
        functools.cache,
        functools.partial,
        staticmethod,
        validate_call,
        managed(),
        lambda function: Counted(bare(wrapping(function))),
    ],
)
def test_a_decorated_function_gets_its_own_typed_parameters(client, decorate):
    def body(due: date, days: int = 1):
        return due.day + days

    assert output_of(client, decorate(body)) == 3


def test_a_decorated_method_and_a_decorated_coroutine_work(client):
    class Service:
        @wrapping
        @bare
        async def handle(self, due: date):
            return due.day

    assert output_of(client, Service().handle) == 2


def test_a_decorator_may_fill_a_parameter_or_take_others(client):
    def with_database(function):
        @functools.wraps(function)
        def wrapper(*args, **kwargs):
            return function("database", *args, **kwargs)

        return wrapper

    def by_day(function):
        @functools.wraps(function)
        def wrapper(due):
            return function(due[-2:])

        return wrapper

    assert output_of(client, with_database(lambda database, other: [database, other])) == [
        "database",
        1,
    ]
    assert output_of(client, by_day(lambda day: day)) == "02"
    assert (
        output_of(
            client, mock.patch("os.getlogin", return_value="ada")(lambda getlogin: getlogin())
        )
        == "ada"
    )


def test_a_parameter_that_no_decorator_fills_is_still_a_bad_argument(client):
    error = output_of(client, wrapping(lambda dues: dues))
    assert (error.code, 'Did you mean "due"?' in error.message) == ("bad_arguments", True)


def test_a_task_is_named_after_the_function_under_a_decorator_without_a_name():
    flow = Workflow("flow")

    @flow.task
    @Counted
    def charge(): ...

    with pytest.raises(ValueError, match='already a task "charge"'):
        flow.add("charge")


def test_a_body_that_takes_any_arguments_and_holds_a_function_is_no_decorator(client):
    def describe(value):
        return f"got {value}"

    assert output_of(client, lambda *args, **kwargs: describe(kwargs["other"])) == "got 1"


def test_a_decorators_own_options_keep_their_defaults_and_so_do_the_functions(client):
    def body(due: date, days: int = 3):
        return days

    @functools.wraps(body)
    def with_option(*args, other=5, **kwargs):
        return [other, body(*args, **kwargs)]

    @functools.wraps(body)
    def with_names(due, days=None):
        return body(due, days)

    assert (output_of(client, with_option), output_of(client, with_names)) == ([5, 3], 3)
