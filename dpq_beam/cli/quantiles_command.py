"""`dpq quantiles`."""

import dataclasses
import os
import sys
import tempfile
import uuid
from collections.abc import Sequence

import pyarrow as pa
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import GoogleCloudOptions, PipelineOptions

from dpq_beam.cli import plot
from dpq_beam.cli.arguments import Flags, format_of_files, parameters_of, plan_of
from dpq_beam.cli.beam_flags import options_in_force, part_words, runner_named
from dpq_beam.cli.display import explain_gaps, show
from dpq_beam.cli.extras import require_extra
from dpq_beam.cli.formats import tell_formats
from dpq_beam.cli.messages import children_silenced, tell, tell_counts
from dpq_beam.cli.progress import progress_bar
from dpq_beam.io import atomic
from dpq_beam.io.errors import UsageError, printable
from dpq_beam.io.file_access import is_local
from dpq_beam.io.files.planning import SPLIT_BYTES, plan_splits
from dpq_beam.io.files.read import check_readable
from dpq_beam.io.files.split import FileSplit
from dpq_beam.io.writers import format_of, privacy_record, render
from dpq_beam.jobs.batch import run_batch
from dpq_beam.jobs.reading import Job
from dpq_beam.privacy.job.intake import Intake
from dpq_beam.privacy.job.plan import advise_tighter_bounds

_RECORD_SUFFIX = ".privacy.json"
# Where work is shared out, and where a runner holds all of a split's rows at once.
_SHARED_SPLIT_BYTES = 16 << 20
_MOST_SPLITS_A_TASK = 256


def release_files(words: Sequence[str], flags: Flags) -> None:
    paths, beam_flags = part_words(words)
    if "window" in flags and "timestamp" not in flags:
        raise UsageError("--window needs --timestamp COLUMN, to tell each row's time.")
    plan, parameters = plan_of(flags), parameters_of(flags)
    job = Job(Intake(plan), format_of_files(flags), flags.get("timestamp"))
    options, is_shared = _pipeline_options(beam_flags, flags.get("workers"))
    output = flags.get("output")
    kind = flags.get("output_format") or (format_of(output) if output else None)
    if kind == "parquet" and not output and sys.stdout.isatty():
        raise UsageError("Parquet is not for a terminal. Give --output FILE.")
    picture = plot.check_plot(flags["plot"]) if "plot" in flags else None
    columns = dataclasses.replace(job.columns, keep_integers=True)
    splits = plan_splits(paths, columns, job.format, _SHARED_SPLIT_BYTES if is_shared else SPLIT_BYTES)
    _check_outputs([output, output and output + _RECORD_SUFFIX, flags.get("plot")], splits)
    store = _store_path(options, output)
    atomic.check_writable(store)
    tell_formats(splits)
    if runner_named(beam_flags) == "dask":
        _share_splits_on_dask(options, len(splits), has_units=bool(plan.settings.unit))

    try:
        with children_silenced(), progress_bar(sum(split.size for split in splits)) as progress:
            table, tally = run_batch(
                job, splits, options, store, keep_unsupported="keep_unsupported" in flags, progress=progress
            )
    finally:
        atomic.remove(store)
    check_readable(tally, columns)
    _publish(table, output, kind, privacy_record(plan, parameters))
    if picture:
        atomic.replace(flags["plot"], plot.draw(plan, table, picture))
    tell(str(plan.guarantee))
    explain_gaps(plan, table)
    if tally["crowded"]:  # a worker in another process says so only in its own log
        advise_tighter_bounds(plan.settings.method)
    tell_counts(tally)


def _pipeline_options(beam_flags: list[str], workers: int | None) -> tuple[PipelineOptions, bool]:
    """The options, and whether the work is shared among workers."""
    runner, flags = runner_named(beam_flags), list(beam_flags)
    if runner != "dask" and any(flag.startswith("--dask_") for flag in flags):
        raise UsageError("Dask's flags go with --runner DaskRunner. Add that, or remove them.")
    if runner in ("", "direct", "fnapi"):
        flags.append("--runner=FnApiRunner")  # DirectRunner would download Prism
        if workers and workers > 1:
            flags += [f"--direct_num_workers={workers}", "--direct_running_mode=multi_processing"]
    elif workers:
        raise UsageError(
            "--workers is for this machine's own runner. Use the flags of the --runner you named."
        )
    elif runner == "dask":
        require_extra("dask", "distributed", "The Dask runner")
        flags.append("--runner=apache_beam.runners.dask.dask_runner.DaskRunner")
    return options_in_force(flags), runner not in ("", "direct", "fnapi") or (workers or 1) > 1


def _share_splits_on_dask(options: PipelineOptions, splits: int, *, has_units: bool) -> None:
    """Sets the splits in a task. Beam's default of 128 would leave a small job to one worker."""
    from apache_beam.runners.dask.dask_runner import DaskOptions
    from distributed import Client

    dask = options.view_as(DaskOptions)
    if dask.partition_size or dask.npartitions:
        return
    dask.partition_size = 1  # a task holds all the rows that it routes
    if not has_units:
        # A task sends one accumulator for each key, however much it reads. So one a thread sends least.
        threads = os.cpu_count() or 1
        if dask.address or dask.scheduler_file:
            place = {
                "address": dask.address,
                "scheduler_file": dask.scheduler_file,
                "timeout": dask.timeout or 30,
            }
            with Client(**place, set_as_default=False) as client:
                threads = max(sum(client.nthreads().values()), 1)
        dask.partition_size = min(-(-splits // threads), _MOST_SPLITS_A_TASK)


def _check_outputs(outputs: Sequence[str | None], splits: Sequence[FileSplit]) -> None:
    inputs = {os.path.realpath(split.path) for split in splits}
    for path in filter(None, outputs):
        if os.path.realpath(path) in inputs:
            raise UsageError(f"{printable(path)} is also an input. Write the results somewhere else.")
        atomic.check_writable(path)
    if outputs[0] and FileSystems.exists(outputs[0]):
        tell(f"{outputs[0]} will be replaced. If both versions are seen, both count against the budget.")


def _store_path(options: PipelineOptions, output: str | None) -> str:
    """A place that both the workers and this process can reach."""
    folder = options.view_as(GoogleCloudOptions).temp_location
    if not folder and output:
        folder = FileSystems.split(os.path.abspath(output) if is_local(output) else output)[0]
    folder = folder or tempfile.gettempdir()
    return FileSystems.join(
        os.path.abspath(folder) if is_local(folder) else folder, f".dpq-{uuid.uuid4().hex}"
    )


def _publish(table: pa.Table, output: str | None, kind: str | None, record: bytes) -> None:
    if not output or not kind:
        show(table, kind, record)
        return
    try:
        atomic.replace(output + _RECORD_SUFFIX, record)
        atomic.replace(output, render(table, kind, record))
    except OSError as error:
        show(table, None, record)
        raise RuntimeError(
            f"{output} could not be written ({error}), so the results went to standard output."
        ) from None
    tell(f"Wrote {output}, and its parameters and guarantee to {output}{_RECORD_SUFFIX}.")
