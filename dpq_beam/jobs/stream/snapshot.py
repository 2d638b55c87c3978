"""What a stream carries over its whole life: the units' allowances, and each continual key's progress.

Both live in the journal, and are read only for the units and keys at hand. So a restart loads nothing, and
memory does not grow with the stream.
"""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import pyarrow.compute as pc

from dpq_beam.jobs.stream.journal import Journal
from dpq_beam.privacy.bounding.allowances import Allowances, charges_in
from dpq_beam.privacy.domain.rows import Rows, array_of
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.tally import Tally
from dpq_beam.transforms.continual import Checkpointer, Reached, points_by_key

_UNITS_IN_A_QUERY = 999  # Older builds of SQLite take no more parameters than this.


def admit(plan: Plan, journal: Journal, rows: Rows, tally: Tally) -> Rows:
    """The rows within the caps that hold over the whole stream. Their charges are stored before it returns.

    A window that a unit already has costs it nothing, so a replay of the same rows admits the same ones.
    """
    settings = plan.settings
    if not (len(rows) and settings.unit and (plan.schedule or isinstance(settings.caps.periods, int))):
        return rows
    allowances, units = Allowances.under(settings.caps), pc.unique(array_of(rows, "unit")).sort().to_pylist()
    with journal.transaction() as database:
        for start in range(0, len(units), _UNITS_IN_A_QUERY):
            some = units[start : start + _UNITS_IN_A_QUERY]
            query = "SELECT unit, nullif(place, ''), used FROM allowances WHERE unit IN "
            allowances.charge(database.execute(f"{query}({','.join('?' * len(some))})", some))
        admitted, record = allowances.admit(rows)
        database.executemany(  # Sorted, the charges touch each of the table's pages once.
            "INSERT INTO allowances VALUES (?, ifnull(?, ''), ?) "
            "ON CONFLICT (unit, place) DO UPDATE SET used = used + excluded.used",
            sorted(charges_in(record), key=itemgetter(0)) if record else (),
        )
    tally["over_cap"] += len(rows) - len(admitted)
    return admitted


def reach_checkpoints(checkpointer: Checkpointer, journal: Journal, rows: Rows) -> list[Reached]:
    """Adds admitted rows to their keys. Commit the outcomes in a transaction that encloses this call."""
    outcomes: list[Reached] = []
    with journal.transaction() as database:
        for key, points in points_by_key(rows):
            outcomes += checkpointer.advance(key, points, _Progress(database, key), _Pieces(database, key))
    return outcomes


@dataclass(frozen=True)
class _Progress:
    database: sqlite3.Connection
    key: bytes

    def read(self) -> bytes | None:
        found = self.database.execute("SELECT state FROM progress WHERE key = ?", (self.key,)).fetchone()
        return found[0] if found else None

    def write(self, state: bytes) -> None:
        self.database.execute("REPLACE INTO progress VALUES (?, ?)", (self.key, state))


@dataclass(frozen=True)
class _Pieces:
    database: sqlite3.Connection
    key: bytes

    def read(self) -> Iterator[bytes]:
        return (
            row[0] for row in self.database.execute("SELECT piece FROM pieces WHERE key = ?", (self.key,))
        )

    def add(self, piece: bytes) -> None:
        self.database.execute("INSERT INTO pieces VALUES (?, ?)", (self.key, piece))

    def clear(self) -> None:
        self.database.execute("DELETE FROM pieces WHERE key = ?", (self.key,))
