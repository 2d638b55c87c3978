"""Bytes downloaded from a remote file system, against the size of the file."""

import io
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow.csv
import pyarrow.parquet as pq
from apache_beam.io.filesystem import FileMetadata
from apache_beam.io.filesystemio import Downloader, DownloaderStream
from apache_beam.io.localfilesystem import LocalFileSystem

from benchmarks.measuring import made_up_rows, print_table, verdict
from dpq_beam.io.files.columns import WantedColumns
from dpq_beam.io.files.planning import plan_splits
from dpq_beam.io.files.read import read_split

_MIB = 1 << 20
_SCHEME = "counted://"
_requests: list[int] = []


class _Ranges(Downloader):
    def __init__(self, path: str) -> None:
        self._path = path

    @property
    def size(self) -> int:
        return os.path.getsize(self._path)

    def get_range(self, start: int, end: int) -> bytes:
        _requests.append(end - start)
        with open(self._path, "rb") as file:
            file.seek(start)
            return file.read(end - start)


class CountedFileSystem(LocalFileSystem):
    """Local files, opened through the same stream and buffer as Beam's S3 and Azure files."""

    @classmethod
    def scheme(cls) -> str:
        return "counted"

    def exists(self, url: str) -> bool:
        return os.path.isfile(url.removeprefix(_SCHEME))

    def metadata(self, url: str) -> FileMetadata:
        return FileMetadata(url, os.path.getsize(url.removeprefix(_SCHEME)))

    def _list(self, prefix: str) -> list[FileMetadata]:
        return []

    def open(self, url: str, *arguments: Any, **options: Any) -> Any:
        return io.BufferedReader(DownloaderStream(_Ranges(url.removeprefix(_SCHEME))), 16 * _MIB)


def downloaded(path: Path, split_bytes: int) -> tuple[float, float, int]:
    """The share of the file that planning downloads, the share downloaded in all, and the requests."""
    _requests.clear()
    columns = WantedColumns(numbers=["value"], text=["key", "unit"])
    splits = plan_splits(f"{_SCHEME}{path}", columns, split_bytes=split_bytes)
    planning = sum(_requests)
    for split in splits:
        for _ in read_split(split):
            pass
    return planning / path.stat().st_size, sum(_requests) / path.stat().st_size, len(_requests)


def _files(folder: Path) -> Iterator[list[Any]]:
    rows = made_up_rows(10**7, keys=10, units=10**6, text_units=True)
    pyarrow.csv.write_csv(rows, folder / "csv")
    pq.write_table(rows, folder / "one", row_group_size=len(rows))
    pq.write_table(rows, folder / "ten", row_group_size=len(rows) // 10)
    for work, name in (("CSV", "csv"), ("Parquet, one row group", "one"), ("Parquet, ten row groups", "ten")):
        for split in (64, 16):
            planning, in_all, requests = downloaded(folder / name, split * _MIB)
            size = (folder / name).stat().st_size // _MIB
            yield [work, size, split, planning, in_all, requests, verdict(planning < 0.1 and in_all <= 1.3)]


def main() -> None:
    header = ["File", "MiB", "Split, MiB", "Planning", "In all", "Requests", "Target, 0.1 and 1.3"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, _files(Path(folder)))


if __name__ == "__main__":
    main()
