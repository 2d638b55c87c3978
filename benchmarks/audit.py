"""A black-box audit of the whole transform: `python -m benchmarks audit`.

Each case is a pair of neighbouring inputs, close to the worst for its method, and an event that is likelier
on one of them. Every trial has keys and privacy units of its own, so one pipeline makes thousands of
independent trials. Exact (Clopper-Pearson) bounds on the event's two rates then bound epsilon from below.
An audit can show that a budget is overspent, but never that it is kept.

The adaptive method's trials share one pool, and are independent given it. So its cases audit what follows the
pool, and tests/privacy/test_adaptive_accounting.py checks the pool's own cost.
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
_ONE_KEY = {"max_partitions_contributed": 1}
_CAPS = {**_ONE_KEY, "max_contributions_per_partition": _CAP}
_MANY_KEYS = 256
_REPORT: dict[str, Any] = {
    "value": ["value", "again"],
    "key": ["key", "part"],
    "groupings": [["key", "part"], ["key"]],
    "grouping_shares": [1, 1],
}


@dataclass(frozen=True)
class Case:
    """Two inputs, as the one value of each of their units, and an event that is likelier on `likely`.

    Each unit has its value in all of a trial's `keys`. The `event` reads the `score`s of the trial's
    releases. `crowd` holds further units, which both inputs have. A `report` asks for the value twice, both
    by a key of two parts and by its total.
    """

    options: dict[str, Any]
    likely: tuple[int, ...]
    unlikely: tuple[int, ...]
    score: Callable[[dpq.Release], int]
    quantiles: tuple[float, ...] = (0.5,)
    crowd: tuple[int, ...] = ()
    keys: int = 1
    event: Callable[[list[int]], bool] = any
    public: bool = True
    report: bool = False
    long_trials: int = 15_000


def _is_low(release: dpq.Release) -> bool:
    return release.values[-1] < 25


def _is_lowest(release: dpq.Release) -> bool:
    return release.values[0] == 0


def _count(release: dpq.Release) -> int:
    return release.noisy_count or 0


def _count_if_high(release: dpq.Release) -> int:
    return _count(release) if release.values[0] == 1 else 0


def _is_released(_: dpq.Release) -> bool:
    return True


def _reaches(least: int) -> Callable[[list[int]], bool]:
    return lambda scores: sum(scores) >= least


def _most_are_positive(scores: list[int]) -> bool:
    return 2 * sum(map(bool, scores)) > len(scores)


def _lean_upward(counts: list[int]) -> bool:
    """Noise alone, cut off at 0, has a mean of 0.56 times its root mean square, whatever its scale."""
    return sum(counts) > 0.62 * math.sqrt(len(counts)) * math.hypot(*counts)


# A unit added at the top raises the score of every point below 25 by the whole sensitivity, and lowers
# that of the points above, where most of the probability is, by as much.
_MEDIAN = {**_CAPS, "bounds": (0, 99), "resolution": 1, "count_share": 0}
_BINS = {"bounds": (0, 1), "resolution": 1}
METHODS = {
    "exponential": Case({**_MEDIAN, "method": "exponential"}, (25,), (25, 99), _is_low),
    "recursive": Case({**_MEDIAN, "method": "recursive"}, (25,), (25, 99), _is_low),
    "histogram": Case(
        {**_CAPS, **_BINS, "method": "histogram"}, (1,), (), _count_if_high, event=_reaches(_CAP)
    ),
}
VARIANTS = {
    "exponential, replacing values": Case(
        {**_MEDIAN, "neighbours": "replace"}, (25, 25, 0), (25, 25, 99), _is_low
    ),
    # The crowd holds the first level's median, and puts the second level's target one unit from the top.
    "recursive, second level": Case(
        {**_MEDIAN, "method": "recursive"}, (25,), (25, 99), _is_low, (0.5, 31 / 32), crowd=(0,) * 30
    ),
    # The target is one unit's rows, so the answer is 0 only if that unit's node reaches it on all 3 levels.
    "histogram, three levels": Case(
        {**_CAPS, "method": "histogram", "bounds": (0, 256), "resolution": 1},
        *((0,), (), _is_lowest, (0.04,)),
        crowd=(256,) * 24,
    ),
    "noisy count": Case({**_CAPS, **_BINS, "count_share": 0.99}, (1,), (), _count, event=_reaches(_CAP)),
    "adaptive, one key": Case({**_ONE_KEY, **_BINS, "bins": (0, 1)}, (1,), (), _count_if_high),
    "adaptive, drawn bins": Case(
        {**_ONE_KEY, "bounds": (0, 99), "resolution": 1}, (50,), (), _count, event=_reaches(12)
    ),
    "adaptive, 256 keys": Case(
        {**_BINS, "bins": (0, 1), "delta": 0.04},
        *((1,), (), _count),
        keys=_MANY_KEYS,
        event=_lean_upward,
        long_trials=1000,
    ),
    "adaptive, keys of one's own": Case(
        {**_BINS, "delta": 0.01}, (1,), (), _is_released, keys=_MANY_KEYS, public=False, long_trials=3000
    ),
    "a report of four queries": Case(
        {**_ONE_KEY, **_BINS, "bins": (0, 1)}, (1,), (), _count_if_high, event=_most_are_positive, report=True
    ),
}
CASES = METHODS | VARIANTS


@dataclass(frozen=True)
class Finding:
    """How often the event came on each input, and the `delta` that was claimed."""

    trials: int
    likely: int
    unlikely: int
    delta: float = 0.0

    @property
    def least_epsilon(self) -> float:
        """The transform spends at least this, but for a chance of `FALSE_ALARM`."""
        if not self.likely or self.unlikely == self.trials:
            return 0.0
        low = stats.beta.ppf(FALSE_ALARM / 2, self.likely, self.trials - self.likely + 1)
        high = stats.beta.isf(FALSE_ALARM / 2, self.unlikely + 1, self.trials - self.unlikely)
        return math.log(max((low - self.delta) / high, 1.0))


def audit(case: Case, trials: int) -> Finding:
    """Runs both inputs `trials` times: even trials hold the likely one, and odd trials the other."""
    public = range(2 * trials * case.keys) if case.public else None
    options: dict[str, Any] = {"value": "value", "key": "key", "public_partitions": public, **case.options}
    if case.report:
        options |= _REPORT | {"public_partitions": [(key, 0) for key in public or ()]}
    quantiles = dpq.PrivateQuantiles.PerKey(case.quantiles, epsilon=EPSILON, privacy_unit="person", **options)
    with tempfile.TemporaryDirectory() as folder:
        with beam.Pipeline(options=PipelineOptions(["--runner=FnApiRunner"])) as pipeline:
            (
                pipeline
                | beam.Create(list(_tables(case, trials)))
                | quantiles
                | beam.MapTuple(
                    lambda key, release: f"{np.ravel(key)[0] // case.keys} {case.score(release):d}"
                )
                | beam.io.WriteToText(f"{folder}/scores", shard_name_template="")
            )
        lines = Path(folder, "scores").read_text().splitlines()
    if public and len(lines) != (due := len(public) * (4 if case.report else 1)):
        raise RuntimeError(f"Expected {due} releases, one for each public key and query, found {len(lines)}.")
    scores: list[list[int]] = [[] for _ in range(2 * trials)]
    for trial, score in map(str.split, lines):
        scores[int(trial)].append(int(score))
    events = list(map(case.event, scores))
    return Finding(trials, sum(events[0::2]), sum(events[1::2]), case.options.get("delta", 0.0))


def _tables(case: Case, trials: int) -> Iterator[pa.Table]:
    for parity, values in enumerate((case.likely, case.unlikely)):
        owners = 2 * np.arange(trials) + parity
        keys = (owners[:, None] * case.keys + np.arange(case.keys)).ravel()
        for person, value in enumerate((*case.crowd, *values)):
            busy = person >= len(case.crowd) and case.keys == 1
            rows = np.repeat(keys, _ROWS_OF_A_UNIT if busy else _CAP)
            people = rows // case.keys + 2 * trials * person
            cells = np.full(len(rows), value)
            yield pa.table({"key": rows, "part": 0 * rows, "person": people, "value": cells, "again": cells})


def main() -> None:
    found = {name: audit(case, case.long_trials) for name, case in CASES.items()}
    header = [f"Claimed epsilon {EPSILON:g}", "Rate", "On the neighbour", "Epsilon is at least"]
    rows = ([name, f.likely / f.trials, f.unlikely / f.trials, f.least_epsilon] for name, f in found.items())
    print_table(header, rows)
    if overspent := [name for name, finding in found.items() if finding.least_epsilon > EPSILON]:
        sys.exit(f"More than the claimed epsilon is spent by: {'; '.join(overspent)}.")
