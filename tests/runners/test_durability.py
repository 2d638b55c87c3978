import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners import create_runner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from dpq_beam.runners.durability import keeps_shuffles


def pipeline_on(runner):
    """The runner is set afterwards, since some want a cloud project's options when a pipeline is made."""
    pipeline = beam.Pipeline(options=PipelineOptions([]))
    pipeline.runner = create_runner(runner) if isinstance(runner, str) else runner
    return pipeline


@pytest.mark.parametrize(
    "runner", ["DirectRunner", "BundleBasedDirectRunner", "FnApiRunner", "PrismRunner", "DataflowRunner"]
)
def test_runners_that_keep_their_shuffles(runner):
    assert keeps_shuffles(pipeline_on(runner))


def test_the_default_runner_keeps_its_shuffles():
    assert keeps_shuffles(beam.Pipeline(options=PipelineOptions([])))


@pytest.mark.parametrize("runner", ["SparkRunner", "FlinkRunner", "PortableRunner"])
def test_runners_that_may_compute_again(runner):
    assert not keeps_shuffles(pipeline_on(runner))


def test_a_subclass_is_an_unknown_runner_whatever_its_name():
    assert not keeps_shuffles(pipeline_on(type("FnApiRunner", (FnApiRunner,), {})()))
