"""The commands that keep running until they are stopped: `worker` and `serve`."""

from typing import TYPE_CHECKING

import click

from ....domain.errors import InputError
from ..app import App, pass_app
from ..options import FILE, worker_options
from ..output import print_message, print_warnings

if TYPE_CHECKING:
    from ....application.worker.options import WorkerOptions


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@worker_options
@click.option(
    "--processes",
    type=click.IntRange(1, 1024),
    metavar="N",
    default=1,
    show_default=True,
    help="How many worker processes to run. With 1, this process is the worker.",
)
@click.option(
    "--metrics-port",
    type=click.IntRange(1, 65535),
    metavar="PORT",
    help="Serve Prometheus metrics. Each further process uses the next port.",
)
@click.option(
    "--metrics-host",
    default="127.0.0.1",
    show_default=True,
    metavar="HOST",
    help="The address to serve metrics on.",
)
@click.option("--until-idle", is_flag=True, help="Stop once every run has ended or is paused.")
@click.option("--reload", is_flag=True, help="Restart when a source file changes. For development.")
@pass_app
async def worker(
    app: App,
    files: tuple[str, ...],
    options: "WorkerOptions",
    processes: int,
    metrics_port: int | None,
    metrics_host: str,
    until_idle: bool,
    reload: bool,
) -> None:
    """Work on the runs of these files' workflows, until stopped.

    The first SIGINT or SIGTERM lets running tasks finish. A second one abandons them.

    \b
    Example:
      wakeline worker orders.yaml billing.py --processes 4
    """
    from ...configuration import read_configuration
    from ...workflows.bundles import load_bundle
    from ..supervisor import Supervisor
    from ..worker import WorkerArguments, run_worker

    configuration = read_configuration(app.settings.config)
    files = (*files, *configuration.workflow_files())
    # All three are read even if there are files, so that an invalid one stops the command here.
    configured = [configuration.triggers(), configuration.sources(), configuration.package_folder()]
    print_warnings(configuration.warnings)
    if not files and not any(configured):
        raise InputError("a worker needs a FILE, or a workflow.yaml with work for it.")
    arguments = WorkerArguments(files, options, until_idle, metrics_host, metrics_port, reload)
    if processes == 1 and not reload:
        await run_worker(app, arguments)
        return
    if not reload:
        # Fail here on a bad file or store. The supervisor would restart failing workers for ever.
        load_bundle(files)
        await app.follow_configure()
        await app.commands.workflows.prepare()
        print_message(f"Starting {processes} workers.")
    await Supervisor(app.store_options, arguments).run(processes)


@click.command()
@click.argument("files", metavar="[FILE]...", nargs=-1, type=FILE)
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="The address to listen on. Any but a loopback address needs a token.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="PORT",
    default=8642,
    show_default=True,
    help="The port to listen on.",
)
@click.option("--no-worker", is_flag=True, help="Register the workflows, but run no tasks here.")
@worker_options
@pass_app
async def serve(
    app: App,
    files: tuple[str, ...],
    host: str,
    port: int,
    no_worker: bool,
    options: "WorkerOptions",
) -> None:
    """Serve the HTTP API and the web page, and run a worker.

    The worker runs the workflows of these files.

    \b
    Example:
      wakeline serve orders.yaml
    """
    from ..server import OpenServer, run_server

    open_server: OpenServer = click.get_current_context().obj
    await run_server(app, open_server, files, host, port, options, runs_tasks=not no_worker)


COMMANDS = [worker, serve]
