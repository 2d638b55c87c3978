import shutil
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import PipelineOptions
from deltalake import DeltaTable, write_deltalake

from dpq_beam.io.errors import DataError, UsageError
from tests.io import mounted

KEYS = ["a b", "50%/é"]
LIVE = [(v, KEYS[v % 2]) for v in range(100)]


@pytest.fixture(params=["local", "remote"])
def lake(request, tmp_path, monkeypatch):
    """How to name `tmp_path / "my lake"`."""
    monkeypatch.setattr(FileSystems, "_pipeline_options", PipelineOptions([mounted.flag(tmp_path)]))
    return f"{tmp_path}/my lake" if request.param == "local" else "mounted://my lake"


@pytest.fixture
def table(tmp_path):
    """A table whose folder holds each live row three times, and the deleted ones too."""
    folder = tmp_path / "my lake" / "t"
    for part in (range(100), range(100, 200)):
        rows = pa.table({"v": part, "k": [KEYS[v % 2] for v in part]})
        write_deltalake(folder, rows, mode="append", partition_by=["k"])
    DeltaTable(folder).optimize.compact()
    DeltaTable(folder).create_checkpoint()
    DeltaTable(folder).delete("v >= 100")
    assert sum(pq.read_metadata(file).num_rows for file in folder.glob("k=*/*.parquet")) == 500
    return folder


def test_only_a_delta_tables_live_rows_are_read(read, lake, table):
    for patterns in (["/t"], ["/t/"], [""], ["/*"], ["/t", ""]):
        assert sorted(read([lake + pattern for pattern in patterns]).rows) == LIVE


def test_a_pattern_that_reaches_inside_is_refused(read, lake, table):
    file = next(table.glob("k=*/*.parquet")).relative_to(table)
    for pattern in ("t/*", "t/*/*.parquet", "**/*.parquet", f"t/{file}", f"t/{file.parent}"):
        with pytest.raises(UsageError, match=r"Delta Lake table .*Name the table's folder"):
            read([f"{lake}/{pattern}"])


def test_a_link_or_a_zip_does_not_hide_the_table(read, table, tmp_path):
    (tmp_path / "whole").symlink_to(table)
    assert sorted(read(tmp_path / "whole").rows) == LIVE
    (tmp_path / "part").symlink_to(next(table.glob("k=*")))
    with pytest.raises(UsageError, match="Delta Lake"):
        read(tmp_path / "part")
    with pytest.raises(DataError, match="Unzip it"):
        read([shutil.make_archive(tmp_path / "t", "zip", table)])


def test_without_the_extra_a_delta_table_is_refused(read, table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(UsageError, match=r"dpq-beam\[delta\]"):
        read(table)


def test_a_lost_file_or_a_damaged_log_is_an_error(read, table):
    shutil.rmtree(next(table.glob("k=*")))
    with pytest.raises(DataError, match="which is not in its folder"):
        read(table)
    max(table.glob("_delta_log/*.json")).write_text("{")
    with pytest.raises(DataError, match="log cannot be read"):
        read(table)


def test_a_table_that_marks_rows_as_deleted_is_refused(read, tmp_path):
    rows = pa.table({"v": [1], "k": ["a"]})
    write_deltalake(tmp_path, rows, configuration={"delta.enableDeletionVectors": "true"})
    with pytest.raises(DataError, match="deletionVectors"):
        read(tmp_path)


@pytest.mark.parametrize(
    ("kind", "marker"),
    [("Iceberg", "metadata/v2.metadata.json"), ("Iceberg", "metadata/00001-ab.metadata.json"),
     ("Hudi", ".hoodie/hoodie.properties")],
)  # fmt: skip
def test_other_tables_are_refused(read, lake, tmp_path, kind, marker):
    for name in (marker, "data/a.csv"):
        (tmp_path / "my lake" / "t" / name).parent.mkdir(parents=True)
        (tmp_path / "my lake" / "t" / name).write_text("k,v\na,1\n")
    for pattern in ("", "/t", "/t/data", "/t/data/a.csv", "/**/*.csv"):
        with pytest.raises(UsageError, match=f"{kind} table .*Export its current rows"):
            read([lake + pattern])
