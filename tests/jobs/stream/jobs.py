"""The parts of a stream, built from flags as the command builds them."""

from dpq_beam.cli.arguments import format_of_files, plan_of
from dpq_beam.jobs.reading import Job
from dpq_beam.privacy.job.stages import Stages

EACH_ROW = {"value": "ms", "epsilon": 1e6, "each_row": True, "quantiles": ["0.5"]}
WINDOWED = {**EACH_ROW, "window": "1m", "delta": 1e-6}


def job_of(flags, opened_at=0):
    return Job(Stages(plan_of(flags, opened_at), 1), format_of_files(flags), flags.get("timestamp"))
