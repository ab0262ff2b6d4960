"""A package's entry module. It runs in a child process of the worker."""

from wakeline import Graph, Workflow

wording = Graph("wording")


@wording.node()
def greeting(name: str) -> str:
    return f"Hello, {name}"


greet = Workflow("greet", output="word")
greet.add("word", invokes=wording)
