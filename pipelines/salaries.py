"""A salary table with ranges, by team and level and with totals. The 20,000 employees are made up."""

import numpy as np
import pyarrow as pa

import dpq_beam as dpq
from pipelines.printing import print_table

PAY = {"junior": 48_000, "senior": 85_000}


def employees(count: int = 20_000) -> pa.Table:
    rng = np.random.default_rng(0)
    teams = rng.choice(["design", "sales", "support"], count, p=[0.03, 0.57, 0.4])
    levels = rng.choice(list(PAY), count, p=[0.7, 0.3])
    typical = np.where(levels == "senior", PAY["senior"], PAY["junior"])
    return pa.table(
        {"team": teams, "level": levels, "salary": np.round(typical * rng.lognormal(0, 0.25, count), -2)}
    )


def main() -> None:
    table = dpq.private_quantiles_table(
        employees(),
        [0.25, 0.5, 0.75],
        epsilon=1.0,
        delta=1e-6,
        value="salary",
        key=["team", "level"],
        privacy_unit=dpq.EACH_ROW,  # Each employee has one row.
        totals=True,
    )
    print_table(table.select(["team", "level", "quantile", "value", "lower", "upper"]).to_pylist())


if __name__ == "__main__":
    main()
