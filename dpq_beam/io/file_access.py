"""Reaching Beam's remote file systems: their options on the workers, and their clients' errors."""

import contextlib
from collections.abc import Iterator

import apache_beam as beam
from apache_beam.io.filesystem import BeamIOError
from apache_beam.io.filesystems import FileSystems
from apache_beam.options.pipeline_options import DirectOptions

from dpq_beam.runners.dask_limits import is_dask

REMOTE_ADVICE = (
    "Check the path, the credentials and the connection, and that Beam's extra for that file system, such as "
    "apache-beam[aws], is installed."
)


def is_local(path: str) -> bool:
    return not FileSystems.get_scheme(path)


def cause_of(error: BaseException) -> str:
    """What the client said, from within the errors that Beam wraps around it."""
    while isinstance(error, BeamIOError) and error.exception_details:
        error = next(iter(error.exception_details.values()))
    return str(getattr(error, "strerror", None) or getattr(error, "message", None) or error)


@contextlib.contextmanager
def as_os_errors(path: str) -> Iterator[None]:
    """Each remote file system raises its own client's errors, which share no base but `Exception`."""
    try:
        yield
    except Exception as error:
        if is_local(path):
            raise
        raise OSError(cause_of(error)) from error


class FileAccess:
    """Carries options such as S3's endpoint to workers whose runner leaves them unset."""

    def __init__(self, pipeline: beam.Pipeline) -> None:
        in_processes = pipeline.options.view_as(DirectOptions).direct_running_mode == "multi_processing"
        # Other runners hand their workers the options themselves, and keep credentials out of the graph.
        self._options = pipeline.options if in_processes or is_dask(pipeline) else None

    def set_up(self) -> None:
        """Call it in the step that opens the file: the step before may have run on another worker."""
        if self._options is not None:
            FileSystems.set_options(self._options)
