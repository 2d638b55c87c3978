"""The median household's monthly spend, from single purchases. The 5,000 households are made up."""

import numpy as np
import pyarrow as pa

import dpq_beam as dpq
from pipelines.printing import print_table


def purchases(count: int = 300_000) -> pa.Table:
    rng = np.random.default_rng(0)
    return pa.table(
        {
            "household": rng.integers(5000, size=count),
            "month": rng.choice(["2024-01", "2024-02", "2024-03"], count),
            "amount": np.round(rng.lognormal(2.5, 0.8, count), 2),
        }
    )


def main() -> None:
    table = dpq.private_quantiles_table(
        purchases(),
        [0.5, 0.9],
        epsilon=1.0,
        delta=1e-6,
        value="amount",
        key="month",
        privacy_unit="household",
        per_unit="sum",  # Each household's purchases in a month are added up first.
    )
    print_table(table.select(["month", "quantile", "value", "lower", "upper", "noisy_count"]).to_pylist())


if __name__ == "__main__":
    main()
