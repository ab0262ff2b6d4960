"""Runs Python programs, such as web servers, in processes that end with the test."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import psutil

from tests.harness.servers import HOST, end_with_parent, free_port
from tests.harness.waiting import until


class Programs(ExitStack):
    def __init__(self, python=sys.executable):
        super().__init__()
        self._python = python

    def run(self, *words):
        """Run a program to its end, and return what it printed."""
        done = subprocess.run([self._python, *words], capture_output=True, text=True, timeout=150)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    def start(self, *words):
        """Start a program. `process.log()` reads all that it has printed."""
        with tempfile.NamedTemporaryFile(dir=".", suffix=".log", delete=False) as log:
            process = subprocess.Popen(
                [self._python, *words], stdout=log, stderr=log, preexec_fn=end_with_parent
            )
        process.log = lambda: Path(log.name).read_text(errors="replace")
        self.callback(_kill_with_children, process)
        return process

    def serve(self, *words):
        """Start a server at `{port}`, and return an HTTP client of it, with its `process`."""
        port = free_port()
        process = self.start(*(word.format(port=port) for word in words))
        web = httpx.Client(base_url=f"http://{HOST}:{port}", timeout=60, trust_env=False)
        web.process = process
        self.enter_context(web)

        def answers():
            assert process.poll() is None, process.log()
            with suppress(httpx.TransportError):
                return web.get("/no-such-page")

        until(answers)
        return web


def _kill_with_children(process):
    with suppress(psutil.NoSuchProcess):
        if process.poll() is None:
            for one in [psutil.Process(process.pid), *psutil.Process(process.pid).children(True)]:
                with suppress(psutil.NoSuchProcess):
                    one.kill()
    process.wait()
