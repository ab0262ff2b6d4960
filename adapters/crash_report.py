"""Leaves in the worker's log what it was doing when a fatal signal ended it.

`faulthandler` prints the Python stack, but can print nothing else, and nothing at all runs after
SIGKILL. So each attempt has a line in a mapped file, which a waiting shell prints once the worker
is gone.
"""

import faulthandler
import mmap
import os
import subprocess
import sys
import tempfile
from contextlib import suppress

_STDERR = 2
_LINE_BYTES = 1024
_NO_LINE = -1
_BLANK_LINE = bytes(_LINE_BYTES)
_LINE = '{"level": "error", "event": "under way when the worker died", "run": "%s", "task": "%s"}\n'
# The shell's input ends with the worker, and its output is the file.
_WATCHER = "read -r line || tr -d '\\000' <&1 >&2"
# faulthandler prints the newest 100 threads, and the crashed one must be among them.
_MAX_SLOTS_FOR_ALL_STACKS = 64


class WatchedCrashReport:
    """Implements `CrashReport`, for a process that is wakeline's own."""

    def __init__(self, concurrency: int) -> None:
        self._concurrency = concurrency
        self._file = -1
        self._lines: mmap.mmap | bytearray = bytearray()
        self._free_offsets: list[int] = []
        self._watcher: subprocess.Popen[bytes] | None = None

    def arm(self) -> None:
        """Have stacks printed, and start the shell. A worker must run even where that fails."""
        with suppress(OSError, RuntimeError):
            faulthandler.enable(_STDERR, all_threads=self._concurrency <= _MAX_SLOTS_FOR_ALL_STACKS)
            if sys.platform != "win32":
                self._start_watcher()

    def disarm(self) -> None:
        """Let the shell end without printing."""
        if self._watcher:
            self._watcher.communicate(b"\n")
            self._watcher = None

    def add(self, run: str, task: str) -> int:
        """Write an attempt's line, and return its offset. A task's name needs no escaping."""
        if self._watcher is None:
            return _NO_LINE
        if not self._free_offsets:  # A durable function's steps run beside it, in its slot.
            try:
                self._add_lines(len(self._lines))
            except OSError:
                return _NO_LINE
        offset = self._free_offsets.pop()
        line = (_LINE % (run, task)).encode()
        self._lines[offset : offset + len(line)] = line
        return offset

    def remove(self, entry: int) -> None:
        """Blank a line."""
        if self._watcher and entry != _NO_LINE:
            self._lines[entry : entry + _LINE_BYTES] = _BLANK_LINE
            self._free_offsets.append(entry)

    def _start_watcher(self) -> None:
        with tempfile.TemporaryFile() as file:
            self._file = os.dup(file.fileno())
        self._add_lines(self._concurrency * _LINE_BYTES)
        self._watcher = subprocess.Popen(
            ["sh", "-c", _WATCHER], stdin=subprocess.PIPE, stdout=self._file, start_new_session=True
        )
        # A body's fork must not keep the shell waiting.
        os.register_at_fork(after_in_child=self._let_go_of_watcher)

    def _add_lines(self, size: int) -> None:
        start = len(self._lines)
        # The file is written out, since a full disk would otherwise crash a write to the map.
        written = os.pwrite(self._file, bytes(size), start)
        if written < size:
            raise OSError("the disk is full")
        self._lines = mmap.mmap(self._file, start + size)
        self._free_offsets += range(start, start + size, _LINE_BYTES)

    def _let_go_of_watcher(self) -> None:
        if self._watcher and self._watcher.stdin:
            self._watcher.stdin.close()
            self._watcher = None


class NoCrashReport:
    """Implements `CrashReport` for a user's own program, whose signals are its own business."""

    def arm(self) -> None:
        """Do nothing."""

    def disarm(self) -> None:
        """Do nothing."""

    def add(self, run: str, task: str) -> int:
        """Do nothing."""
        return 0

    def remove(self, entry: int) -> None:
        """Do nothing."""
