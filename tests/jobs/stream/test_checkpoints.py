"""A continual stream, restarted from the disk as it stood at every statement of its journal."""

import contextlib
import shutil
from collections import Counter

import numpy as np
import pytest

from dpq_beam.jobs.stream import folder
from dpq_beam.jobs.stream.checkpoints import run_continual
from dpq_beam.jobs.stream.feed import Feed
from dpq_beam.jobs.stream.journal import Journal
from dpq_beam.jobs.stream.sink import Sink
from tests.jobs.stream.files import put, table
from tests.jobs.stream.jobs import job_of

pytestmark = pytest.mark.filterwarnings("ignore:Quantiles 0 and 1")

# Quantile 0 is drawn evenly from the half a million points below the values, so a second draw would show.
FLAGS = {
    "value": "ms",
    "epsilon": 1e6,
    "quantiles": ["0", "1"],
    "method": "exponential",
    "bounds": ("0", "900000"),
    "resolution": "1",
    "privacy_unit": ["user"],
    "max_contributions_per_partition": 2,
    "continual": True,
    "first_release": 2,
    "growth": 0.5,
}
KEYED = {**FLAGS, "key": ["key"], "max_partitions_contributed": 1}


@pytest.fixture(autouse=True)
def _quick(monkeypatch):
    monkeypatch.setattr(folder, "_POLL_SECONDS", 0)


def run(flags, inbox, state, shown, before_each_statement=None):
    job = job_of(flags)
    with contextlib.closing(Journal(str(state), {})) as journal:
        journal._database.set_trace_callback(before_each_statement)
        files = folder.Folder(str(inbox), job, 0, str(state / "replay"))
        files.open(journal.marks)
        sink = Sink(job.stages.plan, journal, lambda *release: shown.append(release), keep_unsupported=True)
        sink.show_committed()
        run_continual(job, Feed(job, files, journal, None, 0), journal, sink)
        with journal.transaction() as database:
            return sorted(used for (used,) in database.execute("SELECT used FROM allowances"))


def checkpoints(shown):
    """Each key's released counts. Fails if a checkpoint was seen with two different releases."""
    seen = {}
    for number, key, release in shown:
        assert seen.setdefault((number, key), release) == release
    rows = [release.to_pylist()[0] for release in seen.values()]
    return sorted((row.get("key", "a"), row["noisy_count"]) for row in rows)


def expected(rows):
    """The checkpoints, and each person's number of values, if everyone keeps two values of a first key."""
    first_keys = {user: key for user, key, _ in reversed(rows)}
    used = Counter(user for user, key, _ in rows if key == first_keys[user])
    used = {user: min(count, 2) for user, count in used.items()}
    totals = {key: sum(used[user] for user in used if first_keys[user] == key) for key in "ab"}
    counts = [(key, n) for key in "ab" for n in (2, 3, 5, 7, 11, 16, 23, 35) if n <= totals[key]]
    return counts, sorted(used.values())


def random_rows(seed, keys, count):
    rng = np.random.default_rng(seed)
    return [(int(rng.integers(12)), str(rng.choice(keys)), 500_000) for _ in range(count)]


def test_no_crash_passes_a_cap_loses_a_value_or_shows_a_second_draw(tmp_path):
    inbox, state, rows = tmp_path / "inbox", tmp_path / "state", random_rows(0, ["a", "b"], 24)
    for start in range(0, len(rows), 8):
        put(inbox, f"{start}.csv", table(rows[start : start + 8], "user,key,ms"))
    shown, crashes = [], []

    def keep_the_disk(_):
        crashes.append((shutil.copytree(state, tmp_path / f"crash-{len(crashes)}"), list(shown)))

    used = run(KEYED, inbox, state, shown, keep_the_disk)
    assert (checkpoints(shown), used) == expected(rows)
    assert len(crashes) > 50 and len({release["value"][0] for *_, release in shown}) > 1
    for disk, seen in crashes:
        used = run(KEYED, inbox, disk, seen)
        assert (checkpoints(seen), used) == expected(rows)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("flags", "keys"), [(FLAGS, ["a"]), (KEYED, ["a", "b"])], ids=["whole", "by key"])
def test_a_restart_needs_no_file_that_was_read(tmp_path, flags, keys, seed):
    rows, shown = random_rows(seed, keys, 40), []
    for start in range(0, len(rows), 5):
        path = put(tmp_path / "inbox", f"{start}.csv", table(rows[start : start + 5], "user,key,ms"))
        used = run(flags, tmp_path / "inbox", tmp_path / "state", shown)
        path.unlink()
    assert (checkpoints(shown), used) == expected(rows)
