"""A plot of the share below each value, from summaries. It sees released numbers only."""

import io
import textwrap
from collections import defaultdict
from typing import Any

import numpy as np

from dpq_beam.io.errors import printable
from dpq_beam.privacy.domain.times import as_written, kind_of, nanoseconds
from dpq_beam.report.result_table import free_name
from dpq_beam.stores.querying import Coarser, Summary

_MOST_CURVES = 8
# The axis leaves out what lies beyond these shares, since the outer edges can be very far away.
_LEAST_SHARE, _MOST_SHARE = 0.005, 0.995
# Positive values whose ends are this many times apart get a logarithmic axis.
_LOGARITHMIC_RATIO = 30

# For each answer's label, its rows.
_Curves = dict[str, list[dict[str, Any]]]


def draw_distribution(summary: Summary, coarser: Coarser, kind: str) -> bytes:
    """A panel for each value, with a curve and a band for each of the largest answers."""
    import matplotlib
    from matplotlib.figure import Figure

    table, keys = summary.distribution(**coarser), summary.keys
    labels = [name for name in table.column_names if name in (*keys, "window_start")]
    if "window_start" in labels and len(table["window_start"].unique()) == 1:
        labels.remove("window_start")
    panels: dict[str, _Curves] = {name: defaultdict(list) for name in summary.columns}
    for row in table.to_pylist():
        own = {
            name: row[free_name(name, keys)] for name in ("below", "share", "lower", "upper", "noisy_count")
        }
        if own["share"] is not None:
            label = ", ".join("(all)" if row[name] is None else str(as_written(row[name])) for name in labels)
            value = row.get(free_name("column", keys), summary.columns[0])
            panels[value][printable(label.replace("T00:00:00+00:00", ""), 40)].append(own)
    notes = ["The band holds the true share at any one value 19 times in 20."]
    if (most := max(map(len, panels.values()))) > _MOST_CURVES:
        notes.append(f"The {_MOST_CURVES} answers with the largest noisy counts are shown, of {most:,}.")
    caption = textwrap.fill(" ".join([*notes, summary.explain(**coarser)]), 135)

    # Keys are text: a dollar sign in one must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False}):
        height = 0.6 + 3.6 * len(panels) + 0.14 * caption.count("\n")
        figure = Figure(figsize=(8, height), dpi=120, layout="constrained")
        for axes, (value, curves) in zip(
            figure.subplots(len(panels), squeeze=False)[:, 0], panels.items(), strict=True
        ):
            _draw_curves(axes, curves, printable(value, 60))
        figure.suptitle(f"Private distribution of {printable(', '.join(panels), 80)}")
        figure.supxlabel(caption, fontsize=7.5, x=0.01, ha="left", color="0.3")
        picture = io.BytesIO()
        figure.savefig(picture, format=kind)
    return picture.getvalue()


def _draw_curves(axes: Any, curves: _Curves, value: str) -> None:
    from matplotlib import ticker

    largest = sorted(curves, key=lambda label: -curves[label][0]["noisy_count"])[:_MOST_CURVES]
    lines, ends, unit = {}, [], ""
    for label in filter(largest.__contains__, curves):
        edges = [row["below"] for row in curves[label]]
        if kind_of(edges[0]) in ("duration", "time of day"):  # matplotlib has no axis for these
            edges, unit = [nanoseconds(edge) / 10**9 for edge in edges], " (seconds)"
        share, lower, upper = (
            np.array([row[n] for row in curves[label]]) for n in ("share", "lower", "upper")
        )
        rising = (np.maximum.accumulate(share) + np.minimum.accumulate(share[::-1])[::-1]) / 2
        (lines[label],) = axes.plot(edges, rising)
        # Between two edges the share is known only to lie from the first's lower end to the second's upper.
        steps = [edge for edge in edges for _ in range(2)][1:-1]
        band = lower[:-1].repeat(2), upper[1:].repeat(2)
        axes.fill_between(steps, *band, color=lines[label].get_color(), alpha=0.18, linewidth=0)
        # A tail ends where noise could explain all that is left of it.
        first = np.flatnonzero((rising < _LEAST_SHARE) | (lower <= 0)).max(initial=0)
        last = np.flatnonzero((rising > _MOST_SHARE) | (upper >= 1)).min(initial=len(edges) - 1)
        ends += [edges[first], edges[last]]
    if ends and min(ends) < max(ends):
        low, high = min(ends), max(ends)
        if kind_of(low) == "number" and 0 < low * _LOGARITHMIC_RATIO < high:
            axes.set_xscale("log")
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
            axes.xaxis.set_major_formatter("{x:,g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        axes.set_xlim(low, high)
    axes.set(xlabel=value + unit, ylabel="share below", ylim=(0, 1.01))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    if any(lines):
        axes.legend(lines.values(), lines, loc="lower right", frameon=False)
