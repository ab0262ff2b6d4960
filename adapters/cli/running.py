"""The commands that start runs and work on them."""

import os
from typing import TYPE_CHECKING

import click

from ...domain.errors import InputError
from .options import FILE, input_options, shared, worker_options
from .output import say, show, show_json
from .session import connected

if TYPE_CHECKING:
    from ...application.worker.options import WorkerOptions
    from ..api.async_client import AsyncClient


@click.command()
@click.argument("file", type=FILE)
@input_options
@worker_options
@connected
async def run(
    client: "AsyncClient",
    file: str,
    source: str | None,
    pairs: tuple[str, ...],
    key: str | None,
    options: "WorkerOptions",
) -> int:
    """Start a run, and work on it until it ends or pauses.

    Repeated with the same --key after a crash, it carries on.

    \b
    Example:
      wakeline run orders.yaml --input '{"sku": "A1"}' --key order-17
    """
    from ..workflows.bundles import load_plan_and_bundle
    from .inputs import read_input
    from .working import finish_here

    engine = client._engine
    values = read_input(source, pairs, engine.max_payload)
    plan, bundle = load_plan_and_bundle(file)

    async def start() -> str:
        await engine.register_named_children(plan, [one.plan for one in bundle.workflows.values()])
        return (await engine.start(plan, values, key)).run

    return await finish_here(engine, start, bundle, options)


@click.command()
@click.argument("workflow", metavar="FILE|NAME", type=FILE)
@input_options
@connected
async def start(
    client: "AsyncClient",
    workflow: str,
    source: str | None,
    pairs: tuple[str, ...],
    key: str | None,
) -> None:
    """Start a run for workers to take up, and print its id.

    NAME is a workflow that a worker has registered.

    \b
    Example:
      wakeline start orders --set sku=A1 --set quantity=2
    """
    from ...domain.errors import NotFoundError
    from ..files.modules import is_importable
    from ..workflows.assembly import assemble
    from ..workflows.finding import find_one, is_file_reference
    from .inputs import read_input

    engine = client._engine
    values = read_input(source, pairs, engine.max_payload)
    if is_file_reference(workflow) or ":" in workflow:
        plan = assemble(find_one(workflow)[0]).plan
    else:
        try:
            plan = await engine.registered(workflow)
        except NotFoundError:
            if not os.path.isfile(workflow) and not is_importable(workflow):
                raise
            plan = assemble(find_one(workflow)[0]).plan
    started = (await engine.start(plan, values, key)).run
    if shared("json"):
        summary = await engine.reader.summary(started)
        show_json(summary.to_json() if summary else {"id": started, "workflow": plan.name})
    else:
        show([started])


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@worker_options
@click.option(
    "--processes",
    type=click.IntRange(1, 1024),
    metavar="N",
    default=1,
    show_default=True,
    help="How many worker processes. One means the command's own.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Serve Prometheus metrics. Further processes take the next ports.",
)
@click.option(
    "--metrics-host", default="127.0.0.1", show_default=True, metavar="HOST", help="Where."
)
@click.option("--until-idle", is_flag=True, help="Stop when no unpaused run is unfinished.")
@connected
async def worker(
    client: "AsyncClient",
    files: tuple[str, ...],
    options: "WorkerOptions",
    processes: int,
    metrics_port: int | None,
    metrics_host: str,
    until_idle: bool,
) -> int:
    """Work on the runs of these files' workflows, until stopped.

    The first SIGINT or SIGTERM lets running tasks finish. A second gives up on them.

    \b
    Example:
      wakeline worker orders.yaml billing.py --processes 4
    """
    from ..configuration import read_configuration
    from ..workflows.bundles import load_bundle
    from .supervisor import supervise
    from .working import Job, serve

    configuration = read_configuration(client._connection.settings.config)
    files = (*files, *configuration.workflow_files())
    if not any(
        [configuration.triggers(), configuration.sources(), configuration.package_folder(), files]
    ):
        raise InputError("a worker needs a FILE, or a workflow.yaml with work for it.")
    job = Job(files, options, until_idle, metrics_host, metrics_port)
    if processes == 1:
        await serve(job, client)
        return 0
    load_bundle(files)
    await client._engine.open(writing=True)
    say(f"Starting {processes} workers.")
    return await supervise(job, client._connection.settings, processes)


@click.command("serve")
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@click.option("--host", default="127.0.0.1", show_default=True, help="Any other needs a token.")
@click.option(
    "--port", type=click.IntRange(0, 65535), metavar="PORT", default=8642, show_default=True
)
@click.option("--no-worker", is_flag=True, help="Register the workflows, but leave them to others.")
@worker_options
@connected
async def serve_command(
    client: "AsyncClient",
    files: tuple[str, ...],
    host: str,
    port: int,
    no_worker: bool,
    options: "WorkerOptions",
) -> None:
    """Serve the HTTP API and the page, with a worker for these files.

    \b
    Example:
      wakeline serve orders.yaml
    """
    from ..configuration import read_configuration
    from .serving import serve_all

    await serve_all(
        client,
        files,
        read_configuration(client._connection.settings.config),
        host,
        port,
        None if no_worker else options,
    )


COMMANDS = [run, start, worker, serve_command]
