"""Keeps a job moving on Dask after the loss of a worker.

As the scheduler removes a worker, it can queue the lost tasks behind others that it then withdraws. It
looks at its queue again only when some task ends, so with none left running the job would wait for ever.
"""

import contextlib
import threading
import time
from typing import Any

import apache_beam as beam

from dpq_beam.runners.dask_limits import is_dask

_SECONDS_BETWEEN_NUDGES = 5


def prevent_dask_stalls(pipeline: beam.Pipeline) -> None:
    """For as long as `pipeline` runs on Dask, sends an empty task now and then."""
    if not is_dask(pipeline):
        return
    run = pipeline.run

    def run_nudged(*arguments: Any, **keywords: Any) -> Any:
        result = run(*arguments, **keywords)
        threading.Thread(target=_nudge, args=(result,), name="dpq-dask-nudges", daemon=True).start()
        return result

    pipeline.run = run_nudged


def _nudge(result: Any) -> None:
    from distributed.client import ClosedClientError

    time.sleep(_SECONDS_BETWEEN_NUDGES)
    with contextlib.suppress(ClosedClientError):
        while not all(future.done() for future in result.futures):
            nudge = result.client.submit(int, pure=False)
            time.sleep(_SECONDS_BETWEEN_NUDGES)
            nudge.release()
