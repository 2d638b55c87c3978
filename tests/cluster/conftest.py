import contextlib

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from benchmarks.services import dask_cluster, kafka_broker


@pytest.fixture(scope="session")
def _cluster():
    with dask_cluster(workers=2) as cluster:
        yield cluster


@pytest.fixture
def cluster(_cluster):
    """Two workers, whatever the last test did to them."""
    _cluster.replace_workers()
    return _cluster


@pytest.fixture
def dask_flags(cluster):
    return ["--runner=DaskRunner", f"--dask_client_address={cluster.address}"]


@pytest.fixture
def dask_pipeline(cluster):
    """Makes a pipeline as a user would, and closes the client that Beam leaves open."""

    @contextlib.contextmanager
    def make(*more_flags):
        flags = [
            "--runner=apache_beam.runners.dask.dask_runner.DaskRunner",
            f"--dask_client_address={cluster.address}",
            "--dask_partition_size=1",
            *more_flags,
        ]
        pipeline = beam.Pipeline(options=PipelineOptions(flags))
        try:
            with pipeline:
                yield pipeline
        finally:
            if hasattr(pipeline, "result"):
                pipeline.result.client.close()

    return make


@pytest.fixture(scope="session")
def password():
    return "correct-horse-battery"


@pytest.fixture(scope="session")
def broker(password):
    with kafka_broker({"reader": password}) as broker:
        yield broker
