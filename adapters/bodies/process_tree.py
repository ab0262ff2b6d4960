"""Stops a command together with all that it started, even what has left its process group."""

import os
import secrets
import signal
import sys
from collections import defaultdict
from contextlib import suppress

import anyio
import psutil
from anyio.abc import Process

from ...application.code.bodies import CLEAN_UP_SECONDS
from ..processes import kill_group
from ..threads import in_thread

_TAG_VARIABLE = "WAKELINE_COMMAND_TAG"
_POLL_SECONDS = 0.02
# Each round kills what the processes of the last one started just before they died.
_MAX_KILL_ROUNDS = 20


class ProcessTree:
    """A daemon has neither its starter's session nor its parent, but it inherits `environment`."""

    def __init__(self) -> None:
        self._tag = secrets.token_hex(8)
        self._members: set[psutil.Process] = set()
        self.environment = {_TAG_VARIABLE: self._tag}

    async def stop(self, root: Process) -> None:
        """Send SIGTERM to all the processes, and SIGKILL to those that outlast their clean-up."""
        try:
            await self._find_members(root)
            self._terminate(root)
            with anyio.move_on_after(CLEAN_UP_SECONDS):
                while self._members:
                    await self._wait_for_members()
                    await self._find_members(root)
            for _ in range(_MAX_KILL_ROUNDS):
                if not self._members:
                    break
                await self._find_members(root)
                self._kill(root)
                await anyio.sleep(_POLL_SECONDS)
        except BaseException:
            self._kill(root)
            raise

    async def _find_members(self, root: Process) -> None:
        self._members = await in_thread(lambda: self._scan(root.pid))

    async def _wait_for_members(self) -> None:
        while any(map(_is_alive, self._members)):
            await anyio.sleep(_POLL_SECONDS)

    def _scan(self, root_pid: int) -> set[psutil.Process]:
        """Return the live processes that are known to belong, and all their descendants."""
        members = set()
        children: defaultdict[int, list[psutil.Process]] = defaultdict(list)
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                children[process.ppid()].append(process)
                if process in self._members or self._belongs(process, root_pid):
                    members.add(process)
        unvisited = list(members)
        while unvisited:
            descendants = set(children[unvisited.pop().pid]) - members
            members |= descendants
            unvisited += descendants
        return set(filter(_is_alive, members))

    def _belongs(self, process: psutil.Process, root_pid: int) -> bool:
        if sys.platform != "win32" and os.getsid(process.pid) == root_pid:
            return True
        return process.environ().get(_TAG_VARIABLE) == self._tag

    def _terminate(self, root: Process) -> None:
        if sys.platform != "win32":
            # The group's signal also reaches a process that was started since the scan.
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(root.pid, signal.SIGTERM)
        for member in self._members:
            with suppress(psutil.Error, OSError):
                if sys.platform == "win32" or os.getpgid(member.pid) != root.pid:
                    member.terminate()

    def _kill(self, root: Process) -> None:
        kill_group(root)
        for member in self._members:
            with suppress(psutil.Error):
                member.kill()


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
