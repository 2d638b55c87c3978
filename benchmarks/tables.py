"""How full and how right whole tables come back, at epsilon = 1, beside PipelineDP and our other methods."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pydp.algorithms.partition_selection import create_truncated_geometric_partition_strategy

import dpq_beam as dpq
from benchmarks import table_data
from benchmarks.accuracy import tree_of
from benchmarks.measuring import print_table, verdict

QUANTILES = (0.25, 0.5, 0.75, 0.9)
EPSILON, DELTA = 1.0, 1e-6
RUNS, PEER_RUNS, REPORT_RUNS = 20, 4, 5
FEWEST_PEOPLE = 30
# Keys for a unit, and values in each. A method that needs caps is credited with its best pair.
CAPS = [(1, 1), (1, 4), (2, 1), (4, 1), (8, 1), (16, 1)]
# The usable share and the width that the design's float model reached. They are the targets.
MODEL = {
    "Delays by carrier": (0.74, 0.27),
    "By carrier and month": (0.29, 0.48),
    "By destination": (0.38, 0.38),
    "Monthly spend": (0.64, 0.30),
    "Incomes": (0.81, 0.22),
    "Scales far apart": (0.75, 0.12),
}
_TAILS = ["Delays by carrier", "Incomes", "Scales far apart", "Weekly wages", "Log-normal"]

# From a table and quantiles to the cells shown: key, quantile, value, and perhaps lower and upper.
Method = Callable[[Any, Sequence[float]], Any]


class Score(NamedTuple):
    """`cells` has a row for each cell shown in any run, of the `possible` ones."""

    cells: Any
    possible: int

    @property
    def usable(self) -> float:
        return float((self.cells.error <= self.cells.room / 2).sum() / self.possible)

    @property
    def bad(self) -> float:
        return float((self.cells.error > self.cells.room).sum() / max(len(self.cells), 1))

    @property
    def held(self) -> float:
        return float(self.cells.held.mean())

    @property
    def width(self) -> float:
        return float(self.cells.width.mean())

    def error_at(self, people: int) -> float:
        return float(self.cells.error[self.cells.people == people].mean())


def score(table: Any, method: Method, runs: int = RUNS, quantiles: Sequence[float] = QUANTILES) -> Score:
    """In the truth, a person counts once in a key."""
    weighed = table.assign(weight=1 / table.groupby(["unit", "key"]).value.transform("size"))
    columns = ["key", "quantile", "value", "lower", "upper"]
    shown = pd.concat(method(table, quantiles).reindex(columns=columns).astype(float) for _ in range(runs))
    shown, judged = shown.fillna({"lower": -np.inf, "upper": np.inf}), []
    for key, rows in weighed.sort_values("value").groupby("key"):
        if (people := rows.unit.nunique()) < FEWEST_PEOPLE:
            continue
        cells, values = shown[shown.key == key], rows.value.to_numpy()
        ranks, asked = np.append(0, rows.weight.cumsum()) / people, cells["quantile"]
        below, low = (ranks[values.searchsorted(cells[name])] for name in ("value", "lower"))
        through, high = (ranks[values.searchsorted(cells[name], "right")] for name in ("value", "upper"))
        judged.append(
            cells.assign(
                people=people,
                room=np.minimum(asked, 1 - asked),
                error=np.maximum(below - asked, asked - through).clip(lower=0),
                held=(low <= asked + 1e-9) & (high >= asked - 1e-9),
                width=high - low,
            )
        )
    return Score(pd.concat(judged), len(judged) * len(quantiles) * runs)


def ours(table: Any, quantiles: Sequence[float], **options: Any) -> Any:
    cells = dpq.private_quantiles_table(
        table,
        quantiles,
        epsilon=EPSILON,
        delta=DELTA,
        value="value",
        key="key",
        privacy_unit=dpq.EACH_ROW if table.unit.is_unique else "unit",
        **table.attrs,
        **options,
    )
    return cells[cells.supported]


def _pointwise(table: Any, quantiles: Sequence[float], caps: tuple[int, int], method: str) -> Any:
    named = {"max_partitions_contributed": caps[0], "max_contributions_per_partition": caps[1]}
    return ours(table, quantiles, method=method, **({} if table.unit.is_unique else named))


def _pipeline_dp(table: Any, quantiles: Sequence[float], caps: tuple[int, int], noise: str) -> Any:
    """PipelineDP's selection, tree and even split. The rows are sampled in pandas, for speed."""
    rows = table.sample(frac=1).groupby(["unit", "key"]).head(caps[1])
    rows = rows.merge(rows[["unit", "key"]].drop_duplicates().sample(frac=1).groupby("unit").head(caps[0]))
    tree_delta, bounds = DELTA / 2 * (noise == "gaussian"), (table.value.min(), table.value.max())
    selection = create_truncated_geometric_partition_strategy(EPSILON / 2, DELTA - tree_delta, caps[0])
    cells = []
    for key, part in rows.groupby("key"):
        if selection.should_keep(part.unit.nunique()):
            tree = tree_of(part.value.to_numpy(), bounds)
            values = tree.compute_quantiles(EPSILON / 2, tree_delta, *caps, list(quantiles), noise)
            cells += [(key, *cell) for cell in zip(quantiles, values, strict=True)]
    return pd.DataFrame(cells, columns=["key", "quantile", "value"])


