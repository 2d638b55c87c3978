"""Dask workers against each other and against the local runner."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measuring import DPQ, JOB, print_table, run_watched, write_rows
from benchmarks.services import dask_cluster


def _runs(folder: Path) -> Iterator[list[Any]]:
    for label, count in (("10⁷", 10**7), ("10⁸", 10**8)):
        command = [*DPQ, "quantiles", write_rows(folder / "rows.parquet", count), *JOB, "--each-row"]
        elapsed, (peak,) = run_watched(command)
        yield [label, "Local", elapsed, f"{peak:.0f}"]
        shared = ["--temp_location", str(folder)]
        for workers, place in ((1, shared), (2, shared), (2, [])):
            with dask_cluster(workers) as cluster:
                flags = ["--runner", "DaskRunner", "--dask_client_address", cluster.address, *place]
                elapsed, (_, *peaks) = run_watched([*command, *flags], cluster.worker_pids)
            runner = f"Dask, {workers}" + ", no `--temp_location`" * (not place)
            yield [label, runner, elapsed, " and ".join(f"{peak:.0f}" for peak in peaks)]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            ["Rows, each a unit", "Runner, workers", "Seconds", "Each worker's peak, MB"], _runs(Path(folder))
        )
