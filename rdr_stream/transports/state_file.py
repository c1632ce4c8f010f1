"""The SQLite file that holds what Kafka would hold: input not yet used, checkpoints, output."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rdr_stream.errors import InputError
from rdr_stream.transports.base import BusError

STATE_FORMAT = 1

_APPLICATION_ID = int.from_bytes(b"rdrS")
_SCHEMA = f"""
BEGIN;
CREATE TABLE journal (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    topic TEXT NOT NULL,
    payload BLOB NOT NULL,
    received REAL NOT NULL
);
CREATE TABLE filters (filter TEXT PRIMARY KEY);
CREATE TABLE records (name TEXT PRIMARY KEY, record BLOB NOT NULL);
CREATE TABLE outbox (id INTEGER PRIMARY KEY, outputs BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {STATE_FORMAT};
COMMIT;
"""


class StateFile:
    """One connection, shared by the threads of one process and locked against all others."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._db = sqlite3.connect(path, timeout=2, check_same_thread=False)
        except (OSError, sqlite3.Error) as error:
            raise InputError(_unusable(path, error)) from None
        try:
            self._prepare()
        except (sqlite3.Error, InputError) as error:
            self._db.close()
            raise InputError(_unusable(path, error)) from None

    @contextmanager
    def transaction(self, *, durable: bool = False) -> Iterator[sqlite3.Connection]:
        """Do all of the block or none. A `durable` one also survives a power cut once it ends."""
        with self._lock:
            try:
                self._db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
                with self._db:
                    yield self._db
            except sqlite3.Error as error:
                raise BusError(_unusable(self.path, error)) from None

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def _prepare(self) -> None:
        def ask(query: str) -> int:
            return self._db.execute(query).fetchone()[0]

        # Held until the process ends, however it ends, so no lock file can go stale.
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        is_new = not ask("SELECT count(*) FROM sqlite_master")
        if not is_new and ask("PRAGMA application_id") != _APPLICATION_ID:
            raise InputError("it is another program's database. Choose another path.")
        if (found := ask("PRAGMA user_version")) > STATE_FORMAT:
            raise InputError(
                f"it has format {found}, and this version reads up to {STATE_FORMAT}. "
                "Upgrade rdr-stream, or move the file away to start afresh."
            )
        # Some builds overwrite what is deleted, and so write every message twice.
        self._db.execute("PRAGMA secure_delete = OFF")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA journal_size_limit = 16777216")
        self._db.executescript(_SCHEMA if is_new else "BEGIN IMMEDIATE; COMMIT;")


def _unusable(path: Path, error: Exception) -> str:
    code = getattr(error, "sqlite_errorname", "")
    if isinstance(error, InputError):
        detail = str(error)
    elif code.startswith("SQLITE_BUSY"):
        detail = "another process has it open. Stop that one, or give each daemon its own file."
    elif code.startswith(("SQLITE_CORRUPT", "SQLITE_NOTADB")):
        detail = f"it is damaged ({error}). Restore it, or move it away to start afresh."
    else:
        detail = f"{error}. Check that its directory is writable and that the disk has room."
    return f"{path}: cannot use the state file: {detail}"
