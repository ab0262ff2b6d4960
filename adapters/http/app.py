"""Builds the FastAPI application from the routers."""

from importlib.metadata import version

from fastapi import Depends, FastAPI

from . import (
    bulk,
    entities,
    history,
    items,
    limits,
    namespace,
    output,
    pages,
    probes,
    published,
    reactors,
    runs,
    search,
    sources,
    workflows,
)
from .filters import refuse_unknown_parameters
from .problems import PROBLEM_OPENAPI, add_error_handlers

ROUTERS = [
    runs.router,
    search.router,
    bulk.router,
    history.router,
    output.router,
    limits.router,
    items.router,
    sources.router,
    published.router,
    entities.router,
    reactors.router,
    workflows.router,
    namespace.router,
    probes.router,
    pages.router,
]


def build_app(requires_token: bool) -> FastAPI:
    """Return the application. Its routes work only behind `RequestMiddleware`."""
    app = FastAPI(
        title="wakeline",
        version=version("wakeline"),
        # FastAPI's documentation pages load scripts from other sites.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        dependencies=[Depends(refuse_unknown_parameters)],
        responses={"4XX": PROBLEM_OPENAPI, 503: PROBLEM_OPENAPI},
        # A route function's name is its operationId, so renaming one changes the public API.
        generate_unique_id_function=lambda route: route.name,
    )
    add_error_handlers(app)
    for router in ROUTERS:
        app.include_router(router)

    # The middleware checks tokens, so FastAPI cannot infer them. It serves this cached document.
    document = app.openapi()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    if requires_token:
        document["security"] = [{"token": []}]
    return app
