"""Commits a stream's releases, then shows what was committed, and only that."""

import json
import logging
import threading
from collections.abc import Callable, Iterable
from urllib.parse import quote

import pyarrow as pa
import xxhash
from apache_beam.io.filesystems import FileSystems

from dpq_beam.io import atomic
from dpq_beam.io.errors import UsageError, printable
from dpq_beam.io.file_access import is_local
from dpq_beam.io.writers import render
from dpq_beam.jobs.stream.journal import Journal
from dpq_beam.privacy.domain import names
from dpq_beam.privacy.domain.rows import from_bytes, to_bytes
from dpq_beam.privacy.domain.times import from_nanoseconds
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.result_table import result_table
from dpq_beam.transforms.graph import Outcome

_RECORD = "_privacy.json"

Show = Callable[[int, bytes, pa.Table], None]


class Sink:
    """After a crash between the two, the same bytes are shown again; a second draw never is."""

    def __init__(self, plan: Plan, journal: Journal, show: Show, *, keep_unsupported: bool) -> None:
        self._plan, self._journal, self._show, self._keep_unsupported = plan, journal, show, keep_unsupported
        self._showing = threading.Lock()

    def commit_window(self, window: int, outcomes: Iterable[Outcome], closed_at: int) -> None:
        """A window with no key selected is committed too, or a replay would give its keys a second chance."""
        self._journal.commit(window, b"", self._table(outcomes), closed_at)
        self.show_committed()

    def commit_checkpoint(self, outcome: Outcome) -> None:
        assert outcome[2] is not None and outcome[2].checkpoint is not None
        if not self._journal.is_committed(outcome[2].checkpoint, outcome[1]):
            self._journal.commit(outcome[2].checkpoint, outcome[1], self._table([outcome]))
            self.show_committed()

    def _table(self, outcomes: Iterable[Outcome]) -> bytes | None:
        table = result_table(self._plan, outcomes, keep_unsupported=self._keep_unsupported)
        return to_bytes(table) if len(table) else None

    def show_committed(self) -> None:
        with self._showing:
            for number, key, table in self._journal.unshown():
                self._show(number, key, from_bytes(table))
                self._journal.mark_shown(number, key)


class OutputFolder:
    """A file for each window, or for each checkpoint of each key, beside one record of the guarantee."""

    def __init__(self, path: str, kind: str, plan: Plan, record: bytes, journal: Journal) -> None:
        self._path, self._kind, self._plan, self._record = path, kind, plan, record
        record_path = FileSystems.join(path, _RECORD)
        try:
            if is_local(path) and not FileSystems.exists(path):
                FileSystems.mkdirs(path)
        except OSError:
            pass  # the check below says why
        atomic.check_writable(record_path)
        if _holds_releases(path) and not (journal.has_commits and _is_same_job(record_path, record)):
            raise UsageError(
                f"{printable(path)} holds another stream's releases, and this --state knows nothing of them. "
                "Give that stream's --state; releasing the same data afresh would spend the budget again."
            )
        atomic.replace(record_path, record)

    def __call__(self, number: int, key: bytes, table: pa.Table) -> None:
        path = FileSystems.join(self._path, f"{self._name(number, key)}.{self._kind}")
        data = render(table, self._kind, self._record)
        if atomic.create_if_absent(path, data) != data:
            logging.getLogger("dpq_beam").warning(
                "%s exists with other contents, and is left as it is. Does another stream write there?",
                printable(path),
            )

    def _name(self, number: int, key: bytes) -> str:
        if self._plan.windows:
            start = from_nanoseconds(self._plan.windows.span(number)[0] * 1000, "time")
            return f"window-{start:%Y%m%dT%H%M%S}.{start.microsecond // 1000:03}Z"
        if not key:
            return f"checkpoint-{number:05}"
        # The hash parts keys that look alike once they are cut short, or to a file system that folds case.
        spelled = quote(str(names.decode(key)), safe="", errors="replace")[:60]
        return f"key-{spelled}-{xxhash.xxh3_64_hexdigest(key)}-checkpoint-{number:05}"


def _holds_releases(folder: str) -> bool:
    patterns = [FileSystems.join(folder, name) for name in ("window-*Z.*", "*checkpoint-[0-9]*")]
    return any(found.metadata_list for found in FileSystems.match(patterns, [1] * len(patterns)))


def _is_same_job(record_path: str, record: bytes) -> bool:
    """As far as the stored record tells. Replacing another job's would misstate its releases' guarantee."""
    try:
        stored = json.loads(atomic.read(record_path))["parameters"]
    except (OSError, ValueError, KeyError, TypeError):
        return True
    return stored == json.loads(record)["parameters"]
