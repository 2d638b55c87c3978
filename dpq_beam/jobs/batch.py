"""A file job as a pipeline, from splits to one stored table of results."""

import contextlib
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.io import atomic
from dpq_beam.io.errors import DataError, UsageError, printable
from dpq_beam.io.file_access import FileAccess, cause_of
from dpq_beam.io.files.read import check_readable, read_split
from dpq_beam.io.files.split import FileSplit
from dpq_beam.jobs.reading import Job
from dpq_beam.privacy.domain.rows import from_bytes, to_bytes
from dpq_beam.privacy.mechanisms.mechanism import Pool
from dpq_beam.privacy.tally import Tally
from dpq_beam.report.result_table import result_table
from dpq_beam.runners.dask_limits import is_dask
from dpq_beam.transforms.graph import DealFn, PoolFn, ReleaseShards
from dpq_beam.transforms.parcels import Addressed
from dpq_beam.transforms.shards import Released

_FAILURES = {kind.__name__: kind for kind in (DataError, UsageError, OSError)}
_IN_RUNNERS_ERROR = re.compile(rf"\b({'|'.join(_FAILURES)}): (.*) \[while running .*$")
_UNSPENT = "Nothing was shown, so no budget was spent."


@dataclass(frozen=True)
class Places:
    """Where the workers leave things for the command.

    Attributes:
        results: A file that the command can read. Only private output goes there.
        notes: The start of the names of files for the operator's counts and errors, which are not private.
            Workers on other machines may be unable to write them.
        progress: A local file, to which workers add a line for each stretch of bytes that they read.
    """

    results: str
    notes: str
    progress: str

    @property
    def pool(self) -> str:
        return f"{self.results}-pool"

    def note(self, name: str, contents: Any) -> None:
        with contextlib.suppress(OSError):
            atomic.create_if_absent(f"{self.notes}-{name}", json.dumps(contents).encode())

    def take_note(self, name: str) -> Any:
        try:
            return json.loads(atomic.read(f"{self.notes}-{name}"))
        except OSError:
            return None
        finally:
            atomic.remove(f"{self.notes}-{name}")

    @contextlib.contextmanager
    def noting_failure(self) -> Iterator[None]:
        """Runners pass on only an error's text, inside their own, so the error itself goes in a note."""
        try:
            yield
        except tuple(_FAILURES.values()) as error:
            self.note(
                "failure", [next(n for n, kind in _FAILURES.items() if isinstance(error, kind)), str(error)]
            )
            raise


def run_batch(
    job: Job, splits: Sequence[FileSplit], options: PipelineOptions, places: Places, *, keep_unsupported: bool
) -> tuple[pa.Table, Tally | None]:
    """The stored results, and the operator's counts if the workers could leave them.

    Some runners work again past any shuffle, and draw again. So the last step gathers every release and
    stores them once, and only what is stored is ever shown.
    """
    pipeline = beam.Pipeline(options=options)
    access = FileAccess(pipeline)
    try:
        with _closing_dask(pipeline), pipeline:
            _ = (
                pipeline
                | "Splits" >> beam.Create(splits).with_output_types(FileSplit)
                | "Read" >> beam.ParDo(_ReadFn(job, access, places))
                | ReleaseShards(job.stages, carry=True, pool_fn=_StoredPoolFn(job, access, places))
                | beam.WithKeys(0).with_output_types(tuple[int, Released])
                | "Gather" >> beam.GroupByKey()
                | "Store" >> beam.Map(_store, job, access, places, keep_unsupported)
            )
        counts = places.take_note("counts")
        return _stored(places.results), None if counts is None else Tally(counts)
    except Exception as error:
        # Without a note, the error is still named on the last line of the runner's own.
        named = _IN_RUNNERS_ERROR.search(str(error).strip())
        if failure := places.take_note("failure") or (named and named.groups()):
            raise _FAILURES[failure[0]](failure[1]) from None
        raise
    finally:
        atomic.remove(places.results)
        atomic.remove(places.pool)


@contextlib.contextmanager
def _closing_dask(pipeline: beam.Pipeline) -> Iterator[None]:
    """Beam leaves its client open, and while it is, losing a worker makes Dask compute the results again."""
    try:
        yield
    finally:
        if is_dask(pipeline) and hasattr(pipeline, "result"):
            pipeline.result.client.close()


def _stored(path: str) -> pa.Table:
    try:
        return from_bytes(atomic.read(path))
    except OSError:
        raise UsageError(
            "The workers stored the results where this machine cannot see them. Give --temp_location a "
            f"folder that both can reach. {_UNSPENT}"
        ) from None


class _ReadFn(DealFn):
    """Reads and summarises in one step, because Dask holds all of a step's output in memory."""

    def __init__(self, job: Job, access: FileAccess, places: Places) -> None:
        super().__init__(job.stages, carry=True)
        self._job, self._access, self._places = job, access, places

    def _deal(self, element: FileSplit) -> Iterator[Addressed]:
        self._access.set_up()
        job, tally, windows = self._job, self._dealer.tally, self._stages.plan.windows
        with self._places.noting_failure():
            for item in read_split(element):
                if isinstance(item, Tally):
                    tally.update(item)
                    self._show_progress(item["bytes_read"])
                    continue
                batch, periods = item, None
                if windows:
                    batch, times, _ = job.with_times(item, tally)
                    periods = windows.periods(times)
                for rows in job.rows(batch, periods, tally):
                    yield from self._dealer.add_prepared(rows)

    def _show_progress(self, bytes_read: int) -> None:
        with contextlib.suppress(OSError), open(self._places.progress, "a") as lines:
            print(bytes_read, file=lines)


class _StoredPoolFn(PoolFn):
    """Every shard gets the first pool that was stored, however often an engine draws one."""

    def __init__(self, job: Job, access: FileAccess, places: Places) -> None:
        super().__init__(job.stages)
        self._access, self._places = access, places

    def _kept(self, pool: Pool) -> Pool:
        self._access.set_up()
        with self._places.noting_failure():
            return Pool.from_bytes(_keep_first(self._places.pool, pool.to_bytes()))


def _store(
    gathered: tuple[int, Iterable[Released]],
    job: Job,
    access: FileAccess,
    places: Places,
    keep_unsupported: bool,
) -> None:
    access.set_up()
    shards = list(gathered[1])
    tally = Tally(sum((shard.tally for shard in shards), Tally()))
    with places.noting_failure():
        check_readable(tally, job.columns)
        # The stored pool rules this out, unless the workers do not all see the same folder.
        if len({shard.pool.token for shard in shards}) > 1:
            raise UsageError(
                f"The workers drew two pools. Give --temp_location a folder that all can reach. {_UNSPENT}"
            )
        answers = pa.concat_tables(shard.answers for shard in shards)
        _keep_first(
            places.results,
            to_bytes(result_table(job.stages.plan, answers, keep_unsupported=keep_unsupported)),
        )
    places.note("counts", tally)


def _keep_first(path: str, data: bytes) -> bytes:
    try:
        return atomic.create_if_absent(path, data)
    except OSError as error:
        raise OSError(
            f"Cannot store the results at {printable(path)}: {cause_of(error)}. Make room there, or give "
            f"another --temp_location. {_UNSPENT}"
        ) from None
