"""A plot of a table of results. It sees released numbers only."""

import io
import math
import textwrap
from collections import defaultdict
from datetime import timedelta
from typing import Any

import pyarrow as pa

from dpq_beam.cli.extras import require_extra
from dpq_beam.io.errors import UsageError, printable, quoted
from dpq_beam.privacy.domain.times import nanoseconds
from dpq_beam.privacy.job.plan import Plan
from dpq_beam.report.result_table import key_columns

_FORMATS = ("png", "svg", "pdf")
_MOST_KEYS, _MOST_PANELS, _MOST_NAMED, _MOST_IN_LEGEND = 40, 8, 12, 7
# The seconds between the ticks of an axis of durations or times of day.
_CLOCK_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
_MOST_TICKS = 7

# For each key, its rows.
_Series = dict[str, list[dict[str, Any]]]


def check_plot(path: str) -> str:
    """The format to draw in."""
    kind = path.rpartition(".")[2].lower()
    if kind not in _FORMATS:
        raise UsageError(f"--plot must end with .png, .svg or .pdf, unlike {quoted(path, 300)}.")
    require_extra("plot", "matplotlib", "--plot")
    return kind


def draw(plan: Plan, table: pa.Table, kind: str) -> bytes:
    import matplotlib
    from matplotlib.figure import Figure

    keys = key_columns(plan.settings)
    series: _Series = defaultdict(list)
    on_clock = plan.settings.grid.kind in ("duration", "time of day")
    for row in table.to_pylist():
        if on_clock and row["value"] is not None:  # matplotlib has no axis for these, so they become seconds
            row["value"] = nanoseconds(row["value"]) / 10**9
        series[printable(", ".join(str(row[key]) for key in keys), 40)].append(row)
    notes = [_left_out(series, windowed=plan.windows is not None)]
    drawn = {key: rows for key, rows in series.items() if any(map(_is_shown, rows))}
    most = _MOST_PANELS if plan.windows else _MOST_KEYS
    if len(drawn) > most:
        notes.append(f"The {most} keys with the largest noisy counts are shown, of {len(drawn):,}.")
        largest = sorted(drawn, key=lambda key: -sum(row["noisy_count"] or 0 for row in drawn[key]))[:most]
        drawn = {key: rows for key, rows in drawn.items() if key in largest}
    caption = "\n".join(textwrap.fill(note, 125) for note in [*notes, str(plan.guarantee)] if note)
    value = printable(str(plan.settings.value), 60)
    quantiles = [float(quantile) for quantile in plan.mechanism.quantiles]

    # Keys are text: a dollar sign in one must not start a formula.
    style = {
        "text.parse_math": False,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
    }
    with matplotlib.rc_context({**style, "grid.alpha": 0.3}):  # type: ignore[dict-item]
        height = 1.6 + (2.0 * max(len(drawn), 1) if plan.windows else max(0.3 * len(drawn), 1.5))
        figure = Figure(figsize=(8, height + 0.14 * caption.count("\n")), dpi=120, layout="constrained")
        colours = {
            q: matplotlib.colormaps["viridis"](0.85 * i / max(len(quantiles) - 1, 1))
            for i, q in enumerate(quantiles)
        }
        (_over_time if plan.windows else _by_key)(figure, drawn, colours, value)
        for axes in figure.axes if on_clock else ():
            _mark_as_clock(axes.yaxis if plan.windows else axes.xaxis)
        handles, labels = figure.axes[0].get_legend_handles_labels()
        every = -(-len(labels) // _MOST_IN_LEGEND) or 1
        if labels:
            figure.legend(handles[::every], labels[::every], loc="outside right center", frameon=False)
        by = f" by {printable(', '.join(keys), 60)}" if keys else ""
        figure.suptitle(f"Private quantiles of {value}{by}")
        figure.supxlabel(caption, fontsize=7.5, x=0.01, ha="left", color="0.3")
        picture = io.BytesIO()
        figure.savefig(picture, format=kind)
    return picture.getvalue()


def _mark_as_clock(axis: Any) -> None:
    """Labels an axis of seconds as hours:minutes:seconds, or with a unit where that would not be readable."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    least_step = (high - low) / _MOST_TICKS
    if least_step < 0.5 and max(-low, high) < 60:
        axis.set_major_formatter(ticker.EngFormatter("s"))
        return
    if least_step >= 0.5:
        days = 86_400 * math.ceil(least_step / 86_400)
        axis.set_major_locator(
            ticker.MultipleLocator(next((s for s in _CLOCK_STEPS if s >= least_step), days))
        )
    axis.set_major_formatter(lambda seconds, _: "-" * int(seconds < 0) + _clock(abs(seconds)))


def _clock(seconds: float) -> str:
    text = str(timedelta(seconds=seconds))
    return text.rstrip("0") if "." in text else text.removesuffix(", 0:00:00")


def _is_shown(row: dict[str, Any]) -> bool:
    return row["supported"] is not False


def _label(quantile: float) -> str:
    return f"p{quantile * 100:g}"


def _left_out(series: _Series, *, windowed: bool) -> str:
    named = []
    for key, rows in series.items():
        if missing := [row for row in rows if not _is_shown(row)]:
            labels = list(dict.fromkeys(_label(row["quantile"]) for row in missing))
            what = ", ".join(labels) if len(labels) <= 5 else f"{len(labels)} quantiles"
            when = f" in {len({row['window_start'] for row in missing})} windows" if windowed else ""
            named.append(f"{key} {what}{when}".strip())
    more = f"; and {len(named) - _MOST_NAMED:,} more keys" if len(named) > _MOST_NAMED else ""
    return f"Left out as unsupported: {'; '.join(named[:_MOST_NAMED])}{more}." if named else ""


def _by_key(figure: Any, series: _Series, colours: dict[float, Any], value: str) -> None:
    axes = figure.subplots()
    shown = [[row for row in rows if _is_shown(row)] for rows in series.values()]
    for place, rows in enumerate(shown):
        axes.plot([row["value"] for row in rows], [place] * len(rows), color="0.8", zorder=1)
    for quantile, colour in colours.items():
        dots = [
            (row["value"], place)
            for place, rows in enumerate(shown)
            for row in rows
            if row["quantile"] == quantile
        ]
        if dots:
            axes.plot(*zip(*dots, strict=True), "o", color=colour, label=_label(quantile))
    axes.set_yticks(range(len(series)), list(series))
    axes.set(xlabel=value, ylim=(len(series) - 0.5, -0.5) if series else None)


def _over_time(figure: Any, series: _Series, colours: dict[float, Any], value: str) -> None:
    from matplotlib import dates

    panels = figure.subplots(max(len(series), 1), sharex=True, squeeze=False)[:, 0]
    for axes, (key, rows) in zip(panels, series.items(), strict=False):
        for quantile, colour in colours.items():
            line = [row for row in rows if row["quantile"] == quantile and _is_shown(row)]
            # A line stops at a missing window, rather than suggest an answer for it.
            gaps = [i for i in range(1, len(line)) if line[i]["window_start"] > line[i - 1]["window_end"]]
            for start, end in zip([0, *gaps], [*gaps, len(line)], strict=True):
                times, values = ([row[name] for row in line[start:end]] for name in ("window_start", "value"))
                axes.plot(times, values, ".-", color=colour, label=None if start else _label(quantile))
        axes.set_title(key, loc="left", fontsize=10)
        axes.set_ylabel(value)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(axes.xaxis.get_major_locator()))
