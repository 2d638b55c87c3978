"""A stream's record of its salt, its input and what it has committed. It is the operator's, and not private.

It is one SQLite file, whose `user_version` is the format version. Every later release must open it.
"""

import contextlib
import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from dpq_beam.io.errors import DataError, UsageError, printable
from dpq_beam.privacy.sampling import noise

_FILE, _VERSION = "journal.sqlite", 1
_TABLES = (
    # One row. `clock` is the last edge or closing time of a window that was passed, in microseconds.
    "job (parameters TEXT, salt TEXT, opened_at INTEGER, clock INTEGER)",
    # Deliveries in order. `clock` is what the stream's clock read when the delivery was taken.
    "steps (number INTEGER PRIMARY KEY AUTOINCREMENT, input TEXT, clock INTEGER, finished INTEGER)",
    "marks (name TEXT PRIMARY KEY, mark TEXT)",
    # The steps that each uncommitted window has rows from.
    "needs (window INTEGER, step INTEGER, PRIMARY KEY (window, step))",
    # A window, with an empty key, or a key's checkpoint. `unshown` is its table until it has been written.
    "commits (number INTEGER, key BLOB, unshown BLOB, PRIMARY KEY (number, key))",
)
BEFORE_ALL_TIME = -(2**63) // 1000 // 1000 * 1000


@dataclass(frozen=True)
class Step:
    number: int
    description: Any
    clock: int


