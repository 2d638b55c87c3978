"""Folders that are Delta Lake, Iceberg or Hudi tables.

Such a folder keeps the files of its earlier versions. Reading them all would count people several times, and
bring back those who were deleted. So only the files that the table's log calls live may be read.
"""

import contextlib
import fnmatch
import functools
import glob
import os
import posixpath
import shutil
import tempfile

from apache_beam.io.filesystem import CompressionTypes
from apache_beam.io.filesystems import FileSystems

from dpq_beam.io.errors import DataError, UsageError, printable
from dpq_beam.io.file_access import as_os_errors, is_local

_DELTA = "Delta Lake"
_METADATA = {_DELTA: "_delta_log/*", "Iceberg": "metadata/[v0-9]*.metadata.json*", "Hudi": ".hoodie/*"}
# With any other feature, such as deletion vectors, a live file's rows or names are not the table's.
_HARMLESS_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType"}
_EXPORT = "Export its current rows as plain Parquet files."


def list_remote(pattern: str, limit: int | None = None) -> list[tuple[str, int]]:
    """The path and size of each file that Beam finds."""
    listed = FileSystems.match([pattern], [limit])[0].metadata_list
    return sorted((file.path, file.size_in_bytes) for file in listed if not file.path.endswith("/"))


def is_table_metadata(name: str) -> bool:
    return any(fnmatch.fnmatch(f"/{name}", f"*/{pattern}") for pattern in _METADATA.values())


class LakeTables:
    """The tables that one search for files comes across. Each is read at one version."""

    def __init__(self) -> None:
        self._table_at = functools.cache(_table_at)
        self._live: dict[str, set[str]] = {}
        self._seen: set[str] = set()

    def is_live(self, path: str, matched: str) -> bool:
        """Whether to read the file at `path`, which lies at or under the path that a pattern `matched`."""
        folder, name = posixpath.split(path)
        if is_local(path):
            folder = os.path.realpath(folder)
            matched = os.path.realpath(matched) if os.path.isdir(matched) else posixpath.join(folder, name)
        path = posixpath.join(folder, name)
        while not (kind := self._table_at(folder)):
            if folder == (folder := posixpath.dirname(folder)) or folder.endswith(":"):
                return True
        where = f"it is part of the {kind} table {printable(folder)}, whose folder also holds deleted rows"
        if kind != _DELTA:
            raise UsageError(f"{where} and old copies. Such tables cannot be read. {_EXPORT}")
        if matched.startswith(folder + "/"):
            raise UsageError(
                f"{where} and old copies. Name the table's folder itself, with no wildcard after it."
            )
        if folder not in self._live:
            self._live[folder] = _live_files(folder)
        self._seen.add(path)
        return path in self._live[folder]

    def check_complete(self) -> None:
        for folder, live in self._live.items():
            if lost := live - self._seen:
                raise DataError(
                    f"The {_DELTA} table {printable(folder)} lists {printable(min(lost))}, which is not in "
                    f"its folder. Run again if the table was being written. If not: {_EXPORT}"
                )


def _table_at(folder: str) -> str | None:
    for kind, pattern in _METADATA.items():
        # A folder that we may not list cannot be told from a plain one.
        with contextlib.suppress(OSError), as_os_errors(folder):
            if (
                glob.glob(pattern, root_dir=folder)
                if is_local(folder)
                else list_remote(f"{folder}/{pattern}", 1)
            ):
                return kind
    return None


def _live_files(folder: str) -> set[str]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise UsageError(
            f"it is part of a {_DELTA} table, whose log tells its live files from its old ones. "
            "To read that log: pip install 'dpq-beam[delta]'"
        ) from None
    with tempfile.TemporaryDirectory() as scratch:
        root = folder if is_local(folder) else os.path.realpath(scratch)
        # A remote log is copied, so that Beam's credentials and flags are the only ones needed.
        for path, _ in [] if is_local(folder) else list_remote(f"{folder}/_delta_log/**"):
            os.makedirs(os.path.dirname(copy := root + path.removeprefix(folder)), exist_ok=True)
            with (
                FileSystems.open(path, compression_type=CompressionTypes.UNCOMPRESSED) as log,
                open(copy, "wb") as to,
            ):
                shutil.copyfileobj(log, to)
        try:
            table = DeltaTable(root)
            protocol, paths = table.protocol(), table.file_uris()
        except Exception as error:  # The package's errors share no other base.
            raise DataError(f"its {_DELTA} log cannot be read ({printable(str(error))}). {_EXPORT}") from None
    features = set(protocol.reader_features or ["columnMapping"] * (protocol.min_reader_version == 2))
    if unknown := sorted(features - _HARMLESS_FEATURES):
        raise DataError(f"its {_DELTA} table uses {', '.join(unknown)}, which cannot be read here. {_EXPORT}")
    return {folder + path.removeprefix(root) if path.startswith(root + "/") else path for path in paths}
