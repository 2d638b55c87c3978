import gzip
import io
import json
import logging
import os
import shutil
import sys
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpq_beam.io.errors import DataError, UsageError
from dpq_beam.jobs.stream import folder
from dpq_beam.jobs.stream.folder import Folder
from dpq_beam.jobs.stream.journal import Journal
from tests.jobs.stream.files import append, put
from tests.jobs.stream.jobs import WINDOWED, job_of


class Watcher:
    """Takes a folder's deliveries, and journals them as a feed does."""

    def __init__(self, place, flags=WINDOWED, settle=0):
        self.path, self.scratch = place / "inbox", place / "replay"
        self.path.mkdir(exist_ok=True)
        self.journal, self._job, self._settle = Journal(str(place / "state"), {}), job_of(flags), settle
        self.restart()

    def restart(self):
        self.folder = Folder(str(self.path), self._job, self._settle, str(self.scratch))
        self.folder.open(self.journal.marks)

    def new_values(self):
        values = []
        for _ in range(6):
            delivery, _ = self.folder.poll()
            if delivery:
                self.journal.begin_step(delivery.description, delivery.marks, 0)
                values += values_of(delivery.batches)
        return values

    def replayed(self, column="ms"):
        self.restart()
        replay = self.folder.replay([step.description for step in self.journal.steps()])
        return [value for batches in replay for value in values_of(batches, column)]


def values_of(batches, column="ms"):
    return [value for batch, _ in batches for value in batch[column].to_pylist()]


@pytest.fixture(autouse=True)
def _quick_and_logged(monkeypatch, caplog):
    monkeypatch.setattr(folder, "_POLL_SECONDS", 0.002)
    monkeypatch.setattr(folder, "_LOG", logging.getLogger("folder_test"))
    caplog.set_level(logging.INFO, "folder_test")


@pytest.fixture
def watcher(tmp_path):
    return Watcher(tmp_path)


def parquet(values):
    pq.write_table(pa.table({"ms": values}), content := io.BytesIO())
    return content.getvalue()


def test_files_of_any_format_are_taken_once_in_order_of_arrival(watcher):
    put(watcher.path, "z.csv", "ms\n1\n")
    put(watcher.path, "day/y.jsonl", json.dumps({"ms": 2}) + "\n")
    put(watcher.path, "x.csv.gz", gzip.compress(b"ms\n3\n"))
    put(watcher.path, "w.parquet", parquet([4]))
    assert watcher.new_values() == [1, 2, 3, 4]
    assert watcher.replayed() == [1, 2, 3, 4]
    assert watcher.new_values() == []


