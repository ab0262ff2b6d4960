"""What programs may rely on. A line of `fixtures/surface.txt` that is released must stay."""

import dataclasses
import inspect
import types
from pathlib import Path

import click
import pytest

import wakeline
import wakeline.django
import wakeline.testing
from wakeline.adapters.api.source_keys import SourceKeys
from wakeline.adapters.cli.main import wakeline as group
from wakeline.adapters.http.app import build_app
from wakeline.adapters.jobs.spec import JobOptions
from wakeline.adapters.workflows.workflow import TaskOptions, WorkflowLike

PINNED = Path(__file__).parents[1] / "fixtures" / "surface.txt"
# Their constructors take private objects, so no program can call them.
MADE_BY_WAKELINE = {"AsyncClient", "AsyncRun", "Client", "Context", "Job", "JobStarter", "Run"}
MADE_BY_WAKELINE |= {"AsyncEntityHandle", "EntityHandle", "Step"}


def commands(command=group, path="wakeline"):
    yield path, command
    for name, below in getattr(command, "commands", {}).items():
        yield from commands(below, f"{path} {name}")


def parameters(function):
    names = (
        "*" * (one.kind is one.VAR_POSITIONAL) + "**" * (one.kind is one.VAR_KEYWORD) + one.name
        for one in inspect.signature(function).parameters.values()
    )
    return f"({', '.join(name for name in names if name != 'self' and name[0] != '_')})"


def has_public_constructor(name, kind):
    if name in MADE_BY_WAKELINE or vars(kind).get("_is_protocol"):
        return False
    return inspect.isfunction(vars(kind).get("__init__"))


def members_of(kind):
    """Return a class's own members, and those that a base class holds which is not public."""
    private_bases = [base for base in kind.__bases__ if base.__name__.startswith("_")]
    bases = kind.__mro__ if issubclass(kind, WorkflowLike) else [*private_bases, kind]
    return {name: member for base in bases for name, member in vars(base).items()}


def python_names():
    public = {name: getattr(wakeline, name) for name in wakeline.__all__}
    for name, value in (public | {"testing.Harness": wakeline.testing.Harness}).items():
        yield name + (parameters(value) if inspect.isfunction(value) else "")
        if not inspect.isclass(value):
            continue
        if dataclasses.is_dataclass(value):
            yield from (
                f"{name}.{one.name}" for one in dataclasses.fields(value) if one.name[0] != "_"
            )
        elif has_public_constructor(name, value):
            yield f"{name}{parameters(value.__init__)}"
        for member, one in members_of(value).items():
            if member[0] != "_" and isinstance(one, types.FunctionType | classmethod | property):
                call = getattr(value, member)
                yield f"{name}.{member}{parameters(call) if callable(call) else ''}"
    yield from (f"Workflow.add({name}=)" for name in TaskOptions.__annotations__)
    yield from (f"job({name}=)" for name in JobOptions.__annotations__)
    yield from (f"Client.create_source({name}=)" for name in SourceKeys.__annotations__)
    yield from (f"django.{name}" for name in wakeline.django.__all__)


def options():
    for path, command in commands():
        flags = (
            flag for one in command.params if isinstance(one, click.Option) for flag in one.opts
        )
        words = (one.name.upper() for one in command.params if isinstance(one, click.Argument))
        yield " ".join((path, *words, *sorted(flags)))


def routes():
    document = build_app(requires_token=False).openapi()
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            declared = operation.get("parameters", ())
            names = [parameter["name"] for parameter in declared if parameter["in"] != "path"]
            yield " ".join((method.upper(), path, *sorted(names)))


def surface():
    return [line for part in (python_names, options, routes) for line in sorted(set(part()))]


def test_the_names_options_and_routes_are_exactly_the_pinned_ones():
    assert surface() == PINNED.read_text().splitlines()


@pytest.mark.parametrize(("path", "command"), [*commands()], ids=[path for path, _ in commands()])
def test_every_command_takes_json_and_has_an_example(path, command):
    assert "--json" in [flag for parameter in command.params for flag in parameter.opts]
    assert path in command.help.partition("Example")[2]


@pytest.mark.parametrize("name", ["Client", "Run"])
def test_the_sync_and_async_twins_have_the_same_calls(name):
    def calls(kind):
        return {
            name: [
                (one.name, one.kind, one.default)
                for one in inspect.signature(call).parameters.values()
            ]
            for name, call in vars(kind).items()
            if not name.startswith("_")
        }

    assert calls(getattr(wakeline, name)) == calls(getattr(wakeline, f"Async{name}"))


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()))
