"""The commands that set up a project, and a shell."""

import os
import shlex
from pathlib import Path

import click

from ...domain.errors import InputError
from ...domain.wording import listing
from .options import shared, shared_options
from .output import show, show_json, write


@click.command()
@click.argument("folder", metavar="[DIR]", default=".", type=click.Path(path_type=Path))
@shared_options
def init(folder: Path) -> None:
    """Write a small project that runs.

    \b
    Example:
      wakeline init shop
    """
    from importlib.resources import files

    starter = {
        one.name.removesuffix(".txt"): one for one in (files(__package__) / "starter").iterdir()
    }
    if taken := sorted(name for name in starter if os.path.lexists(folder / name)):
        raise InputError(f"{folder} already has {listing(taken)}. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, file in starter.items():
            (folder / name).write_bytes(file.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Name another folder."
        ) from None
    if shared("json"):
        show_json({"files": [str(folder / name) for name in sorted(starter)]})
        return
    steps = [] if folder == Path() else [f"cd {shlex.quote(str(folder))}"]
    steps += ("wakeline run hello.yaml --set name=Ada", "wakeline why last cheer", "wakeline serve")
    steps.append("pip install pytest && pytest")
    show([f"Wrote {listing(sorted(starter))}. Next:", *(f"  {step}" for step in steps)])


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@shared_options
def completion(shell: str) -> None:
    """Print the script that completes commands in a shell.

    \b
    Example:
      eval "$(wakeline completion bash)"
    """
    from click.shell_completion import get_completion_class

    kind, root = get_completion_class(shell), click.get_current_context().find_root().command
    assert kind
    script = kind(root, {}, "wakeline", "_WAKELINE_COMPLETE").source()
    if shared("json"):
        show_json({"script": script})
    else:
        write(script)


COMMANDS = [init, completion]
