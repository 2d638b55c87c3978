"""A journal of format version 1. Never regenerate it: add another beside it."""

import contextlib
import itertools
import sqlite3
from pathlib import Path

from dpq_beam.cli.arguments import parameters_of
from dpq_beam.jobs.stream.feed import Feed
from dpq_beam.jobs.stream.folder import Folder
from dpq_beam.jobs.stream.journal import Journal
from dpq_beam.jobs.stream.sink import Sink
from dpq_beam.privacy.domain.rows import Rows
from dpq_beam.transforms.windowing import Closing
from tests.jobs.stream.files import FIRST_MINUTE, START, put, table, users, visits
from tests.jobs.stream.jobs import WINDOWED, job_of

FLAGS = {**WINDOWED, "timestamp": "time", "follow_rows": True}


def test_a_version_1_journal_still_opens_and_its_stream_goes_on(tmp_path):
    """That stream had read 0.csv and 1.csv, and was killed between committing minute 0 and showing it."""
    with contextlib.closing(sqlite3.connect(tmp_path / "journal.sqlite")) as database:
        database.executescript((Path(__file__).parent / "stored" / "journal_v1.sql").read_text())
    inbox = tmp_path / "inbox"
    for minute in range(3):
        put(inbox, f"{minute}.csv", table(visits(minute, users("u", 5 + minute))))
    with contextlib.closing(Journal(str(tmp_path), parameters_of(FLAGS))) as journal:
        assert journal.salt == 12345678901234567890
        assert journal.clock == (START + 90) * 10**6
        job, shown = job_of(FLAGS), []
        plan = job.intake.plan
        Sink(plan, journal, lambda *release: shown.append(release), keep_unsupported=False).show_committed()
        assert [(number, rows["noisy_count"].to_pylist()) for number, _, rows in shown] == [
            (FIRST_MINUTE, [10])
        ]

        folder = Folder(str(inbox), job, 0, str(tmp_path / "replay"))
        folder.open(journal.marks)
        events = itertools.islice(Feed(job, folder, journal, Closing(plan.windows, 0), 0).events(), 100)
        assert [len(event) for event in events if isinstance(event, Rows)] == [12, 14]
