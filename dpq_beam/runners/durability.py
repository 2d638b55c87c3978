"""Which runners keep what they have shuffled. The others may draw a release's noise a second time."""

import apache_beam as beam

from dpq_beam.runners.beam_internals import runner_class

_KEEP_SHUFFLES = (
    "direct.direct_runner.DirectRunner",
    "direct.direct_runner.BundleBasedDirectRunner",
    "direct.test_direct_runner.TestDirectRunner",
    "portability.fn_api_runner.fn_runner.FnApiRunner",
    "portability.prism_runner.PrismRunner",
    "dataflow.dataflow_runner.DataflowRunner",
    "dataflow.test_dataflow_runner.TestDataflowRunner",
)


def keeps_shuffles(pipeline: beam.Pipeline) -> bool:
    """Whether the runner is known never to compute again what has passed a GroupByKey.

    A subclass of such a runner does not count: Dask's is one, and after losing a worker it starts again
    from the input. So can Spark and Flink, and a portable runner can be either of them.
    """
    return type(pipeline.runner) in map(runner_class, _KEEP_SHUFFLES)
