import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners import create_runner
from apache_beam.runners.portability.expansion_service import ExpansionServiceServicer
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms import fully_qualified_named_transform as named
from apache_beam.transforms.external import ImplicitSchemaPayloadBuilder

import dpq_beam as dpq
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


def test_an_expansion_service_hides_the_runner(tmp_path):
    """Its own pipeline is on the direct runner. A summary is refused wherever there can be no pool."""
    job = beam.Row(
        quantiles=[0.5], value="v", privacy_unit="u", epsilon=1.0, summary=str(tmp_path / "s.parquet")
    )
    payload = ImplicitSchemaPayloadBuilder({"constructor": "dpq_beam.YamlQuantiles", "kwargs": job}).payload()
    rows = pipeline_on("FlinkRunner") | beam.Create([beam.Row(u="x", v=1.0)])
    with (
        named.FullyQualifiedNamedTransform.with_filter("dpq_beam.*"),
        pytest.raises(RuntimeError, match="may draw a release twice"),
    ):
        rows | beam.ExternalTransform(
            named.PYTHON_FULLY_QUALIFIED_NAMED_TRANSFORM_URN, payload, ExpansionServiceServicer()
        )
    assert keeps_shuffles(pipeline_on("DirectRunner"))


@pytest.mark.parametrize("kind", [dpq.PrivateQuantiles, dpq.ContinualQuantiles])
@pytest.mark.parametrize("flag", ["--dataflow_service_options", "--experiments"])
def test_a_mode_that_repeats_elements_is_refused(kind, flag):
    options = PipelineOptions([f"{flag}=streaming_mode_at_least_once"])
    with pytest.raises(ValueError, match="at-least-once"):
        beam.Pipeline(options=options) | beam.Create([1.0]) | kind.Globally([0.5], epsilon=1.0)
