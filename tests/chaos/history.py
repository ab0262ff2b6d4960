"""The history database of a chaos run, on a disk of its own, and what is done to both."""

import asyncio
import ctypes
import os
import sqlite3
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from tests.harness.databases import Postgres, SQLiteDatabase

LIBC = ctypes.CDLL(None)
NEW_MOUNTS = 0x20000
NEW_USERS = 0x10000000
PRIVATE_RECURSIVELY = 0x44000
REMOUNT = 0x20
DETACH = 0x2

DISK_BYTES = 16 << 30  # It takes only as much memory as is written.
OUTAGE_SECONDS = 2


def mount_disk(folder):
    """Mount a disk in memory that ends with this process, and return whether Linux allowed it.

    Call it before any thread is started.
    """
    user, group = os.geteuid(), os.getegid()
    if not hasattr(LIBC, "unshare") or LIBC.unshare(NEW_MOUNTS | (NEW_USERS if user else 0)):
        return False
    if user:
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    return not (
        LIBC.mount(None, b"/", None, PRIVATE_RECURSIVELY, None)
        or LIBC.mount(b"tmpfs", bytes(folder), b"tmpfs", 0, b"size=%d" % DISK_BYTES)
    )


class History(ExitStack):
    def __init__(self, kind, folder):
        super().__init__()
        self._folder = folder
        folder.chmod(0o755)
        self._has_own_disk = mount_disk(folder)
        if self._has_own_disk:
            self.callback(LIBC.umount2, bytes(folder), DETACH)
        self._postgres = self.enter_context(Postgres(parent=folder)) if kind == "postgres" else None
        if self._postgres:
            self.database = self._postgres.new_database()
        else:
            self.database = SQLiteDatabase(folder / "history.db")

    def is_filled(self):
        """Return whether the copier has begun, and compared both stores as it does at first."""
        if "wakeline_1_progress" not in self.database.tables():
            return False
        query = "SELECT unreconciled_since FROM wakeline_1_progress WHERE part = 0"
        return self.database.query(query) == [(0,)]

    def faults(self):
        """Return those that can be done here. To kill SQLite is to kill the copier."""
        outage = self.kill_database if self._postgres else self.lock_database
        if self._has_own_disk:
            return [outage, self.fill_disk]
        print("No disk could be mounted, so none is filled.")
        return [outage]

    async def kill_database(self):
        self._postgres.kill()
        await asyncio.sleep(OUTAGE_SECONDS)
        self._postgres.start()

    async def lock_database(self):
        with closing(sqlite3.connect(self.database.path, timeout=0.1)) as connection:
            with suppress(sqlite3.OperationalError):  # A frozen copier has the lock already.
                connection.execute("BEGIN IMMEDIATE")
            await asyncio.sleep(OUTAGE_SECONDS)

    async def fill_disk(self):
        while not self._resize_disk(self._used_bytes()):  # More may be in use by now.
            await asyncio.sleep(0.01)
        await asyncio.sleep(OUTAGE_SECONDS)
        self._resize_disk(DISK_BYTES)
        if self._postgres and self._postgres.process.poll() is not None:
            self._postgres.start()  # It gives up if its log cannot grow.

    def _used_bytes(self):
        disk = os.statvfs(self._folder)
        return (disk.f_blocks - disk.f_bfree) * disk.f_frsize

    def _resize_disk(self, size):
        return not LIBC.mount(None, bytes(self._folder), None, REMOUNT, b"size=%d" % size)