class Journal:
    """Every method is one transaction, on disk before it returns. Only one process can hold a journal."""

    def __init__(self, folder: str, parameters: Mapping[str, Any]) -> None:
        self._lock = threading.Lock()
        self._place = place = f"The stream's state in {printable(folder)}"
        try:
            os.makedirs(folder, mode=0o700, exist_ok=True)
            path = os.path.join(folder, _FILE)
            self._database = sqlite3.connect(path, timeout=1, check_same_thread=False, isolation_level=None)
            with contextlib.ExitStack() as on_refusal:
                on_refusal.callback(self.close)
                for setting in ("locking_mode=EXCLUSIVE", "journal_mode=WAL", "synchronous=FULL"):
                    self._database.execute(f"PRAGMA {setting}")
                with self._database as database:
                    database.execute("BEGIN IMMEDIATE")
                    self._prepare(database, place, json.loads(json.dumps(parameters)))
                    salt, self.opened_at = database.execute("SELECT salt, opened_at FROM job").fetchone()
                on_refusal.pop_all()
        except (OSError, sqlite3.OperationalError) as error:
            if "locked" in str(error):
                raise UsageError(f"{place} is in use by another `dpq stream`. Stop that one first.") from None
            raise UsageError(f"{place} cannot be written ({error}). Give --state another folder.") from None
        except sqlite3.DatabaseError as error:
            raise DataError(
                f"{place} is damaged ({error}). Restore it; starting afresh spends the budget again."
            ) from None
        self.salt = int(salt)

    @staticmethod
    def exists(folder: str) -> bool:
        return os.path.exists(os.path.join(folder, _FILE))

    @staticmethod
    def _prepare(database: sqlite3.Connection, place: str, parameters: dict[str, Any]) -> None:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version == 0:
            for table in _TABLES:
                database.execute(f"CREATE TABLE {table}")
            database.execute("CREATE INDEX waiting ON commits (number, key) WHERE unshown IS NOT NULL")
            database.execute("INSERT INTO job VALUES ('{}', '', 0, ?)", (BEFORE_ALL_TIME,))
            database.execute(f"PRAGMA user_version={_VERSION}")
        elif version != _VERSION:
            raise DataError(f"{place} has format version {version}, not {_VERSION}. Upgrade dpq-beam.")
        stored, salt = database.execute("SELECT parameters, salt FROM job").fetchone()
        before = json.loads(stored)
        changed = sorted(name for name in before | parameters if before.get(name) != parameters.get(name))
        used = database.execute("SELECT 1 FROM marks UNION ALL SELECT 1 FROM commits LIMIT 1").fetchone()
        if changed and used:
            was = ", ".join(f"{name} was {before.get(name, 'not given')}" for name in changed)
            raise UsageError(
                f"{place} belongs to a job with other parameters: {printable(was)}. Restore them or, for a "
                "new job with a budget of its own, give --state and --output new folders."
            )
        if changed or not salt:  # Nothing has been read or released, so a mistyped start leaves no mark.
            fresh = (
                json.dumps(parameters),
                str(noise.random_bits(64)),
                time.time_ns() // 1000,
                BEFORE_ALL_TIME,
            )
            database.execute("UPDATE job SET parameters = ?, salt = ?, opened_at = ?, clock = ?", fresh)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._lock, self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield self._database
        except sqlite3.OperationalError as error:
            raise OSError(
                f"{self._place} cannot be written: {error}. Make room there, and run the same command."
            ) from None

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._lock:
            return self._database.execute(query, values).fetchall()

    def close(self) -> None:
        with self._lock:
            self._database.close()

    @property
    def clock(self) -> int:
        return int(self._rows("SELECT clock FROM job")[0][0])

    @property
    def marks(self) -> dict[str, Any]:
        return {name: json.loads(mark) for name, mark in self._rows("SELECT name, mark FROM marks")}

    @property
    def has_commits(self) -> bool:
        return bool(self._rows("SELECT 1 FROM commits LIMIT 1"))

    def begin_step(self, description: Any, marks: Mapping[str, Any], clock: int) -> Step:
        with self._transaction() as database:
            database.executemany(
                "REPLACE INTO marks VALUES (?, ?)", [(n, json.dumps(m)) for n, m in marks.items()]
            )
            added = database.execute(
                "INSERT INTO steps VALUES (NULL, ?, ?, 0)", (json.dumps(description), clock)
            )
            return Step(int(added.lastrowid or 0), description, clock)

    def store_clock(self, clock: int) -> None:
        with self._transaction() as database:
            database.execute("UPDATE job SET clock = max(clock, ?)", (clock,))

    def finish_step(self, step: Step, windows: Iterable[int]) -> None:
        """Records which windows need the step. Call it before the runner is told that any of them closed."""
        with self._transaction() as database:
            database.executemany(
                "INSERT OR IGNORE INTO needs SELECT ?1, ?2 "
                "WHERE NOT EXISTS (SELECT 1 FROM commits WHERE number = ?1)",
                [(window, step.number) for window in windows],
            )
            database.execute("UPDATE steps SET finished = 1 WHERE number = ?", (step.number,))

    def steps(self) -> list[Step]:
        rows = self._rows("SELECT number, input, clock FROM steps ORDER BY number")
        return [Step(number, json.loads(description), clock) for number, description, clock in rows]

    def forget_unneeded_steps(self) -> None:
        with self._transaction() as database:
            database.execute("DELETE FROM steps WHERE finished AND number NOT IN (SELECT step FROM needs)")

    def is_committed(self, number: int, key: bytes = b"") -> bool:
        return bool(self._rows("SELECT 1 FROM commits WHERE number = ? AND key = ?", number, key))

    def commit(self, number: int, key: bytes, table: bytes | None) -> None:
        """Stores a release unless one is stored already. With no table, it records that none is due."""
        with self._transaction() as database:
            database.execute("INSERT OR IGNORE INTO commits VALUES (?, ?, ?)", (number, key, table))
            database.execute("DELETE FROM needs WHERE window = ?", (number,))

    def unshown(self) -> list[tuple[int, bytes, bytes]]:
        return self._rows("SELECT * FROM commits WHERE unshown IS NOT NULL ORDER BY number, key")

    def mark_shown(self, number: int, key: bytes) -> None:
        with self._transaction() as database:
            database.execute("UPDATE commits SET unshown = NULL WHERE number = ? AND key = ?", (number, key))
