"""The commands that set up a project and a shell: `init` and `completion`."""

import os
import shlex
from pathlib import Path

import click

from ....domain.errors import InputError
from ....domain.wording import listing
from ..options import global_options, wants_json
from ..output import print_json, print_line, print_lines, write_stdout

_FIRST_STEPS = (
    "wakeline run hello.yaml --set name=Ada",
    "wakeline why last cheer",
    "wakeline serve",
    "pip install pytest && pytest",
)


@click.command()
@click.argument("folder", metavar="[DIR]", default=".", type=click.Path(path_type=Path))
@global_options
def init(folder: Path) -> None:
    """Create a small example project that is ready to run.

    \b
    Example:
      wakeline init shop
    """
    names = _copy_starter_files(folder)
    if wants_json():
        print_json({"files": [str(folder / name) for name in names]})
        return
    print_line(f"Wrote {listing(names)}. Next:")
    if folder != Path():
        print_line(f"  cd {shlex.quote(str(folder))}")
    print_lines(f"  {step}" for step in _FIRST_STEPS)


def _copy_starter_files(folder: Path) -> list[str]:
    """Copy the starter project into a folder, overwriting nothing, and return the files' names."""
    from importlib.resources import files

    starter = files("wakeline.adapters.cli") / "starter"
    # The Python files are shipped with the suffix .txt, so that no tool takes them for our code.
    templates = {file.name.removesuffix(".txt"): file for file in starter.iterdir()}
    names = sorted(templates)
    if existing := [name for name in names if os.path.lexists(folder / name)]:
        raise InputError(f"{folder} already has {listing(existing)}. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, template in templates.items():
            (folder / name).write_bytes(template.read_bytes())
    except OSError as error:
        raise InputError(
            f"cannot write to {folder}: {error.strerror}. Name another folder."
        ) from None
    return names


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@global_options
def completion(shell: str) -> None:
    """Print the script that sets up tab completion in a shell.

    \b
    Example:
      eval "$(wakeline completion bash)"
    """
    from click.shell_completion import get_completion_class

    completion_class = get_completion_class(shell)
    assert completion_class, "click supports all three shells"
    root_command = click.get_current_context().find_root().command
    script = completion_class(root_command, {}, "wakeline", "_WAKELINE_COMPLETE").source()
    if wants_json():
        print_json({"script": script})
    else:
        write_stdout(script)


COMMANDS = [init, completion]
