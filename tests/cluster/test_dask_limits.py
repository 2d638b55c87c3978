"""What Beam's Dask runner gets wrong, and that we refuse just that.

If a test of the runner itself fails after a Beam upgrade, revise `dask_limits.py` and docs/cluster.md.
"""

import json
import uuid

import apache_beam as beam
import pytest
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.userstate import BagStateSpec
from apache_beam.transforms.window import FixedWindows, GlobalWindows, TimestampedValue

import dpq_beam as dpq
from dpq_beam.runners.durability import keeps_shuffles

pytestmark = pytest.mark.cluster


def note(element, folder):
    (folder / uuid.uuid4().hex).write_text(json.dumps(element))


def noted(folder):
    return sorted(json.loads(path.read_text()) for path in folder.iterdir())


def median():
    return dpq.PrivateQuantiles.Globally([0.5], epsilon=1e6, bounds=(0, 10), resolution=1)


def numbers(pipeline, label="Numbers"):
    return pipeline | label >> beam.Create([1, 2, 3])


def in_windows(pipeline):
    stamped = numbers(pipeline) | beam.Map(lambda n: TimestampedValue(n, 100 * n))
    return stamped | beam.WindowInto(FixedWindows(10))


def odd_ones(pipeline):
    tagging = beam.Map(lambda n: beam.TaggedOutput("odd", n) if n % 2 else n)
    return (numbers(pipeline) | tagging.with_outputs("odd", main="even")).odd


class Stateful(beam.DoFn):
    SEEN = BagStateSpec("seen", beam.coders.VarIntCoder())

    def process(self, element, seen=beam.DoFn.StateParam(SEEN)):
        seen.add(element[1])
        yield element[1]


def test_the_runner_drops_windows(dask_pipeline, tmp_path):
    with dask_pipeline() as pipeline:
        sums = in_windows(pipeline) | beam.WithKeys(0) | beam.CombinePerKey(sum)
        _ = sums | beam.Map(note, tmp_path)
    assert noted(tmp_path) == [[0, 6]]


def test_the_runner_runs_only_the_last_branch(dask_pipeline, tmp_path):
    with dask_pipeline() as pipeline:
        for name in ("first", "last"):
            _ = pipeline | name >> beam.Create([name]) | f"Note {name}" >> beam.Map(note, tmp_path)
    assert noted(tmp_path) == ["last"]


def test_the_runner_computes_a_side_input_for_each_partition(dask_pipeline, tmp_path):
    with dask_pipeline() as pipeline:
        drawn = pipeline | beam.Create([0]) | beam.Map(lambda _: uuid.uuid4().hex)
        seen = numbers(pipeline) | beam.Map(lambda _, draw: draw, beam.pvalue.AsSingleton(drawn))
        _ = seen | beam.Map(note, tmp_path)
    assert len(set(noted(tmp_path))) > 1


def test_the_runner_mixes_tagged_outputs(dask_pipeline, tmp_path):
    with dask_pipeline() as pipeline:
        _ = odd_ones(pipeline) | beam.Map(note, tmp_path)
    assert noted(tmp_path) == [1, 2, 3]


def test_the_runner_has_no_metrics(dask_pipeline):
    with dask_pipeline() as pipeline:
        numbers(pipeline)
    with pytest.raises(NotImplementedError):
        pipeline.result.metrics()


def test_the_runner_knows_only_four_primitives():
    from apache_beam.runners.dask.transform_evaluator import TRANSLATIONS

    assert {kind.__name__ for kind in TRANSLATIONS} == {"_Create", "ParDo", "_GroupByKeyOnly", "_Flatten"}


def with_a_side_input(pipeline):
    offset = beam.pvalue.AsSingleton(pipeline | beam.Create([1]))
    return numbers(pipeline) | beam.Map(lambda n, by: n + by, offset)


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (in_windows, "drops the windows"),
        (lambda pipeline: pipeline | PeriodicImpulse(), "cannot run streams"),
        (lambda pipeline: pipeline | beam.Impulse() | beam.Map(len), "skips 'Impulse'"),
        (lambda pipeline: pipeline | beam.io.ReadFromText(__file__) | beam.Map(len), "skips"),
        (with_a_side_input, "side input"),
        (odd_ones, "tagged outputs"),
        (lambda pipeline: numbers(pipeline) | beam.WithKeys(0) | beam.ParDo(Stateful()), "no state"),
    ],
)
def test_wrong_input_is_refused_at_expansion(build, reason):
    elements = build(beam.Pipeline("apache_beam.runners.dask.dask_runner.DaskRunner"))
    with pytest.raises(ValueError, match=reason):
        _ = elements | median()


def test_continual_release_is_refused():
    elements = numbers(beam.Pipeline("apache_beam.runners.dask.dask_runner.DaskRunner"))
    with pytest.raises(ValueError, match="has no state"):
        _ = elements | dpq.ContinualQuantiles.Globally([0.5], epsilon=1.0)


def branching_before(pipeline, folder):
    elements = numbers(pipeline)
    _ = elements | "Copy" >> beam.Map(note, folder)
    _ = elements | median() | beam.Map(lambda release: note(release.values, folder))


def branching_after(pipeline, folder):
    values = numbers(pipeline) | median() | beam.Map(lambda release: release.values)
    _ = values | "One" >> beam.Map(note, folder), values | "Another" >> beam.Map(note, folder)


def release_as_side_input(pipeline, folder):
    release = beam.pvalue.AsSingleton(numbers(pipeline) | median())
    _ = numbers(pipeline, "Others") | beam.Map(lambda _, seen: note(seen.values, folder), release)


def beams_file_sink(pipeline, folder):
    _ = numbers(pipeline) | median() | beam.io.WriteToText(str(folder / "out"))


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (branching_before, "last branch, and 'Copy'"),
        (branching_after, "last branch, and 'One'"),
        (release_as_side_input, "side input"),
        (beams_file_sink, "side input"),
    ],
)
def test_a_wrong_finished_graph_is_refused_before_it_runs(dask_pipeline, tmp_path, build, reason):
    with pytest.raises(ValueError, match=reason), dask_pipeline() as pipeline:
        build(pipeline, tmp_path)
    assert noted(tmp_path) == []


@beam.ptransform_fn
def Summarised(elements):
    return elements | median() | dpq.ToRows() | beam.Map(lambda row: (row.value, row.noisy_count))


def test_ordinary_graphs_are_not_refused(dask_pipeline):
    with dask_pipeline() as pipeline:
        plain, other = numbers(pipeline), pipeline | beam.Create([("a", 4), ("a", 1), ("b", 7), ("c", 9)])
        worked = (
            other
            | beam.Reshuffle()
            | beam.CombinePerKey(sum)
            | beam.Values()
            | beam.Filter(lambda n, least: n > least, 0)
            | beam.WindowInto(GlobalWindows())
            | beam.Distinct()
        )
        both = [plain | "Plain" >> Summarised(), worked | "Worked" >> Summarised()] | beam.Flatten()
        assert_that(both, equal_to([(2, 3), (7, 3)]))
    assert pipeline.result.state == "DONE"


def test_the_guard_knows_the_runner_under_any_name():
    from apache_beam.runners.dask.dask_runner import DaskRunner

    pipeline = beam.Pipeline(type("Ours", (DaskRunner,), {})())
    assert not keeps_shuffles(pipeline)
    assert not keeps_shuffles(beam.Pipeline(DaskRunner()))
    with pytest.raises(ValueError, match="drops the windows"):
        _ = in_windows(pipeline) | median()
