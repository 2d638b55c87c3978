"""Keeps a job moving on Dask after the loss of a worker.

As the scheduler removes a worker, it can queue the lost tasks behind others that it then withdraws. It
looks at its queue again only when some task ends, so with none left running the job would wait for ever.
"""

import contextlib
import threading
import time
from typing import Any

import apache_beam as beam

from dpq_beam.runners.beam_internals import run_hooks
from dpq_beam.runners.dask_limits import is_dask

_SECONDS_BETWEEN_NUDGES = 5


def prevent_dask_stalls(pipeline: beam.Pipeline) -> None:
    """For as long as `pipeline` runs on Dask, sends an empty task now and then."""
    if is_dask(pipeline):
        run_hooks(pipeline).after.add(_start_nudging)


def _start_nudging(result: Any) -> None:
    # The import and the result's fields are read here, where a failure is seen, and not in the thread.
    from distributed.client import ClosedClientError

    client, futures = result.client, result.futures

    def nudge() -> None:
        time.sleep(_SECONDS_BETWEEN_NUDGES)
        with contextlib.suppress(ClosedClientError):
            while not all(future.done() for future in futures):
                task = client.submit(int, pure=False)
                time.sleep(_SECONDS_BETWEEN_NUDGES)
                task.release()

    threading.Thread(target=nudge, name="dpq-dask-nudges", daemon=True).start()
