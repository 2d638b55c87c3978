"""A file job as a pipeline, from splits to one stored table of results."""

import base64
import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.io import atomic
from dpq_beam.io.errors import DataError, UsageError
from dpq_beam.io.file_access import FileAccess
from dpq_beam.io.files.read import read_split
from dpq_beam.io.files.split import FileSplit
from dpq_beam.jobs.reading import Job
from dpq_beam.privacy.domain.rows import from_bytes, to_bytes
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.privacy.tally import Tally
from dpq_beam.report.result_table import result_table
from dpq_beam.runners.dask_limits import is_dask
from dpq_beam.transforms.graph import Releases

_CARRIED = re.compile(r"<dpq (DataError|UsageError) ([\w+/=]+)>")


def run_batch(
    job: Job,
    splits: Sequence[FileSplit],
    options: PipelineOptions,
    store: str,
    *,
    keep_unsupported: bool,
    progress: str | None = None,
) -> tuple[pa.Table, Tally]:
    """The results, as stored at `store`, and the operator's counts.

    Some runners work again past any shuffle, and draw again. So the last step gathers every release and
    stores them once, and only what is stored is ever shown. Workers add a line to the file `progress` for
    each stretch of bytes that they read.
    """
    pipeline = beam.Pipeline(options=options)
    access = FileAccess(pipeline)
    try:
        with pipeline:
            _ = (
                pipeline
                | "Splits" >> beam.Create(splits).with_output_types(Any)
                | Releases(job.intake, read=lambda split: _read(split, job, access, progress))
                | beam.FlatMap(_if_shown).with_output_types(tuple[int, Any])
                | "Gather" >> beam.GroupByKey()
                | "Store" >> beam.Map(_store, job.intake.plan, access, store, keep_unsupported)
            )
    except Exception as error:
        if carried := _CARRIED.search(str(error)):
            kind = DataError if carried[1] == "DataError" else UsageError
            raise kind(base64.b64decode(carried[2]).decode(errors="replace")) from None
        raise
    finally:
        if is_dask(pipeline) and hasattr(pipeline, "result"):
            # Beam leaves it open, and while it is, losing a worker makes Dask compute the results again.
            pipeline.result.client.close()
    try:
        table = from_bytes(atomic.read(store))
    except OSError:
        raise UsageError(
            "The workers stored the results where this machine cannot see them. Give --temp_location a "
            "folder that both can reach. Nothing was shown, so no budget was spent."
        ) from None
    return table.replace_schema_metadata(), Tally(json.loads(table.schema.metadata[b"tally"]))


def _read(split: FileSplit, job: Job, access: FileAccess, progress: str | None) -> Iterator[Any]:
    access.set_up()
    tally, windows = Tally(), job.intake.plan.windows
    try:
        for item in read_split(split):
            if isinstance(item, Tally):
                tally.update(item)
                if progress:
                    with contextlib.suppress(OSError), open(progress, "a") as lines:
                        print(item["bytes_read"], file=lines)
            elif windows:
                batch, times, _ = job.with_times(item, tally)
                yield from job.rows(batch, windows.periods(times), tally)
            else:
                yield from job.rows(item, None, tally)
    except (DataError, UsageError) as error:
        # Runners pass on only an error's text, inside their own.
        message = base64.b64encode(str(error).encode(errors="replace")).decode()
        raise RuntimeError(f"<dpq {type(error).__name__} {message}>") from None
    yield tally


def _if_shown(element: Any) -> Iterator[tuple[int, Any]]:
    if isinstance(element, Tally) or element[2] is not None:
        yield 0, element


def _store(
    gathered: tuple[int, Iterable[Any]], plan: Plan, access: FileAccess, store: str, keep_unsupported: bool
) -> None:
    access.set_up()
    tally, outcomes = Tally(), []
    for element in gathered[1]:
        if isinstance(element, Tally):
            tally.update(element)
        else:
            outcomes.append(element)
            tally["crowded"] += plan.is_crowded(element[2])
    table = result_table(plan, outcomes, keep_unsupported=keep_unsupported)
    atomic.create_if_absent(store, to_bytes(table.replace_schema_metadata({"tally": json.dumps(tally)})))
