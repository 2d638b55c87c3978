"""A file job as a pipeline, from splits to one stored table of results."""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence

import apache_beam as beam
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions

from dpq_beam.io import atomic
from dpq_beam.io.errors import UsageError, printable
from dpq_beam.io.file_access import FileAccess, cause_of
from dpq_beam.io.files.read import check_readable, read_split
from dpq_beam.io.files.split import FileSplit
from dpq_beam.jobs.places import FAILURES, Places
from dpq_beam.jobs.reading import Job
from dpq_beam.privacy.domain.rows import from_bytes, to_bytes
from dpq_beam.privacy.mechanisms.mechanism import Answers, Pool
from dpq_beam.privacy.tally import Tally
from dpq_beam.runners.dask_limits import is_dask
from dpq_beam.transforms.graph import DealFn, PoolFn, ReleaseShards
from dpq_beam.transforms.parcels import Addressed
from dpq_beam.transforms.shards import Released

_IN_RUNNERS_ERROR = re.compile(rf"\b({'|'.join(FAILURES)}): (.*) \[while running .*$")
_UNSPENT = "Nothing was shown, so no budget was spent."


def run_batch(
    job: Job, splits: Sequence[FileSplit], options: PipelineOptions, places: Places
) -> tuple[Answers, Tally | None]:
    """The stored answers, and the operator's counts if the workers could leave them.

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
                | ReleaseShards(
                    job.stages, carry=True, spill=places.spill, pool_fn=_StoredPoolFn(job, access, places)
                )
                | beam.WithKeys(0).with_output_types(tuple[int, Released])
                | "Gather" >> beam.GroupByKey()
                | "Store" >> beam.Map(_store, job, access, places)
            )
        counts = places.take_note("counts")
        return _stored(places.results), None if counts is None else Tally(counts)
    except Exception as error:
        # Without a note, as on a full disk, the runner's error is of our kind or names it on its last line.
        named = _IN_RUNNERS_ERROR.search(f"{type(error).__name__}: {error}".strip())
        if failure := places.take_note("failure") or (named and named.groups()):
            raise FAILURES[failure[0]](failure[1]) from None
        raise
    finally:
        atomic.remove(places.results)
        for query in job.stages.queries:
            atomic.remove(places.pool(query.number))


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
        super().__init__(job.stages, carry=True, spill=places.spill)
        self._job, self._access, self._places = job, access, places

    def _deal(self, element: FileSplit) -> Iterator[Addressed]:
        self._access.set_up()
        job, tally, windows = self._job, self._tally, self._stages.plan.windows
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
                    yield from super()._deal(rows)

    def _show_progress(self, bytes_read: int) -> None:
        with contextlib.suppress(OSError), open(self._places.progress, "a") as lines:
            print(bytes_read, file=lines)


class _StoredPoolFn(PoolFn):
    """Every shard gets the first pool that was stored, however often an engine draws one."""

    def __init__(self, job: Job, access: FileAccess, places: Places) -> None:
        super().__init__(job.stages)
        self._access, self._places = access, places

    def _kept(self, pool: Pool, query: int) -> Pool:
        self._access.set_up()
        with self._places.noting_failure():
            return Pool.from_bytes(_keep_first(self._places.pool(query), pool.to_bytes()))


def _store(
    gathered: tuple[int, Iterable[Released]],
    job: Job,
    access: FileAccess,
    places: Places,
) -> None:
    access.set_up()
    shards = list(gathered[1])
    tally = Tally(sum((shard.tally for shard in shards), Tally()))
    with places.noting_failure():
        check_readable(tally, job.columns)
        # The stored pool rules this out, unless the workers do not all see the same folder.
        if len({(shard.query, shard.pool.token) for shard in shards}) > len(
            {shard.query for shard in shards}
        ):
            raise UsageError(
                f"The workers drew two pools. Give --temp_location a folder that all can reach. {_UNSPENT}"
            )
        answers = pa.concat_tables(shard.answers for shard in shards)
        # The order in which they arrived could tell a secret.
        order = [(name, "ascending") for name in ("window", "key", "column") if name in answers.column_names]
        _keep_first(places.results, to_bytes(answers.sort_by(order)))
    places.note("counts", tally)


def _keep_first(path: str, data: bytes) -> bytes:
    try:
        return atomic.create_if_absent(path, data)
    except OSError as error:
        raise OSError(
            f"Cannot store the results at {printable(path)}: {cause_of(error)}. Make room there, or give "
            f"another --temp_location. {_UNSPENT}"
        ) from None