def test_arrival_is_not_the_modification_time_which_a_producer_can_set(watcher):
    path = put(watcher.path, "a.csv", "ms\n1\n")
    os.utime(path, (4e9, 4e9))
    delivery, reached = watcher.folder.poll()
    assert [times.tolist() for _, times in delivery.batches] == [[path.stat().st_ctime_ns // 1000]]
    assert reached < 4e15


def test_the_clock_stays_behind_a_backlog(watcher):
    arrivals = [put(watcher.path, f"{n}.csv", "ms\n1\n").stat().st_ctime_ns // 1000 for n in range(3)]
    assert [watcher.folder.poll()[1] for _ in range(2)] == arrivals[1:]


def test_a_file_waits_until_it_has_settled_and_the_clock_waits_for_it(tmp_path):
    watcher = Watcher(tmp_path, settle=3600)
    arrival = put(watcher.path, "a.csv", "ms\n1\n").stat().st_ctime_ns // 1000
    delivery, reached = watcher.folder.poll()
    assert delivery is None and reached < arrival == watcher.folder.active_at


@pytest.mark.parametrize(
    "name", [".a.csv", "a.csv.tmp", "a.csv.PART", "_temporary/a.csv", "beam-temp-a/b", "a.csv~", "a.csv.bak"]
)
def test_a_name_that_says_unfinished_or_backup_is_passed_over(watcher, name):
    path = put(watcher.path, name, "ms\n1\n")
    assert watcher.new_values() == []
    path.rename(watcher.path / "a.csv")
    assert watcher.new_values() == [1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells whether a file has a writer")
def test_a_file_that_is_open_for_writing_waits_with_a_warning(watcher, caplog):
    with open(watcher.path / "a.csv", "w", buffering=1) as file:
        file.write("ms\n1\n")
        assert watcher.new_values() == []
        assert caplog.text.count("is open for writing") == 1
    assert watcher.new_values() == [1]


def test_half_a_line_is_not_taken_for_a_row(watcher, caplog):
    (path := watcher.path / "a.csv").write_text("ms\n1\n23")
    assert watcher.new_values() == []
    assert "middle of a line" in caplog.text
    append(path, "4\n")
    assert watcher.new_values() == [1, 234]


def test_a_last_line_needs_no_break_if_the_file_was_moved_in_or_has_long_lain_still(watcher, monkeypatch):
    put(watcher.path, "a.csv", "ms\n1")
    (watcher.path / "b.csv").write_text("ms\n2")
    assert watcher.new_values() == [1]
    monkeypatch.setattr(folder, "_UNENDED_SECONDS", 0)
    assert watcher.new_values() == [2]


@pytest.mark.parametrize(
    ("name", "whole"),
    [
        ("a.parquet", parquet(list(range(9000)))),
        ("a.csv.gz", gzip.compress("\n".join(["ms", *map(str, range(9000))]).encode())),
        ("a.json", json.dumps([{"ms": n} for n in range(9000)], indent=1).encode()),
    ],
    ids=["parquet", "gzip", "array"],
)
def test_a_file_cut_short_gives_no_rows_until_it_is_whole(watcher, caplog, name, whole):
    put(watcher.path, name, whole[: len(whole) // 2])
    put(watcher.path, "b.csv", "ms\n-1\n")
    assert watcher.new_values() == [-1]
    assert caplog.text.count("skipped until it changes") == 1
    put(watcher.path, name, whole)
    assert watcher.new_values() == list(range(9000))


def test_a_growing_file_gives_only_its_new_rows_even_across_a_restart(watcher):
    path = put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    put(watcher.path, "b.csv", "ms\n2\n")
    assert watcher.new_values() == [2]
    append(path, "3\n")
    assert watcher.new_values() == [3]
    append(path, "4\n")
    assert watcher.replayed() == [1, 2, 3]
    assert watcher.new_values() == [4]


def test_a_file_too_large_to_keep_is_read_again(watcher, monkeypatch):
    monkeypatch.setattr(folder, "_MOST_BYTES_KEPT", 1)
    put(watcher.path, "a.csv", "ms\n1\n2\n")
    assert watcher.new_values() == [1, 2]


@pytest.mark.parametrize("restarts", [False, True])
def test_a_renamed_linked_or_touched_file_is_not_read_again(watcher, restarts):
    path = put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    if restarts:
        watcher.restart()
    path = path.rename(watcher.path / "b.csv")
    os.link(path, watcher.path / "c.csv")
    path.touch()
    assert watcher.new_values() == []
    append(path, "2\n")
    assert watcher.new_values() == [2]
    assert watcher.replayed() == [1, 2]
    assert watcher.new_values() == []


@pytest.mark.parametrize("content", ["ms\n9\n2\n3\n", "ms\n1\n"], ids=["edited", "shortened"])
def test_a_rewritten_file_is_skipped_with_a_warning(watcher, caplog, content):
    put(watcher.path, "a.csv", "ms\n1\n2\n")
    assert watcher.new_values() == [1, 2]
    put(watcher.path, "a.csv", content)
    assert watcher.new_values() == []
    assert "was rewritten" in caplog.text


def test_a_file_that_is_renamed_and_later_rewritten_is_still_known(watcher):
    path = put(watcher.path, "a.csv", "ms\n1\n2\n")
    assert watcher.new_values() == [1, 2]
    path = path.rename(watcher.path / "b.csv")
    assert watcher.new_values() == []
    watcher.restart()
    path.write_text("ms\n9\n2\n")
    assert watcher.new_values() == []


def test_a_file_that_is_replaced_by_its_copy_and_later_renamed_is_still_known(watcher):
    put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    path = put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == []
    path.rename(watcher.path / "b.csv")
    assert watcher.new_values() == []


@pytest.mark.parametrize("order", [1, -1], ids=["packed", "unpacked"])
def test_a_file_that_is_packed_or_unpacked_in_place_is_not_read_again(watcher, caplog, order):
    first, second = [("a.csv", b"ms\n1\n"), ("a.csv.gz", gzip.compress(b"ms\n1\n"))][::order]
    put(watcher.path, *first)
    assert watcher.new_values() == [1]
    watcher.restart()
    put(watcher.path, *second)
    assert watcher.new_values() == []
    assert "packed or unpacked" in caplog.text


def test_two_files_with_the_same_rows_both_count(watcher):
    for name in ("a.csv", "b.csv"):
        put(watcher.path, name, "ms\n1\n")
    assert watcher.new_values() == [1, 1]


@pytest.mark.parametrize(
    "harm", [os.remove, lambda path: path.write_text("ms\n2\n")], ids=["gone", "changed"]
)
def test_a_replay_refuses_a_missing_file_and_accepts_it_back(watcher, harm):
    path = put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    harm(path)
    with pytest.raises(DataError, match=r"a\.csv is gone or has changed"):
        watcher.replayed()
    put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.replayed() == [1]
    assert watcher.new_values() == []


def test_damage_added_to_a_file_does_not_stop_a_replay_of_what_was_read(watcher):
    path = put(watcher.path, "a.csv", "key,ms\na,1\n")
    assert watcher.new_values() == [1]
    append(path, "ms,key\n")  # A second header in another order is an error.
    assert watcher.new_values() == []
    assert watcher.replayed() == [1]
    assert not watcher.scratch.exists()


def test_a_replay_gives_a_moved_file_the_key_that_its_folder_gave_it(tmp_path):
    watcher = Watcher(tmp_path, {**WINDOWED, "key": ["land"]})
    put(watcher.path, "land=FR/a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    (watcher.path / "land=FR").rename(watcher.path / "land=DE")
    assert watcher.replayed("land") == ["FR"]


def test_a_missing_column_is_an_error_in_the_first_file_and_a_warning_later(watcher, caplog):
    path = put(watcher.path, "a.csv", "seconds\n1\n")
    with pytest.raises(UsageError, match="ms"):
        watcher.new_values()
    path.unlink()
    put(watcher.path, "b.csv", "ms\n2\n")
    put(watcher.path, "c.csv", "seconds\n3\n")
    assert watcher.new_values() == [2]
    assert "c.csv" in caplog.text


@pytest.mark.parametrize("first", ["", '{"ms": 1}\n', '{"other": 1}\n', "{\n"])
def test_one_row_decides_neither_whether_a_stream_goes_on_nor_when_it_was_last_active(watcher, first):
    arrival = put(watcher.path, "a.jsonl", first).stat().st_ctime_ns // 1000
    watcher.new_values()
    assert watcher.folder.active_at == arrival
    put(watcher.path, "b.csv", "seconds\n3\n")
    put(watcher.path, "c.csv", "ms\n2\n")
    assert watcher.new_values() == [2]


def test_an_empty_file_is_read_once_it_has_rows(watcher):
    path = put(watcher.path, "a.csv", "")
    assert watcher.new_values() == []
    append(path, "ms\n1\n")
    assert watcher.new_values() == [1]


def test_a_file_that_comes_after_the_time_to_stop_does_not_put_it_off(watcher):
    until = put(watcher.path, "a.csv", "ms\n1\n").stat().st_ctime_ns // 1000 - 1
    assert watcher.folder.poll(until) == (None, until)
    assert watcher.folder.active_at < until


def test_a_restart_opens_no_file_that_has_not_changed(watcher, monkeypatch):
    put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    monkeypatch.setattr(folder, "_first_bytes", None)
    watcher.restart()
    assert watcher.new_values() == []


def test_windows_is_refused(watcher, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(UsageError, match="on Windows"):
        patch.setattr(sys, "platform", "win32")
        watcher.folder.open({})


def test_a_file_system_without_inode_numbers_is_refused(watcher, monkeypatch):
    status = os.stat_result([0] * 10)
    entry = SimpleNamespace(
        name="a.csv", path="a.csv", is_dir=lambda **_: False, is_file=lambda: True, stat=lambda: status
    )
    with monkeypatch.context() as patch, pytest.raises(UsageError, match="no inode number"):
        patch.setattr(os, "scandir", lambda _: [entry])
        watcher.folder.poll()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_name_need_not_be_unicode(watcher):
    put(watcher.path, os.fsdecode(b"caf\xe9.csv"), "ms\n1\n")
    assert watcher.new_values() == watcher.replayed() == [1]
    assert watcher.new_values() == []


def test_an_entry_that_cannot_be_read_does_not_stop_the_rest(watcher, caplog):
    (watcher.path / "loop.csv").symlink_to("loop.csv")
    os.mkfifo(watcher.path / "pipe.csv")
    put(watcher.path, "a.csv", "ms\n1\n")
    assert watcher.new_values() == [1]
    assert caplog.text.count("loop.csv cannot be read") == 1


def test_a_folder_that_vanishes_is_named_in_the_error(watcher):
    shutil.rmtree(watcher.path)
    with pytest.raises(DataError, match="inbox cannot be listed"):
        watcher.folder.poll()


def take_as_the_first_release(watcher, monkeypatch, first_row, end_row):
    """Journals the folder's news with the rows that the first release's readers counted."""
    part = folder._Part
    with monkeypatch.context() as earlier:
        earlier.setattr(folder, "_Part", lambda *given: part(*given[:4], first_row, end_row, given[6]))
        watcher.new_values()


def test_a_file_that_an_earlier_release_counted_differently_gives_no_row_twice(watcher, monkeypatch):
    """The first release skipped the row that leaves out its last cell, so its mark is one row short."""
    path = put(watcher.path, "a.csv", "key,ms,note\na,1\na,2,x\n")
    take_as_the_first_release(watcher, monkeypatch, 0, 1)
    append(path, "a,3,x\n")
    assert watcher.new_values() == [3]


@pytest.mark.parametrize(
    ("line", "gave"),
    [
        ("a,1", []),
        ("a,1,x,", []),
        ("Total,1,", []),
        ("Total (all keys),1,\nTotal,9,", [1]),
        ("SUM:,9,\nTotal (all),1,", [1]),
    ],
)
def test_an_upgrade_replays_the_rows_that_the_first_release_took(watcher, monkeypatch, line, gave):
    """The units' allowances are rebuilt from this replay, so one odd line must not shift the others."""
    path = put(watcher.path, "a.csv", f"key,ms,note\n{line}\na,2,x\na,3,x\n")
    take_as_the_first_release(watcher, monkeypatch, 0, len(gave) + 2)
    append(path, "a,4,x\na,5,x\n")
    take_as_the_first_release(watcher, monkeypatch, len(gave) + 2, len(gave) + 4)
    assert watcher.replayed() == [*gave, 2, 3, 4, 5]


def test_an_upgrade_that_cannot_find_those_rows_is_refused(watcher, monkeypatch):
    put(watcher.path, "a.csv", "key,ms,note\na,2,x\na,3,x\n")
    take_as_the_first_release(watcher, monkeypatch, 0, 1)
    with pytest.raises(DataError, match="could count a person twice"):
        watcher.replayed()
