"""The main module of a process that runs isolated bodies, one at a time."""

import base64
import pickle
import sys

from ...application.code import middleware
from ...application.code.bodies import Body
from ...domain.values import Json, JsonObject
from ..files.modules import import_aliases
from .protocol import RequestType
from .server import RequestServer


class _IsolatedServer(RequestServer):
    """Its bodies are pickled by the worker, from the worker's own files. None is from the store."""

    def __init__(self) -> None:
        super().__init__()
        self._bodies: dict[int, Body] = {}

    def load(self) -> JsonObject:
        return {}

    async def execute(self, request: JsonObject) -> Json:
        if request["type"] == RequestType.LOAD:
            self._load_body(request)
            return None
        return await self.call_body(self._bodies[request["body"]], request)

    def _load_body(self, request: JsonObject) -> None:
        sys.path[:] = request["path"]
        import_aliases(request["aliases"])
        # The middleware comes first, since loading Django's is what sets Django up.
        installed, overrides, settings, body = pickle.loads(base64.b64decode(request["pickle"]))
        middleware.installed[:] = installed
        self.resources.overrides = overrides
        self.resources.settings = settings
        self._bodies[request["body"]] = body


if __name__ == "__main__":
    _IsolatedServer().serve()
