"""wakeline as a Django app. Add `"wakeline.django"` to `INSTALLED_APPS`.

`Backend` serves Django's own tasks API, which needs Django 6.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ..adapters.django.backend import Backend

__all__ = ["Backend"]


def __getattr__(name: str) -> object:
    if name != "Backend":
        raise AttributeError(f"module 'wakeline.django' has no attribute {name!r}")
    from ..adapters.django.backend import Backend

    return Backend
