"""Gathers workflows, graphs and reactors into what a worker is given."""

from collections.abc import Iterable
from pathlib import Path
from typing import TypeVar

from ...application.code.registry import CodeBundle
from ...domain.definitions.plan import Plan
from ...domain.errors import DefinitionError, InputError, Problem
from ...domain.wording import quote
from ..graphs.executor import Executable
from ..graphs.graph import Graph, refusal
from ..graphs.reactor import Reactor
from .assembly import assemble, code_of
from .finding import Declared, declared_in, find_one
from .workflow import Workflow

_N = TypeVar("_N", Graph, Reactor)


def bundle_of(declared: Iterable[Declared], known: Iterable[Problem] = ()) -> CodeBundle:
    """Return a bundle of these, with all that they include, or raise with the problems of all."""
    members, workflows, problems = list(declared), [], list(known)
    for member in members:  # It grows.
        if isinstance(member, Workflow):
            try:
                workflows.append(assemble(member._blueprint))
            except DefinitionError as error:
                problems += error.problems
        elif isinstance(member, Reactor):
            members += (graph for graph in member._graphs if graph not in members)
        elif not isinstance(member, Graph):
            raise InputError(f"expected a Workflow, Graph or Reactor, not {quote(member)}.")
        elif isinstance(member._reactor, Reactor) and member._reactor not in members:
            members.append(member._reactor)
    if problems:
        raise DefinitionError(dict.fromkeys(problems))
    graphs = {name: Executable(graph) for name, graph in _named(Graph, members).items()}
    reactors = {name: reactor._code for name, reactor in _named(Reactor, members).items()}
    return CodeBundle(code_of(workflows), graphs, reactors)


def bundle_in(files: Iterable[str], folder: Path = Path()) -> CodeBundle:
    """Return a bundle of all that some files declare."""
    members, problems = list[Declared](), list[Problem]()
    for file in files:
        try:
            members += declared_in(file, folder)
        except DefinitionError as error:
            problems += error.problems
    return bundle_of(members, problems)


def one_among(reference: str) -> tuple[Plan, CodeBundle]:
    """Return the one workflow that `FILE[:name]` means, and a bundle of all that the file has."""
    picked, members = find_one(reference)
    bundle = bundle_of(members)
    return assemble(picked).plan, bundle


def _named(kind: type[_N], members: list[Declared]) -> dict[str, _N]:
    found: dict[str, _N] = {}
    for member in members:
        if isinstance(member, kind) and found.setdefault(member.name, member) is not member:
            noun = kind.__name__.lower()
            raise refusal(f'two different {noun}s are named "{member.name}". Rename one.')
    return found
