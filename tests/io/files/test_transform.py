import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to

from dpq_beam.io.errors import UsageError
from dpq_beam.transforms.read_files import ReadFiles


def test_it_reads_batches_and_reports_what_it_skipped(tmp_path, caplog):
    (tmp_path / "a.csv").write_text("k,v\na,1\nb,two\nragged\nc,3\n")
    (tmp_path / "b.jsonl").write_text('{"k": 4, "v": 4}\n')
    pipeline = beam.Pipeline(runner="FnApiRunner")
    batches = pipeline | ReadFiles(tmp_path, numbers=["v"], text=["k"], split_bytes=8)
    rows = batches | beam.FlatMap(lambda batch: [(row["k"], row["v"]) for row in batch.to_pylist()])
    assert_that(rows, equal_to([("a", 1), ("b", None), ("c", 3), ("4", 4)]))
    counters = pipeline.run().metrics().query()["counters"]
    assert {counter.key.metric.namespace for counter in counters} == {"dpq_beam.not_private"}
    counts = {counter.key.metric.name: counter.committed for counter in counters}
    assert (counts["readable:v"], counts["unreadable:v"], counts["malformed_rows"]) == (3, 1, 1)
    assert "not private" in caplog.text


def test_a_wrong_column_fails_before_the_pipeline_runs(tmp_path):
    (tmp_path / "a.csv").write_text("k,value\na,1\n")
    with pytest.raises(UsageError, match="Did you mean 'value'"):
        beam.Pipeline(runner="FnApiRunner") | ReadFiles(tmp_path, numbers=["valeu"])
