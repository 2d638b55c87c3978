"""The Dask guards on a scheduler inside this process, so that the oldest Dask we admit is tried too."""

import threading

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.util import assert_that, equal_to

import dpq_beam as dpq

distributed = pytest.importorskip("distributed")


def test_a_job_runs_under_the_guard_against_stalls():
    from apache_beam.runners.dask.dask_runner import DaskRunner

    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        options = PipelineOptions([f"--dask_client_address={cluster.scheduler_address}"])
        pipeline = beam.Pipeline(DaskRunner(), options)
        median = dpq.PrivateQuantiles.Globally([0.5], epsilon=1e9, bounds=(0, 9), resolution=1)
        medians = pipeline | beam.Create([1, 2, 3]) | median | beam.Map(lambda release: release.values)
        assert_that(medians, equal_to([(2,)]))
        result = pipeline.run()
        guarded = "dpq-dask-nudges" in [thread.name for thread in threading.enumerate()]
        with result.client:
            assert result.wait_until_finish() == "DONE"
    assert guarded
