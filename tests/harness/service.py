"""A real `wakeline serve`, and a real browser for its page."""

import re
import shutil
from contextlib import contextmanager

import httpx

from tests.harness.waiting import until

# Chromium would otherwise call its maker's servers.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def serve(cli, *words, **options):
    """Start a server, and return an HTTP client of it whose `process` is that server."""
    process = cli.start("serve", "--port", 0, *words, **options)

    def address():
        assert process.poll() is None, process.log()
        return re.search(r"wakeline is at (\S+)", process.log())

    api = httpx.Client(base_url=f"{until(address)[1]}/api/v1", timeout=60, trust_env=False)
    api.process, api.root = process, address()[1]
    return api


def chromium_path():
    return shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=QUIET)
        yield browser
        browser.close()
