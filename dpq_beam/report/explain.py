"""A plan in plain words, from parameters alone."""

from collections.abc import Iterator
from textwrap import fill

from dpq_beam.privacy.domain.grid import DigitGrid, EvenGrid
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.advice import advice, expected_error, values_needed

_ENTRY_BYTES = 24


def explain(plan: Plan) -> str:
    sections = {
        "What is protected": _protection(plan),
        "How the budget is split": _budget(plan),
        "The grid and the memory": _grid(plan),
        "The error to expect": _error(plan),
        "What a key needs": _needs(plan),
        "What would help": iter(advice(plan)),
    }
    blocks = []
    for title, lines in sections.items():
        if body := [
            fill(line, 100, initial_indent="  - ", subsequent_indent="    ", break_on_hyphens=False)
            for line in lines
        ]:
            blocks.append("\n".join([title, *body]))
    return "\n\n".join(blocks)


def _protection(plan: Plan) -> Iterator[str]:
    settings, caps = plan.settings, plan.settings.caps
    yield str(plan.guarantee)
    if not settings.unit:
        yield "A person with several rows is protected that many times less."
    else:
        keys = f" in each of at most {caps.keys:,} of its keys" if settings.keyed else ""
        periods = f", in each of at most {caps.periods:,} periods" if isinstance(caps.periods, int) else ""
        yield f"A unit keeps at most {caps.values:,} values{keys}{periods}. Busy units are under-represented."
    if plan.overlap > 1:
        yield f"The windows slide: each row is in {plan.overlap} of them, and pays for each."
    yield "Running the job again spends the budget again."


def _budget(plan: Plan) -> Iterator[str]:
    budget, settings, schedule = plan.budget, plan.settings, plan.schedule
    if budget.selection:
        yield (
            f"Choosing which partitions to release: epsilon={float(budget.selection_epsilon):.3g}, "
            f"delta={float(budget.selection_delta):.3g}."
        )
    rho = f" (rho={float(budget.rho):.3g})" if budget.rho else ""
    yield (
        f"The releases: epsilon={float(settings.epsilon - budget.selection_epsilon):.3g}, by "
        f"{budget.composition} composition{rho}."
    )
    if schedule:
        yield (
            f"Each key is released at {schedule.first_release:,} values and then whenever it has grown by "
            f"{float(schedule.growth):.1%}, "
            + (
                f"{schedule.checkpoints} times in all, with equal shares."
                if schedule.checkpoints
                else "for ever, with shares that shrink as fast. The next lines are for the first release."
            )
        )
    if settings.layout.depends_on_batches and plan.partitions != 1:
        yield f"With exact_counts=False, a unit pays for all {plan.partitions:,} partitions, its own or not."
    step = "quantile" if settings.method == "exponential" else "level"
    each = f"epsilon={float(budget.draw_epsilon):.3g} for each {step}"
    yield f"The {settings.method} method: {each} of a partition."
    if budget.count_epsilon:
        yield f"The noisy count: epsilon={float(budget.count_epsilon):.3g} for each partition."


def _grid(plan: Plan) -> Iterator[str]:
    layout, grid = plan.settings.layout, plan.settings.grid
    if isinstance(grid, DigitGrid):
        steps = f"with {grid.digits} significant digits"
    else:
        assert isinstance(grid, EvenGrid)
        steps = f"in steps of {grid.width(0, 0)}"
    yield (
        f"{grid.size:,} possible answers from {grid.value(0)} to {grid.value(grid.size - 1)}, {steps}. "
        "Values beyond are clamped, so an answer at an end can mean 'or beyond'."
    )
    entries = layout.cells.size if layout.keeps_counts else 0
    if layout.keeps_sketch:
        entries += min(int(10 / layout.alpha), grid.size) if layout.alpha else grid.size
    entries += min(layout.most_bins, grid.size)
    if not layout.alpha:
        yield "Lossless: each occupied point is counted exactly."
    else:
        kept = [f"a sketch with alpha={float(layout.alpha):g}"] * layout.keeps_sketch
        kept += [f"exact counts on {layout.cells.size:,} cells"] * layout.keeps_counts
        kept += [f"on at most {layout.most_bins:,} bins that narrow to fit its values"] * layout.keeps_bins
        yield f"A partition keeps {' and '.join(kept)}."
    yield (
        f"A partition takes {_ENTRY_BYTES} to {2 * _ENTRY_BYTES} bytes a distinct value, and at most about "
        f"{entries * _ENTRY_BYTES / 1e6:,.2f} MB when it is sent on, however many values it has."
    )


def _error(plan: Plan) -> Iterator[str]:
    if not plan.has_count:
        yield "With count_share=0 there is no count, so releases state no error and nothing is blanked."
        return
    errors = ", ".join(f"{expected_error(plan, 10**power):.2g} at {10**power:,}" for power in range(3, 8))
    yield f"The stated rank_error, by a partition's values after bounding: {errors}."
    yield "That bound holds 19 times in 20; the usual error is many times smaller."


def _needs(plan: Plan) -> Iterator[str]:
    if selection := plan.budget.selection:
        yield (
            f"To be released: {selection.even_odds:,} privacy units for even odds, "
            f"{selection.certain:,} to be certain."
        )
    else:
        yield "To be released: " + ("its first checkpoint." if plan.schedule else "nothing; all are public.")
    if not plan.has_count:
        return
    quantiles, cap = plan.mechanism.quantiles, plan.settings.caps.values
    if len(quantiles) > 9:
        quantiles = (quantiles[0], quantiles[len(quantiles) // 2], quantiles[-1])
    for quantile in quantiles:
        needed = values_needed(plan, quantile)
        amount = "no amount of data is enough"
        if needed:
            amount = f"about {needed:,} values, so at least {-(-needed // cap):,} privacy units"
        yield f"For quantile {float(quantile)} to be supported: {amount}."
