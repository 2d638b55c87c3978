"""`PrivateQuantiles`: one release for each key in each window."""

import time
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import apache_beam as beam
from apache_beam.transforms.periodicsequence import PeriodicImpulse
from apache_beam.transforms.window import WindowFn
from apache_beam.utils.timestamp import Timestamp

from dpq_beam.privacy.budget.scope import Pooling
from dpq_beam.privacy.domain.windows import RegularWindows, Windows
from dpq_beam.privacy.job.plan import Plan, require_selection_budget
from dpq_beam.privacy.job.stages import Stages
from dpq_beam.privacy.options import ALL_WINDOWS, Options
from dpq_beam.privacy.settings import Settings
from dpq_beam.report.explain import explain
from dpq_beam.runners.dask_limits import check_dask_graph
from dpq_beam.runners.durability import check_delivers_once, keeps_shuffles
from dpq_beam.transforms.admission import Admit
from dpq_beam.transforms.base import OurTransform, published, without_window
from dpq_beam.transforms.graph import DealFn, ReleaseShards
from dpq_beam.transforms.ingest import Ingest
from dpq_beam.transforms.keeping import KeepSummary
from dpq_beam.transforms.paying import paid_for
from dpq_beam.transforms.schema_check import check_fields
from dpq_beam.transforms.windowing import Closing, IntoOwnWindows, windows_of

_SECOND = 10**6


class _PrivateQuantiles(OurTransform):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._windows: Windows | None = None
        self._pooling: Pooling = "window" if settings.public_windows is ALL_WINDOWS else "job"

    def explain(self, windows: WindowFn | None = None) -> str:
        """What is protected, how the budget is split and the error to expect, from parameters alone.

        It is for `windows` if they are given, or else for those of the input that this was last applied to.
        With neither, a job that has arguments for windows is taken to have fixed ones.
        """
        settings = self._settings
        regular = self._windows if windows is None else windows_of(beam.Windowing(windows))
        if regular is None and (settings.public_windows or settings.caps.periods):
            start, end = (
                settings.public_windows if isinstance(settings.public_windows, tuple) else (0, _SECOND)
            )
            length = max((end - start) // 2000, 1) * 1000
            regular = RegularWindows(length, length, start // 1000 * 1000)
        return explain(Plan(settings, regular, opened_at=0, pooling=self._pooling))

    def expand(self, elements: beam.PCollection) -> beam.PCollection:
        check_dask_graph(elements)
        check_delivers_once(elements.pipeline.options)
        check_fields(elements, self._settings)
        settings, streaming = self._settings, not elements.is_bounded
        self._windows = windows = windows_of(elements.windowing)
        if streaming and windows is None:
            raise ValueError(
                "An unbounded input in the global window never ends, so nothing would be released. "
                "Put it in FixedWindows or SlidingWindows, or use ContinualQuantiles."
            )
        # A runner that may compute the pool again would show two draws of it, in different partitions.
        self._pooling = "none" if not keeps_shuffles(elements.pipeline) else "window" if streaming else "job"
        opened_at = time.time_ns() // 1000 if streaming else None
        plan = Plan(
            settings,
            windows,
            opened_at=opened_at,
            pooling=self._pooling,
            keeps_summaries=bool(settings.summary),
        )
        # An updated stream is built anew, and must send a unit where its open windows' rows already wait.
        stages, closing, openings = Stages(plan, salt=0) if streaming else Stages(plan), None, None
        rows = elements | Ingest(stages, timed=windows is not None)
        if streaming and windows:
            closing = Closing(windows, elements.windowing.allowed_lateness.micros)
            if isinstance(settings.caps.periods, int):
                rows = rows | Admit(stages)
            if settings.public_windows is ALL_WINDOWS and plan.announces:
                openings = _heartbeat(elements.pipeline, windows, plan)
        shards = (
            rows | "Deal" >> beam.ParDo(DealFn(stages, closing)) | ReleaseShards(stages, closing, openings)
        )
        shards = paid_for(shards, plan, self.label)
        keep = KeepSummary(stages, settings.summary, closing) if settings.summary else beam.Map(_answers)
        numbered = (
            shards
            | "Answers" >> keep
            | "Publish"
            >> beam.FlatMap(lambda answers: published(plan, answers)).with_output_types(tuple[int, Any])
            # Where shuffles are durable, a retry of a later step now reads this draw and makes no other.
            | "Checkpoint" >> beam.Reshuffle()
        )
        last = beam.Map(without_window) if windows is None else IntoOwnWindows(windows, elements.windowing)
        return numbered | last.with_output_types(self._output_type())


def _answers(shard: Any) -> Any:
    return shard.answers


def _heartbeat(pipeline: beam.Pipeline, windows: Windows, plan: Plan) -> beam.PCollection:
    """Each window, as the clock enters its last period. No window closes before the clock has left it."""
    assert plan.public_windows is not None and plan.opened_at is not None
    beat = min(windows.start_of(1) - windows.start_of(0), _SECOND)

    def entered(_: Any, now: Any = beam.DoFn.TimestampParam) -> Iterator[range]:
        period = windows.period(now.micros)
        is_new = now.micros < start + 2 * beat or period != windows.period(now.micros - 2 * beat)
        if period >= first and is_new:  # a repeat does no harm
            yield range(period, period + 1)

    first = plan.public_windows.start
    # Starting with the first window would mean catching up on as much as a year of beats.
    start = plan.opened_at - (plan.opened_at - windows.start_of(first)) % beat
    beats = PeriodicImpulse(Timestamp(micros=start), fire_interval=beat / _SECOND)
    return pipeline | "Heartbeat" >> beats | beam.FlatMap(entered)


class PrivateQuantiles:
    """Differentially private quantiles of a PCollection, in the global, fixed, sliding or calendar windows.

    Elements may be numbers, `(key, value)` pairs, dicts, Beam rows, numpy arrays or Arrow batches; the last
    two are far faster. Records must name their `value` and their `privacy_unit`. Each partition is released
    once, in its own window. `epsilon` and `delta` are the whole transform's, and every transform applied,
    or run of it, spends them again. `docs/reference.md` lists the options.

    Give rows their timestamps before `WindowInto`: stamped after it, Beam repeats a row in its sliding
    windows. With allowed lateness a window is released when that has passed, so to later steps its
    releases are late data.
    """

    class Globally(_PrivateQuantiles):
        """Gives one `Release` for each window.

        >>> numbers | PrivateQuantiles.Globally([0.5, 0.99], epsilon=1.0, bounds=(0, 1000))
        """

        def __init__(self, quantiles: Sequence[float], **options: Unpack[Options]) -> None:
            super().__init__(Settings.checked(quantiles, options, keyed=False))

    class PerKey(_PrivateQuantiles):
        """Gives `(key, Release)` for each of `public_partitions`, or each key that `delta` selects.

        >>> flights | PrivateQuantiles.PerKey(
        ...     [0.5, 0.9], epsilon=1.0, delta=1e-6, value="dep_delay", key="carrier", privacy_unit="tailnum",
        ...     max_partitions_contributed=1, max_contributions_per_partition=20)
        """

        def __init__(self, quantiles: Sequence[float], **options: Unpack[Options]) -> None:
            super().__init__(Settings.checked(quantiles, options, keyed=True))
            if self._settings.public_keys is None and self._settings.hides_partitions:
                require_selection_budget(self._settings)
