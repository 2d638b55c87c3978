"""A black-box audit of the whole transform: `python -m benchmarks audit`.

Each case is a pair of neighbouring inputs, close to the worst for its method, and an event that is likelier
on one of them. Every trial is a public key with privacy units of its own, so one pipeline makes thousands of
independent trials. Exact (Clopper-Pearson) bounds on the event's two rates then bound epsilon from below.
An audit can show that a budget is overspent, but never that it is kept.
"""

import math
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.options.pipeline_options import PipelineOptions
from scipy import stats

import dpq_beam as dpq
from benchmarks.measuring import print_table

EPSILON = 1.0
# The chance that a case's lower bound is above the true epsilon.
FALSE_ALARM = 1e-7

_CAP = 2
_ROWS_OF_A_UNIT = 5 * _CAP  # so that the audit also fails if bounding does
_LONG_TRIALS = 15_000


@dataclass(frozen=True)
class Case:
    """Two inputs, as the one value of each of their units. `event` is likelier on `likely`."""

    options: dict[str, Any]
    likely: tuple[int, ...]
    unlikely: tuple[int, ...]
    event: Callable[[dpq.Release], bool]
    quantiles: tuple[float, ...] = (0.5,)


def _is_low(release: dpq.Release) -> bool:
    return release.values[-1] < 25


def _is_high_and_counted(release: dpq.Release) -> bool:
    return release.values[0] == 1 and (release.noisy_count or 0) >= _CAP


def _is_counted(release: dpq.Release) -> bool:
    return (release.noisy_count or 0) >= _CAP


# A unit added at the top raises the score of every point below 25 by the whole sensitivity, and lowers
# that of the points above, where most of the probability is, by as much.
_MEDIAN = {"bounds": (0, 99), "resolution": 1, "count_share": 0}
_BINS = {"bounds": (0, 1), "resolution": 1}
METHODS = {
    "exponential": Case({**_MEDIAN, "method": "exponential"}, (25,), (25, 99), _is_low),
    "recursive": Case({**_MEDIAN, "method": "recursive"}, (25,), (25, 99), _is_low),
    "histogram": Case({**_BINS, "method": "histogram"}, (1,), (), _is_high_and_counted),
}
VARIANTS = {
    "exponential, replacing values": Case(
        {**_MEDIAN, "neighbours": "replace"}, (25, 25, 0), (25, 25, 99), _is_low
    ),
    "recursive, two levels": Case(
        {**_MEDIAN, "method": "recursive"}, (25,), (25, 99), _is_low, (0.25, 0.5, 0.75)
    ),
    "noisy count": Case({**_BINS, "count_share": 0.99}, (1,), (), _is_counted),
}


@dataclass(frozen=True)
class Finding:
    """How often the event came on each input."""

    trials: int
    likely: int
    unlikely: int

    @property
    def least_epsilon(self) -> float:
        """The transform spends at least this, but for a chance of `FALSE_ALARM`."""
        if not self.likely or self.unlikely == self.trials:
            return 0.0
        low = stats.beta.ppf(FALSE_ALARM / 2, self.likely, self.trials - self.likely + 1)
        high = stats.beta.isf(FALSE_ALARM / 2, self.unlikely + 1, self.trials - self.unlikely)
        return max(math.log(low / high), 0.0)


def audit(case: Case, trials: int) -> Finding:
    """Runs both inputs `trials` times: even keys hold the likely one, and odd keys the other."""
    quantiles = dpq.PrivateQuantiles.PerKey(
        case.quantiles,
        epsilon=EPSILON,
        value="value",
        key="key",
        privacy_unit=("key", "person"),
        max_partitions_contributed=1,
        max_contributions_per_partition=_CAP,
        public_partitions=range(2 * trials),
        **case.options,
    )
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner"])) as pipeline:
            (
                pipeline
                | beam.Create(list(_tables(case, trials)))
                | quantiles
                | beam.MapTuple(lambda key, release: f"{key % 2} {case.event(release)}")
                | beam.io.WriteToText(f"{folder}/events", shard_name_template="")
            )
        events = Path(folder, "events").read_text().splitlines()
    if len(events) != 2 * trials:
        raise RuntimeError(f"Expected {2 * trials} releases, one for each public key, found {len(events)}.")
    return Finding(trials, events.count("0 True"), events.count("1 True"))


def _tables(case: Case, trials: int) -> Iterator[pa.Table]:
    for parity, values in enumerate((case.likely, case.unlikely)):
        keys = np.repeat(2 * np.arange(trials) + parity, _ROWS_OF_A_UNIT)
        for person, value in enumerate(values):
            yield pa.table(
                {"key": keys, "person": np.full(len(keys), person), "value": np.full(len(keys), value)}
            )


def main() -> None:
    found = {name: audit(case, _LONG_TRIALS) for name, case in (METHODS | VARIANTS).items()}
    header = [f"Claimed epsilon {EPSILON:g}", "Rate", "On the neighbour", "Epsilon is at least"]
    rows = ([name, f.likely / f.trials, f.unlikely / f.trials, f.least_epsilon] for name, f in found.items())
    print_table(header, rows)
    if overspent := [name for name, finding in found.items() if finding.least_epsilon > EPSILON]:
        sys.exit(f"More than the claimed epsilon is spent by: {'; '.join(overspent)}.")