def _best(table: Any, method: Callable[..., Any], option: str, choices: Sequence[str]) -> Score:
    """The best setting is measured afresh, so that its luck is not counted."""
    settings = [
        partial(method, caps=caps, **{option: choice})
        for caps in (CAPS[:1] if table.unit.is_unique else CAPS)
        for choice in choices
    ]
    return score(table, max(settings, key=lambda each: score(table, each, 2).usable), PEER_RUNS)


def _marked(text: str, met: bool) -> str:
    return text if met else f"**{text}**"


def _honesty(found: Score) -> list[str]:
    return [_marked(f"{found.bad:.1%}", found.bad <= 0.02), _marked(f"{found.held:.1%}", found.held >= 0.95)]


def _beside_the_peers(tables: dict[str, Any]) -> Iterator[list[Any]]:
    for name, table in tables.items():
        found, (usable, width) = score(table, ours), MODEL.get(name, (0, 1))
        peer = _best(table, _pipeline_dp, "noise", ("laplace", "gaussian"))
        pointwise = _best(table, _pointwise, "method", ("exponential", "recursive", "histogram"))
        yield [
            name,
            _marked(f"{found.usable:.0%}", found.usable >= max(usable, peer.usable)),
            *_honesty(found),
            _marked(f"{found.width:.3f}", found.width <= width),
            f"{usable:.0%}, {width:.2f}" if name in MODEL else "",
            f"{peer.usable:.0%} ({peer.bad:.0%})",
            f"{pointwise.usable:.0%}",
        ]


def _made_up(tables: dict[str, Any]) -> Iterator[list[Any]]:
    for name, table in tables.items():
        found = score(table, ours)
        errors = ((found.error_at(rows), most) for rows, most in ((2000, 0.004), (100_000, 0.0005)))
        yield [
            name,
            f"{found.usable:.0%}",
            *_honesty(found),
            *("" if np.isnan(error) else _marked(f"{error:.5f}", error <= most) for error, most in errors),
        ]


def _tails(tables: dict[str, Any]) -> Iterator[list[Any]]:
    for name, table in tables.items():
        cells, possible = score(table, ours, quantiles=(0.5, 0.9, 0.99))
        p90, p99 = (Score(cells[cells["quantile"] == quantile], possible // 3) for quantile in (0.9, 0.99))
        yield [
            name,
            f"{p90.usable:.0%}",
            f"{p99.usable:.0%}",
            *(_honesty(p99) if len(p99.cells) else [""] * 2),
        ]


def _report() -> list[Any]:
    """Both delays of the flights, by carrier and month with totals, under one budget."""
    cells = partial(
        dpq.private_quantiles_table,
        table_data.flights(),
        [0.5, 0.9],
        epsilon=2,
        delta=DELTA,
        value=["dep_delay", "arr_delay"],
        key=["carrier", "month"],
        totals=True,
        privacy_unit="tailnum",
    )
    shown = [int(cells().supported.sum()) for _ in range(REPORT_RUNS)]
    return [float(np.mean(shown)), min(shown), verdict(min(shown) >= 250)]


def main() -> None:
    designed, further, awkward = table_data.designed_on(), table_data.further(), table_data.awkward()
    honesty = ["Bad", "Ranges hold"]
    print("\nBold misses a target.")
    print_table(
        ["Table", "Usable", *honesty, "Width", "The model's", "PipelineDP (bad)", "Our other methods"],
        _beside_the_peers(designed | further),
    )
    print_table(
        ["Made-up table", "Usable", *honesty, "Rank error, 2,000 rows", "100,000 rows"],
        _made_up(awkward | {"Busy people": table_data.busy()}),
    )
    tails = {name: (designed | further | awkward)[name] for name in _TAILS}
    print_table(
        ["p50, p90 and p99 of", "p90 usable", "p99 usable", "p99 bad", "Its ranges hold"], _tails(tails)
    )
    print_table(["A whole report's cells shown, on average", "At the least", "Target, 250"], [_report()])
