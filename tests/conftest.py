import os
import random

import pytest
from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.privacy import noise


@pytest.fixture
def seeded_noise(monkeypatch):
    """Replaces the operating system's randomness, in this process, with a fixed stream."""
    monkeypatch.setattr(noise, "random_bytes", random.Random(0).randbytes)


@pytest.fixture(scope="session")
def prism_flags():
    location = os.environ.get("DPQ_PRISM")
    if not location:
        pytest.fail("DPQ_PRISM must name a Prism binary. `./run_local.sh test-all` builds one.")
    return ["--runner=PrismRunner", f"--prism_location={location}"]


@pytest.fixture(params=["direct", pytest.param("prism", marks=pytest.mark.prism)])
def batch_options(request):
    """Options for each runner of bounded input. The runner is named, so that nothing is downloaded."""
    on_prism = request.param == "prism"
    return PipelineOptions(request.getfixturevalue("prism_flags") if on_prism else ["--runner=FnApiRunner"])


@pytest.fixture(params=["direct", pytest.param("prism", marks=pytest.mark.prism)])
def stream_options(request):
    """Options for each runner of a TestStream."""
    on_prism = request.param == "prism"
    flags = request.getfixturevalue("prism_flags") if on_prism else ["--runner=BundleBasedDirectRunner"]
    return PipelineOptions([*flags, "--streaming"])
