"""A continual stream. It has no windows to fire and its state is in the journal, so it needs no runner."""

from dpq_beam.jobs.reading import Job
from dpq_beam.jobs.stream.feed import Feed
from dpq_beam.jobs.stream.journal import Journal
from dpq_beam.jobs.stream.sink import Sink
from dpq_beam.jobs.stream.snapshot import admit, reach_checkpoints
from dpq_beam.transforms.continual import Checkpointer


def run_continual(job: Job, feed: Feed, journal: Journal, sink: Sink) -> None:
    """Runs until the feed ends.

    A step's charges, values and releases are stored in the transaction that finishes it. So a crash leaves
    all of them or none, and a draw that is rolled back was never shown.
    """
    plan, checkpointer = job.stages.plan, Checkpointer(job.stages.plan)
    for step, batches, _ in feed.turns():
        if step is None:
            continue
        with journal.transaction():
            for batch, _arrivals in batches:
                for rows in job.rows(batch, None, feed.tally):
                    admitted = admit(plan, journal, rows, feed.tally)
                    for outcome in reach_checkpoints(checkpointer, journal, admitted):
                        sink.commit_checkpoint(outcome)
            journal.finish_step(step, ())
        sink.show_committed()
