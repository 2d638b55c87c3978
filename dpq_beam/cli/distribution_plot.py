"""A plot of the share below each value, from summaries. It sees released numbers only."""

import io
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.io.errors import printable
from dpq_beam.privacy.domain.times import as_written, kind_of, nanoseconds
from dpq_beam.report.result_table import free_name
from dpq_beam.stores.querying import Coarser, Summary

_MOST_CURVES = 8
_CELLS = ("below", "share", "lower", "upper", "noisy_count")
# The axis leaves out tails that are thinner than this.
_LEAST_SHARE = 0.005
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
    panels, most = {}, 0
    for value in summary.columns:
        own = (
            table.filter(pc.equal(table[free_name("column", keys)], value))
            if len(summary.columns) > 1
            else table
        )
        most = max(most, len(own.group_by(labels).aggregate([])) if labels else 1)
        panels[value] = _largest_curves(own, labels, keys)
    notes = ["The band holds the true share at any one value 19 times in 20."]
    if most > _MOST_CURVES:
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


def _largest_curves(table: pa.Table, labels: list[str], keys: Sequence[str]) -> _Curves:
    table = table.filter(table[free_name("share", keys)].is_valid())
    least = np.unique(table["noisy_count"].to_numpy())[-_MOST_CURVES:].min(initial=2**62)
    curves: _Curves = defaultdict(list)
    for row in table.filter(pc.greater_equal(table["noisy_count"], least)).to_pylist():
        label = ", ".join("(all)" if row[name] is None else str(as_written(row[name])) for name in labels)
        curves[label].append({name: row[free_name(name, keys)] for name in _CELLS})
    largest = sorted(curves, key=lambda label: -curves[label][0]["noisy_count"])[:_MOST_CURVES]
    return {label: rows for label, rows in curves.items() if label in largest}


def _draw_curves(axes: Any, curves: _Curves, value: str) -> None:
    from matplotlib import ticker

    lines, ends, unit = {}, [], ""
    for label in curves:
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
        # The axis covers the edges that surely have values on both sides. The others can be anywhere.
        inner = (lower > 0) & (upper < 1) & (rising > _LEAST_SHARE) & (rising < 1 - _LEAST_SHARE)
        ends += [edges[place] for place in inner.nonzero()[0]]
    if ends and min(ends) < max(ends):
        low, high = min(ends), max(ends)
        if kind_of(low) == "number" and 0 < low * _LOGARITHMIC_RATIO < high:
            axes.set(xscale="log", xlim=(low / 1.5, high * 1.5))
            axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 1e4 * low else (1,)))
            axes.xaxis.set_major_formatter("{x:,g}")
            axes.xaxis.set_minor_formatter(ticker.NullFormatter())
        else:
            axes.set_xlim(low - (high - low) / 20, high + (high - low) / 10)
    axes.set(xlabel=value + unit, ylabel="share below", ylim=(0, 1.01))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    if any(lines):
        names = [printable(label.replace("T00:00:00+00:00", ""), 40) for label in lines]
        axes.legend(lines.values(), names, loc="lower right", frameon=False)
