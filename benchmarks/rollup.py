"""A month's p99 from thirty daily summaries, each of which is too small for a p99 of its own."""

import tempfile
from typing import Any

import numpy as np
import pyarrow as pa

import dpq_beam as dpq
from benchmarks.measuring import print_table, verdict

DAYS, ROWS, QUANTILE = 30, 300, 0.99
# Round numbers that someone who knew only "milliseconds, up to a few seconds" might choose.
BINS = [int(base * 10**power) for power in (1, 2, 3) for base in (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)]
# With given bins, keys are independent, so one job with many keys is that many trials.
_TRIALS_AS_KEYS, _TRIALS_APART = 1000, 40


def month(seed: int, keys: int, *, reuse: bool = False, **options: Any) -> Any:
    """For each key: whether the month's p99 is supported, whether its range holds, and how wide that is.

    Last comes the share of the days whose own p99 was supported.
    """
    values = np.random.default_rng(seed).lognormal(4.5, 0.7, (DAYS, keys, ROWS))
    daily = []
    with tempfile.TemporaryDirectory() as folder:
        for day in range(DAYS):
            results = dpq.private_quantiles_table(
                pa.table({"key": np.arange(keys).repeat(ROWS), "ms": values[day].ravel()}),
                [QUANTILE],
                epsilon=1,
                value="ms",
                key="key",
                privacy_unit=dpq.EACH_ROW,
                summary=f"{folder}/{day}.parquet",
                **options,
            )
            daily.append(results["supported"].to_numpy())
            if reuse and not day:
                options["bins"] = dpq.Summary(folder).bins()
        found = dpq.Summary(folder).quantiles([QUANTILE])
    rows = values.transpose(1, 0, 2).reshape(keys, -1)
    truth = np.quantile(rows, QUANTILE, axis=1, method="inverted_cdf")
    lower, upper = found["lower"].fill_null(-np.inf).to_numpy(), found["upper"].fill_null(np.inf).to_numpy()
    within = ((rows >= lower[:, None]) & (rows <= upper[:, None])).mean(axis=1)
    holds = (lower <= truth) & (truth <= upper)
    return np.column_stack((found["supported"].to_numpy(), holds, within, np.mean(daily, axis=0)))


def main() -> None:
    keys = _TRIALS_AS_KEYS
    keyed: dict[str, Any] = {"public": {"public_partitions": range(keys)}, "private": {"delta": 1e-6}}
    shared = {
        f"the same {len(bins)} edges, {kind} keys": month(0, keys, bins=bins, **options)
        for bins in (BINS[::2], BINS)
        for kind, options in keyed.items()
    }
    apart = {
        name: np.vstack([month(seed, 1, reuse=reuse, public_partitions=[0]) for seed in range(_TRIALS_APART)])
        for name, reuse in (("the first day's edges", True), ("each day's own edges", False))
    }
    print(f"\n{DAYS} days of {ROWS} log-normal rows, each at epsilon 1. The target is for the same `bins`.")
    print_table(
        [
            "Bins",
            "Trials",
            "Daily p99 supported",
            "Monthly p99 supported",
            "Range holds",
            "Rows in it",
            "Target",
        ],
        (
            [
                name,
                len(trials),
                *(f"{share:.1%}" for share in trials.mean(axis=0)[[3, 0, 1, 2]]),
                verdict((trials[:, 0] * trials[:, 1]).mean() >= 0.95) if name in shared else "",
            ]
            for name, trials in (shared | apart).items()
        ),
    )


if __name__ == "__main__":
    main()
