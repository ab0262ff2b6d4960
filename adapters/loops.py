"""The event loops that wakeline makes for itself."""

import asyncio
import sys


def new_loop() -> asyncio.AbstractEventLoop:
    """Return a new loop: uvloop's where it exists."""
    if sys.platform == "win32":
        return asyncio.new_event_loop()
    import uvloop

    return uvloop.new_event_loop()
