"""How much data a job needs, and what would make it need less. All from parameters alone."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import get_args

from dpq_beam.privacy.domain.grid import EvenGrid
from dpq_beam.privacy.job.plan import Plan, is_supported
from dpq_beam.privacy.job.settings import Settings, layout_on
from dpq_beam.privacy.options import Method

_MOST_VALUES = 10**13
_WORTH_SAYING = 0.8


def expected_error(plan: Plan, count: int) -> float:
    """The `rank_error` of a partition with `count` values; in a continual job, at its latest checkpoint."""
    checkpoint = None
    if plan.schedule:
        following = plan.schedule.after(count)
        checkpoint = max((plan.schedule.checkpoints or 0 if following is None else following) - 1, 0)
        count = min(count, plan.schedule.count_at(checkpoint))
    return plan.rank_error(count, checkpoint) or 0.0


def values_needed(plan: Plan, quantile: Fraction) -> int | None:
    """About how many values a partition needs, after bounding, for a quantile to be supported."""
    count = 10.0
    while count < _MOST_VALUES:
        if is_supported(quantile, expected_error(plan, _rounded(count))):
            return _rounded(count)
        count *= 1.05 if count < 10**7 else 1.25
    return None


def _rounded(count: float) -> int:
    return int(float(f"{count:.2g}"))


def hardest_quantile(plan: Plan) -> Fraction | None:
    """The quantile nearest to an end, leaving out 0 and 1, which nothing can support."""
    return min((q for q in plan.settings.quantiles if 0 < q < 1), key=lambda q: min(q, 1 - q), default=None)


def advice(plan: Plan) -> list[str]:
    """Changes that would let the hardest quantile be supported on clearly fewer values, the best first."""
    quantile = hardest_quantile(plan)
    if quantile is None or not plan.has_count:
        return []
    now = values_needed(plan, quantile) or _MOST_VALUES
    found = []
    for words, settings in _alternatives(plan.settings):
        needed = values_needed(replace(plan, settings=settings), quantile)
        if needed and needed <= _WORTH_SAYING * now:
            found.append((needed, f"{words}: quantile {float(quantile)} would need about {needed:,} values."))
    lines = [line for _, line in sorted(found)]
    grid = plan.settings.grid
    if plan.settings.method != "exponential" and plan.settings.layout.alpha:
        lines.append(f"Keep the bounds tight: the {plan.settings.method} method cannot see inside a cell.")
    elif isinstance(grid, EvenGrid) and plan.settings.layout.alpha:
        lines.append("A resolution that leaves at most a million grid points makes the sketch lossless.")
    return lines


def _alternatives(settings: Settings) -> Iterator[tuple[str, Settings]]:
    caps, layout = settings.caps, settings.layout
    for method in get_args(Method):
        counts = " with exact_counts" if method == settings.method else ""
        better = layout_on(layout.grid, layout.alpha, method, exact_counts=True)
        yield f'Use method="{method}"{counts}', replace(settings, method=method, layout=better)
    if caps.values > 1:
        lower = max(caps.values // 4, 1)
        words = f"If most units have few values, lower max_contributions_per_partition to {lower}"
        yield words, replace(settings, caps=replace(caps, values=lower))
    if caps.keys > 1:
        words = f"If most units have few keys, lower max_partitions_contributed to {caps.keys // 2}"
        yield words, replace(settings, caps=replace(caps, keys=caps.keys // 2))
    if isinstance(caps.periods, int) and caps.periods > 1:
        words = f"If most units are in few windows, lower max_windows_contributed to {caps.periods // 2}"
        yield words, replace(settings, caps=replace(caps, periods=caps.periods // 2))
    if not settings.delta:
        yield "Allow delta=1e-6, for tighter composition", replace(settings, delta=Fraction(1, 10**6))
    if settings.public_keys is None:
        yield "If the keys are known, list them as public_partitions", replace(settings, public_keys=(b"",))
    if len(set(settings.quantiles)) > 1:
        hardest = min(settings.quantiles, key=lambda q: min(q, 1 - q) or 1)
        yield "Ask for that quantile alone", replace(settings, quantiles=(hardest,))
