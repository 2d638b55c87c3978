"""A table of results as a matplotlib figure. It sees released numbers only, so it costs no budget."""

import io
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import TYPE_CHECKING, Any

from dpq_beam.report.marks import Colours, draw_estimates, on_axis
from dpq_beam.report.read_back import ROLLED_UP_LABEL, ResultRow, read_back
from dpq_beam.report.wording import percentile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_KEYS, _MOST_PANELS, _MOST_ACROSS, _MOST_NAMED, _MOST_IN_LEGEND = 40, 12, 4, 12, 7
# Keys and names are text: a dollar sign in one must not start a formula.
_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_HOW_TO_READ = (
    "A line is the range that holds the true quantile 19 times in 20. A dotted arrow is an open end. "
    "A range with no dot had too little data for a value."
)

# For each key, its rows.
_Series = dict[tuple[Any, ...], list[ResultRow]]


def plot_quantiles(table: Any, *, measured: str | None = None, guarantee: str | None = None) -> "Figure":
    """Draws a table of results, with their ranges, and gives the matplotlib figure.

    >>> plot_quantiles(private_quantiles_table(flights, [0.5, 0.9], ...)).savefig("delays.png")

    Each value column gets panels of its own, and so does each grouping of a table with totals. With
    windows, each key gets a panel over time. `measured` names the value in the title, and `guarantee` is the
    caption. Both default to what the table carries, which for a Polars frame or a file is nothing.
    """
    if find_spec("matplotlib") is None:
        raise ImportError("plot_quantiles needs matplotlib, which comes with dpq-beam's plot extra.")
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    results = read_back(table)
    measured = _shown(results.notes.get("measured", "") if measured is None else measured, 60)
    # An unsupported value can be anything, so it is never drawn.
    rows = [row._replace(value=None) if row.supported is False else row for row in results.rows]
    series, notes = _chosen(_grouped(rows, lambda row: row.key), windowed=results.windowed)
    columns = list(dict.fromkeys(row.column for row in rows)) or [None]
    if len(columns) > _MOST_ACROSS:
        notes.append(f"The first {_MOST_ACROSS} columns are shown, of {len(columns)}.")
        columns = columns[:_MOST_ACROSS]
    quantiles = sorted({row.quantile for row in rows})
    colours = {q: colormaps["viridis"](0.8 * i / max(len(quantiles) - 1, 1)) for i, q in enumerate(quantiles)}

    figure = Figure(dpi=120, layout="constrained")
    titles = {column: _shown(column or measured or "value", 60) for column in columns}
    if results.windowed:
        width, height = _over_time(figure, series, titles, colours)
    else:
        width, height = _by_key(figure, series, titles, colours, results.keys)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(True, alpha=0.3)
    notes = [
        _HOW_TO_READ * any(row.ranged for row in rows),
        *notes,
        guarantee or results.notes.get("guarantee", ""),
    ]
    caption = "\n".join(textwrap.fill(note, int(16 * width)) for note in notes if note)
    figure.set_size_inches(width, 1.3 + height + 0.13 * caption.count("\n"))
    listed = quantiles[:: -(-len(quantiles) // _MOST_IN_LEGEND) or 1]
    dots = [Line2D([], [], marker="o", color=colours[q], label=percentile(q)) for q in listed]
    figure.legend(handles=dots, loc="outside right center", frameon=False)
    subject = _shown(" ".join([", ".join(filter(None, columns)), measured]).strip(), 80)
    by = f" by {_shown(', '.join(results.keys), 60)}" if results.keys else ""
    figure.suptitle(f"Private quantiles{' of ' * bool(subject)}{subject}{by}", **_TEXT)
    figure.supxlabel(caption, fontsize=7.5, x=0.01, ha="left", color="0.3", **_TEXT)
    # Without this, a notebook shows a figure only once pyplot has drawn something.
    figure._repr_png_ = partial(picture_of, figure, "png")  # type: ignore[attr-defined]
    return figure


def picture_of(figure: "Figure", kind: str) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format=kind)
    return picture.getvalue()


def _shown(text: object, limit: int) -> str:
    shown = "".join(c if c.isprintable() else "?" for c in str(text)[:limit])
    return shown + "..." * (len(str(text)) > limit)


def _name(key: Iterable[Any]) -> str:
    return _shown(", ".join(ROLLED_UP_LABEL if part is None else str(part) for part in key), 40)


def _grouped(rows: Iterable[ResultRow], label: Callable[[ResultRow], Any]) -> dict[Any, list[ResultRow]]:
    groups = defaultdict(list)
    for row in rows:
        groups[label(row)].append(row)
    return groups


def _is_drawn(row: ResultRow) -> bool:
    return any(cell is not None for cell in (row.value, row.lower, row.upper))


def _chosen(series: _Series, *, windowed: bool) -> tuple[_Series, list[str]]:
    """The keys to draw, and notes on what is left out."""
    named = []
    for key, rows in series.items():
        if missing := [row for row in rows if not _is_drawn(row)]:
            labels = list(dict.fromkeys(percentile(row.quantile) for row in missing))
            what = ", ".join(labels) if len(labels) <= 5 else f"{len(labels)} quantiles"
            windows = len({row.window_start for row in missing})
            when = f" in {windows} window{'s' * (windows > 1)}" if windowed else ""
            named.append(f"{_name(key)} {what}{when}".strip())
    more = f"; and {len(named) - _MOST_NAMED:,} more keys" if len(named) > _MOST_NAMED else ""
    notes = [f"Left out as unsupported: {'; '.join(named[:_MOST_NAMED])}{more}."] if named else []
    drawn = {key: rows for key, rows in series.items() if any(map(_is_drawn, rows))}
    most = _MOST_PANELS if windowed else _MOST_KEYS
    if len(drawn) > most:
        notes.append(f"The {most} keys with the largest noisy counts are shown, of {len(drawn):,}.")
        largest = sorted(drawn, key=lambda key: -sum(row.noisy_count or 0 for row in drawn[key]))[:most]
        drawn = {key: rows for key, rows in drawn.items() if key in largest}
    return drawn, notes


def _shifts(colours: Colours) -> dict[float, float]:
    """A partition's quantiles stand a little apart, so that their ranges do not hide each other."""
    return {q: 0.6 * (i - (len(colours) - 1) / 2) / len(colours) for i, q in enumerate(colours)}


def _by_key(
    figure: Any, series: _Series, titles: dict[Any, str], colours: Colours, fields: Sequence[str]
) -> tuple[float, float]:
    """A row of panels for each grouping, coarsest first. Gives the size that they need, in inches."""
    groupings = defaultdict(list)
    for key in series:
        groupings[tuple(place for place, part in enumerate(key) if part is not None)].append(key)
    ordered = sorted(groupings.items(), key=lambda item: (len(item[0]), item[0])) or [((), [])]
    heights = [max(len(keys), 1) for _, keys in ordered]
    grid = figure.subplots(
        len(ordered), len(titles), sharex="col", sharey="row", squeeze=False, height_ratios=heights
    )
    shifts = _shifts(colours)
    for panels, (column, title) in zip(grid.T, titles.items(), strict=True):
        placed = [
            (axes, place + shifts[row.quantile], row)
            for axes, (_, keys) in zip(panels, ordered, strict=True)
            for place, key in enumerate(keys)
            for row in series[key]
            if row.column == column
        ]
        draw_estimates(placed, colours, upright=False)
        panels[-1].set_xlabel(title, **_TEXT)
        if len(titles) > 1 or len(ordered) > 1:
            panels[0].tick_params(labeltop=True)
    for axes, height, (places, keys) in zip(grid[:, 0], heights, ordered, strict=True):
        names = [_name(key[place] for place in places) or ROLLED_UP_LABEL * bool(key) for key in keys]
        axes.set_yticks(range(len(keys)), names, **_TEXT)
        axes.set_ylim(height - 0.5, -0.5)
        if len(ordered) > 1 and places:
            by = _shown(", ".join(fields[place] for place in places), 60)
            axes.set_title(f"by {by}", loc="left", fontsize=10, **_TEXT)
    return 5 + 3 * len(titles), max(0.3 * sum(heights) + 0.35 * len(heights), 1.5)


def _over_time(figure: Any, series: _Series, titles: dict[Any, str], colours: Colours) -> tuple[float, float]:
    """A panel for each key and value column, totals first. Gives the size that they need, in inches."""
    from matplotlib import dates

    keys = sorted(series, key=lambda key: -key.count(None))
    wanted = [(key, column) for key in keys for column in titles]
    across = len(titles) if len(titles) > 1 else 1 + (len(keys) > 4)
    down = max(-(-len(wanted) // across), 1)
    panels = figure.subplots(down, across, sharex=True, squeeze=False).ravel()
    starts = sorted({on_axis(row.window_start) for rows in series.values() for row in rows})
    step = min((later - earlier for earlier, later in pairwise(starts)), default=0)
    shifts = {quantile: shift * step / 2 for quantile, shift in _shifts(colours).items()}
    for axes, (key, column) in zip(panels, wanted, strict=False):
        rows = [row for row in series[key] if row.column == column]
        for quantile, line in _grouped(rows, lambda row: row.quantile).items():
            times, values = [], []
            for earlier, row in zip([line[0], *line], line, strict=False):
                # A line stops at a missing window, rather than suggest an answer for it.
                gap = on_axis(row.window_start) > on_axis(earlier.window_end)
                times += [on_axis(row.window_start) + shifts[quantile]] * (1 + gap)
                values += [on_axis(None)] * gap + [on_axis(row.value)]
            axes.plot(times, values, color=colours[quantile], linewidth=0.8, alpha=0.6)
        draw_estimates(
            [(axes, on_axis(row.window_start) + shifts[row.quantile], row) for row in rows],
            colours,
            upright=True,
        )
        axes.set_title(_name(key), loc="left", fontsize=10, **_TEXT)
        axes.set_ylabel(titles[column], **_TEXT)
        zone = getattr(rows[0].window_start, "tzinfo", None) if rows else None
        axes.xaxis.set_major_locator(ticks := dates.AutoDateLocator(zone, maxticks=8, minticks=3))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, zone))
    if len(panels) > len(wanted) > 0:
        panels[-1].remove()
        panels[-1 - across].tick_params(labelbottom=True)
    return 5 + 3 * across, 1.8 * down + 0.3
