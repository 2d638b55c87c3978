"""Reads the summaries that a command names, on any of Beam's file systems."""

import io
from collections.abc import Iterator, Sequence
from typing import Any

from dpq_beam.io.errors import UsageError, printable, quoted
from dpq_beam.privacy.settings import Settings
from dpq_beam.stores.querying import Summary, read_all
from dpq_beam.stores.summary_format import SummaryFile, value_names

REUSED_EDGES = "the bins' edges, which are an earlier release's private output and were paid for there"


def summaries_at(paths: Sequence[str]) -> list[SummaryFile]:
    return list(read_all(_downloaded(path) if "://" in path else path for path in paths))


def _downloaded(pattern: str) -> Iterator[io.BytesIO]:
    # `dpq plan` imports this module, and does without Beam unless a summary is remote.
    from apache_beam.io.filesystems import FileSystems

    from dpq_beam.io import atomic
    from dpq_beam.io.file_access import as_os_errors

    with as_os_errors(pattern):
        (found,) = FileSystems.match([f"{pattern}*.parquet" if pattern.endswith("/") else pattern])
    if not found.metadata_list:
        raise UsageError(f"There is no summary at {printable(pattern)}. End a folder's name with a slash.")
    for path in sorted(metadata.path for metadata in found.metadata_list):
        file = io.BytesIO(atomic.read(path))
        file.name = path
        yield file


def earlier_bins(path: str, values: Sequence[str]) -> dict[str, list[Any]]:
    """The edges for each of a job's values. A summary of one value serves any."""
    summary = Summary(summaries_at([path]))
    if len(summary.columns) == 1:
        return dict.fromkeys(values, summary.bins())
    for value in sorted(set(values) - set(summary.columns)):
        raise UsageError(f"{printable(path)} has no edges for {quoted(value)}, only for {summary.columns}.")
    edges = summary.bins()
    return {value: edges[value] for value in values}


def check_same_grids(path: str, settings: Settings) -> None:
    """Summaries on different grids cannot be added. Finding that out after the job would waste its budget."""
    grids = summaries_at([path])[0].grids
    for value, column in zip(value_names(settings), settings.by_column, strict=True):
        if column.grid != grids.get(value, next(iter(grids.values()))):
            raise UsageError(
                f"{printable(path)} was made with other --bounds, --resolution or --significant-digits, and "
                "this job's summary could not be added to it. Give the same ones."
            )
