"""Real history databases, read with their own drivers: SQLite, and PostgreSQL on loopback."""

import json
import os
import pwd
import secrets
import shutil
import signal
import sqlite3
import subprocess
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import psutil
import psycopg

from tests.harness.servers import HOST, end_with_parent, free_port
from tests.harness.waiting import until


def postgres_programs():
    """Return the folder of PostgreSQL's programs, which Debian keeps off the PATH."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    return max(Path("/usr/lib/postgresql").glob("*/bin"), default=None)


class Database:
    """Queries name the first namespace's tables as `wakeline_1_…`."""

    def value(self, query):
        [(value,)] = self.query(query)
        return value

    def events(self, run):
        """Return the position, type and hash of each of a stream's events."""
        columns = "position, type, hash"
        return self.query(f"SELECT {columns} FROM wakeline_events WHERE run = '{run}' ORDER BY 1")

    def text(self):
        """Return every value of every table, as one text."""
        rows = [row for table in self.tables() for row in self.query(f"SELECT * FROM {table}")]
        return json.dumps(rows, default=lambda value: bytes(value).decode(), ensure_ascii=False)


class SQLiteDatabase(Database):
    def __init__(self, path):
        self.path = path
        self.url = f"sqlite:///{path}"

    def query(self, query):
        with closing(sqlite3.connect(self.path, timeout=30, isolation_level=None)) as connection:
            return connection.execute(query).fetchall()

    def tables(self):
        return [name for (name,) in self.query("SELECT name FROM sqlite_master WHERE type='table'")]

    def size(self):
        self.query("PRAGMA wal_checkpoint(TRUNCATE)")
        return self.path.stat().st_size


class PostgresDatabase(Database):
    def __init__(self, url):
        self.url = url

    def query(self, query):
        with psycopg.connect(self.url, autocommit=True) as connection:
            cursor = connection.execute(query)
            return cursor.fetchall() if cursor.description else []

    def tables(self):
        query = "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"
        return [name for (name,) in self.query(query)]

    def size(self):
        return sum(self.value(f"SELECT pg_total_relation_size('{one}')") for one in self.tables())


class Postgres:
    """A server in a temporary folder. It refuses to run as root, and then runs as `nobody`."""

    def __init__(self, *options, parent=None):
        self.port = free_port()
        self.folder = Path(tempfile.mkdtemp(prefix="wakeline-postgres-", dir=parent or "/tmp"))
        self.process = None
        self._options = [
            f"listen_addresses={HOST}",
            f"port={self.port}",
            "unix_socket_directories=",
            # A killed server would leave its segments of shared memory behind.
            "dynamic_shared_memory_type=mmap",
            *options,
        ]
        self._user = {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def __enter__(self):
        command = [postgres_programs() / "initdb", "-D", "data", "-U", "tester", "-A", "trust"]
        command += ["-E", "UTF8", "--no-locale", "--no-sync"]
        subprocess.run(command, cwd=self.folder, check=True, capture_output=True, **self._user)
        return self.start()

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()
        shutil.rmtree(self.folder)

    def start(self):
        command = [postgres_programs() / "postgres", "-D", "data"]
        command += [f"--{option}" for option in self._options]
        with open(self.folder / "log", "a") as log:
            self.process = subprocess.Popen(
                command, cwd=self.folder, stderr=log, preexec_fn=end_with_parent, **self._user
            )
        until(self._answers)
        return self

    def kill(self):
        """Kill all of the server's processes, as a power cut would."""
        self.process.send_signal(signal.SIGSTOP)
        children = psutil.Process(self.process.pid).children()
        for child in children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        self.process.kill()
        self.process.wait()
        until(lambda: not any(map(_is_running, children)))

    def new_database(self):
        name = f"test_{secrets.token_hex(4)}"
        self._database("postgres").query(f"CREATE DATABASE {name}")
        return self._database(name)

    def _database(self, name):
        return PostgresDatabase(f"postgresql://tester@{HOST}:{self.port}/{name}")

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with suppress(psycopg.OperationalError):
            return self._database("postgres").value("SELECT 1")


def _is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
