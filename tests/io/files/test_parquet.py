import datetime
import io
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from dpq_beam.io.errors import DataError, UsageError
from dpq_beam.io.files.columns import WantedColumns


def parquet(columns, **options):
    out = io.BytesIO()
    pq.write_table(pa.table(columns), out, **options)
    return out.getvalue()


@pytest.mark.parametrize(
    ("role", "stored", "expected"),
    [
        ("numbers", pa.array([Decimal("0.30"), None]), [0.3, None]),
        ("numbers", pa.array([1.5, float("nan")], pa.float32()), [1.5, None]),
        ("numbers", pa.array(["1,5", "2,5", "3,5", "n/a"]), [1.5, 2.5, 3.5, None]),
        ("numbers", pa.nulls(1), [None]),
        ("integers", pa.array([Decimal(2**53 + 1), Decimal("2.50")]), [2**53 + 1, 2]),
        ("integers", pa.array([2**64 - 1, 2**53 + 1], pa.uint64()), [2**63 - 1, 2**53 + 1]),
        ("integers", pa.array([2, None], pa.duration("ms")), [2_000_000, None]),
        ("integers", pa.array([2], pa.timestamp("ms")), [2_000_000]),
        ("text", pa.array([" a", "", "e\u0301", None] * 9), ["a", None, "é", None] * 9),
        ("text", pa.array(["a ", "b"] * 9).dictionary_encode(), ["a", "b"] * 9),
        ("text", pa.array(["a"], pa.large_string()), ["a"]),
        ("text", pa.array([True]), ["true"]),
        ("text", pa.array([b"\x00\xff"], pa.binary(2)), ["00ff"]),
        ("text", pa.array([datetime.date(2024, 1, 31)]), ["2024-01-31"]),
        ("text", pa.array([10_000], pa.timestamp("ms")), ["1970-01-01 00:00:10"]),
        ("times", pa.array([1, 2**60], pa.timestamp("ms", "Asia/Tokyo")), [10**6, None]),
        ("times", pa.array([datetime.date(1970, 1, 2)]), [86400 * 10**9]),
    ],
)
def test_any_stored_type_gives_the_type_asked_for(read, role, stored, expected):
    result = read(parquet({"c": stored}), WantedColumns(**{role: ["c"]}), name="data")
    assert [value for (value,) in result.rows] == expected


def test_nested_fields_keep_the_typed_names(read):
    content = parquet({"Trip": [{"Fare": 1.5, "by": {"id": 7}, "stops": [1]}, None]})
    result = read(content, WantedColumns(numbers=["trip.fare"], text=["Trip.by.id"]))
    assert result.batches[0].to_pydict() == {"trip.fare": [1.5, None], "Trip.by.id": ["7", None]}
    with pytest.raises(UsageError, match="one value a row"):
        read(content, WantedColumns(numbers=["trip.stops"]))


def test_row_groups_are_shared_out_once(read):
    content = parquet({"v": range(1000), "k": ["a"] * 1000}, row_group_size=100)
    result = read(content, split_bytes=2500)
    assert 1 < len(result.splits) < 10
    assert [v for v, _ in result.rows] == list(range(1000))
    assert result.tally["bytes_read"] == len(content)


def test_integers_are_kept_only_if_every_file_has_them(read, tmp_path):
    columns = WantedColumns(text=["k"], keep_integers=True)
    (tmp_path / "a").write_bytes(parquet({"k": pa.array([1], pa.int8())}))
    (tmp_path / "b").write_bytes(parquet({"k": [1]}))
    assert read(tmp_path, columns).rows == [(1,), (1,)]
    assert read(tmp_path, WantedColumns(text=["k"])).rows == [("1",), ("1",)]
    (tmp_path / "c").write_bytes(parquet({"k": [1.0]}))
    assert read(tmp_path, columns).rows == [("1",)] * 3


def test_partition_folders_give_columns(read, tmp_path):
    pq.write_to_dataset(pa.table({"v": [1, 2, 3], "K": ["a/b", "c", None]}), tmp_path, partition_cols=["K"])
    assert sorted(read(tmp_path).rows) == [(1, "a/b"), (2, "c"), (3, None)]


def test_a_file_with_no_rows_gives_none(read):
    assert read(parquet({"v": pa.array([], pa.string()), "k": pa.array([], pa.string())})).rows == []


def test_damage_is_an_error(read):
    content = parquet({"v": range(1000), "k": ["a"] * 1000}, compression="none", write_page_checksum=True)
    for damaged in (content[:-20], content[:500] + b"\xff" + content[501:], b"k,v\n"):
        with pytest.raises(DataError, match=r"data\.parquet: .*damaged"):
            read(damaged, name="data.parquet")
