"""The command with many people, many keys and sliding windows, and beside DuckDB's exact quantiles."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.measuring import CAPS, DPQ, JOB, made_up_rows, print_table, verdict

_EACH_ROW = ["--each-row"]
_GRIDS = {
    "": JOB,
    ", no bounds": JOB[: JOB.index("--bounds")],
    ", steps of 0.01": [*JOB, "--resolution", "0.01"],
}
_WEEK = 7 * 86_400 * 10**6
_DUCKDB = """
import duckdb, sys
database = duckdb.connect(config={"threads": 1})
query = "SELECT key, quantile_disc(value, [0.5, 0.9, 0.99]) FROM read_parquet(?) GROUP BY key"
database.execute(query, [sys.argv[1]]).fetchall()
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def _cost(command: Sequence[str]) -> Cost:
    """The time from start to exit, and the peak resident memory of the largest process."""
    start = time.perf_counter()
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, stdout=log, stderr=log)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    return Cost(time.perf_counter() - start, usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3))


def _quantiles(path: Path, *flags: str, job: Sequence[str] = JOB) -> Cost:
    return _cost([*DPQ, "quantiles", str(path), *job, *flags, "--output", str(path.with_name("out.csv"))])


def _written(path: Path, count: int, keys: int = 10, *, timed: bool = False) -> Path:
    """A Parquet file with two rows a person, on average."""
    writer = None
    for start in range(0, count, 250_000):
        table = made_up_rows(min(250_000, count), keys, count // 2, start)
        if timed:
            times = np.random.default_rng(start + 1).integers(_WEEK, size=len(table))
            table = table.append_column("time", pa.array(times, pa.timestamp("us", "UTC")))
        writer = writer or pq.ParquetWriter(path, table.schema)
        writer.write_table(table)
    assert writer
    writer.close()
    return path


def _at_most(work: str, cost: float, other: float, unit: str, target: float) -> list[Any]:
    return [
        work,
        f"{cost:,.1f} / {other:,.1f} {unit}",
        cost / other,
        f"≤ {target}, {verdict(cost / other <= target)}",
    ]


def _many_people(folder: Path) -> Iterator[list[Any]]:
    small = _quantiles(_written(folder / "rows.parquet", 10**7), *CAPS)
    rows = _written(folder / "rows.parquet", 10**8)
    large = _quantiles(rows, *CAPS)
    yield _at_most("Peak memory with units, 10⁸ rows / 10⁷", large.megabytes, small.megabytes, "MB", 1.3)
    yield _at_most("The same / 1 GB", large.megabytes, 1000, "MB", 1)
    two = _quantiles(rows, *CAPS, "--workers", "2")
    yield _at_most("10⁸ rows with units, two workers / one", two.seconds, large.seconds, "s", 0.667)
    exact = _cost([sys.executable, "-c", _DUCKDB, str(rows)]).seconds
    yield _at_most("10⁸ rows with units / DuckDB", large.seconds, exact, "s", 6)
    for work, job in _GRIDS.items():
        each = _quantiles(rows, *_EACH_ROW, job=job)
        yield _at_most(f"10⁸ rows, each a unit{work} / DuckDB", each.seconds, exact, "s", 1.5)


def _many_keys(folder: Path) -> Iterator[list[Any]]:
    few, many = (
        _quantiles(_written(folder / "rows.parquet", 10**7, keys), *_EACH_ROW) for keys in (10, 10**5)
    )
    assert len((folder / "out.csv").read_text().splitlines()) > 3 * 99_900, "Too few keys were released."
    yield _at_most("10⁷ rows in 10⁵ released keys / in 10", many.seconds, few.seconds, "s", 3)
    # Start-up and reading are taken off, by running the same rows with one public key.
    rows, listed = _written(folder / "rows.parquet", 10**6, 1000), folder / "keys.csv"
    listed.write_text("".join(f"key{number}\n" for number in range(10**6)))
    one = _quantiles(rows, *_EACH_ROW, "--public-partitions", "key0").seconds
    public = _quantiles(rows, *_EACH_ROW, "--public-partitions-file", str(listed)).seconds
    yield _at_most("Each of 10⁶ public keys / 30 µs", public - one, 30, "µs", 1)
    percentiles = _quantiles(rows, *_EACH_ROW, "-q", ",".join(str(n / 100) for n in range(1, 100))).seconds
    yield _at_most("Each of 1,000 keys with 99 quantiles / 1 ms", percentiles - one, 1, "ms", 1)


def _sliding(folder: Path) -> Iterator[list[Any]]:
    rows, flags = _written(folder / "rows.parquet", 10**6, timed=True), [*_EACH_ROW, "--timestamp", "time"]
    fixed = _quantiles(rows, *flags, "--window", "10m")
    sliding = _quantiles(rows, *flags, "--window", "1d", "--period", "10m")
    yield _at_most("10⁶ rows over a week, 1d every 10m / fixed 10m", sliding.seconds, fixed.seconds, "s", 3)
    yield _at_most("Its peak memory / 800 MB", sliding.megabytes, 800, "MB", 1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        lines = (line for part in (_many_keys, _sliding, _many_people) for line in part(Path(folder)))
        print_table(["Work", "Measured", "Ratio", "Target"], lines)
