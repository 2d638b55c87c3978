"""Writes that are seen whole or not at all, on any of Beam's file systems."""

import contextlib
import os
import uuid
from collections.abc import Iterator

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from dpq_beam.io.errors import UsageError, printable
from dpq_beam.io.file_access import REMOTE_ADVICE, as_os_errors, cause_of, is_local


def check_writable(path: str) -> None:
    """Tries a write beside `path`. Finding out after the noise is drawn would cost a second budget."""
    try:
        if is_local(path) and os.path.exists(path) and not os.path.isfile(path):
            raise OSError("it is not a plain file")
        if is_local(path) and len(os.fsencode(os.path.basename(path))) > 255:
            raise OSError("its name is too long")
        with as_os_errors(path), _staged(path, b"?"):
            pass
    except (OSError, ValueError) as error:
        reason = printable(cause_of(error)).rstrip(".")
        advice = "Make its folder, or choose another place." if is_local(path) else REMOTE_ADVICE
        raise UsageError(f"Cannot write {printable(path)}: {reason}. {advice}") from None


def replace(path: str, data: bytes) -> None:
    with as_os_errors(path), _staged(path, data) as staged:
        _move(staged, path)


def replace_with_record(path: str, data: bytes, record_path: str, record: bytes) -> None:
    """Replaces a file and the record that describes it.

    At no moment does a record stand beside another file.
    """
    with as_os_errors(path), _staged(path, data) as staged, _staged(record_path, record) as staged_record:
        _delete(record_path)
        _move(staged, path)
        _move(staged_record, record_path)


def _move(staged: str, path: str) -> None:
    if is_local(path):
        os.replace(staged, os.path.realpath(path))
    else:
        FileSystems.rename([staged], [path])


def create_if_absent(path: str, data: bytes) -> bytes:
    """Stores `data` unless something is there already, and gives whichever is stored."""
    with as_os_errors(path):
        if FileSystems.exists(path):  # A second draw is then not written at all.
            return read(path)
    with as_os_errors(path), _staged(path, data) as staged:
        linked = False
        if is_local(path):
            with contextlib.suppress(OSError):  # it exists, or the file system has no links
                os.link(staged, path)
                linked = True
        if not linked and not FileSystems.exists(path):
            FileSystems.rename([staged], [path])
    return read(path)


def read(path: str) -> bytes:
    with as_os_errors(path), FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED) as file:
        return file.read()


def remove(path: str) -> None:
    with contextlib.suppress(OSError), as_os_errors(path):
        _delete(path)


def _delete(path: str) -> None:
    if not FileSystems.exists(path):
        return
    if is_local(path):  # Beam would read brackets in the path as a glob.
        os.remove(os.path.realpath(path))
    else:
        FileSystems.delete([path])


@contextlib.contextmanager
def _staged(path: str, data: bytes) -> Iterator[str]:
    """A hidden file beside `path` that holds `data`."""
    name = f".dpq-{uuid.uuid4().hex}.tmp"
    if is_local(path):
        staged = os.path.join(os.path.dirname(os.path.realpath(path)), name)
    else:
        staged = FileSystems.join(FileSystems.split(path)[0], name)
    try:
        if is_local(path):
            with open(staged, "xb") as local:
                local.write(data)
                local.flush()
                os.fsync(local.fileno())
        else:
            with FileSystems.create(staged, compression_type=CompressionTypes.UNCOMPRESSED) as remote:
                remote.write(data)
        yield staged
    finally:
        remove(staged)
