"""The entry point of `wakeline` and of `python -m wakeline`.

The command line and the HTTP server do not import each other. They are put together here.
"""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from .adapters.cli.main import main as run_command_line

if TYPE_CHECKING:
    from .adapters.cli.server import Server
    from .adapters.metrics import Metrics
    from .adapters.settings import Settings
    from .application.services import Services


def main() -> None:
    """Run the command line, and exit."""
    run_command_line(open_server)


def open_server(
    services: "Services", settings: "Settings", metrics: "Metrics", host: str, port: int
) -> AbstractContextManager["Server"]:
    """Return the HTTP server of `wakeline serve`."""
    # FastAPI is slow to import, and only `wakeline serve` needs it.
    from .adapters.http.server import open_server as open_http_server

    return open_http_server(services, settings, metrics, host, port)


if __name__ == "__main__":
    main()
