"""Durable workflows on Redis, with every transition an immutable event.

`_public` lists the whole public API. It is imported on first use, so that `import wakeline` and
`wakeline --help` stay quick.
"""

import importlib
import typing

if typing.TYPE_CHECKING:
    from ._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "__all__" or not name.startswith("_"):
            public = importlib.import_module("._public", __name__)
            if name == "__all__" or name in public.__all__:
                return getattr(public, name)
        raise AttributeError(f"module 'wakeline' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__getattr__("__all__"))
