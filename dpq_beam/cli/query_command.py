"""`dpq query`."""

import json
import math
import os
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import pyarrow as pa

from dpq_beam import __version__
from dpq_beam.cli import plot, spelling
from dpq_beam.cli.arguments import Flags, flag, format_of_files, quantiles_of
from dpq_beam.cli.beam_flags import options_in_force, part_words
from dpq_beam.cli.display import is_for_screen, output_kind, pipe, print_answers, write_with_record
from dpq_beam.cli.distribution_plot import draw_distribution
from dpq_beam.cli.earlier_summaries import summaries_at
from dpq_beam.cli.messages import tell
from dpq_beam.io import atomic
from dpq_beam.io.errors import UsageError, printable
from dpq_beam.privacy.domain.times import as_written
from dpq_beam.privacy.domain.window_names import CALENDAR
from dpq_beam.report.result_table import WINDOW_COLUMNS, free_name
from dpq_beam.report.wording import percentile, with_range
from dpq_beam.stores.querying import Coarser, Summary
from dpq_beam.stores.refusals import StoreError


def query_summaries(words: Sequence[str], flags: Flags) -> None:
    paths, beam_flags = part_words(words)
    options_in_force(beam_flags)  # A remote file system may need them.
    if "quantiles" in flags and "below" in flags:
        raise UsageError("Ask for -q or for --below, not both: they make different tables. Both are free.")
    kind, coarser = output_kind(flags), _coarser(flags)
    picture = plot.check_plot(flags["plot"]) if "plot" in flags else None
    files = summaries_at(paths)
    summary = Summary(files)
    for path in filter(None, (flags.get("output"), flags.get("plot"))):
        if os.path.realpath(path) in {os.path.realpath(file.name) for file in files}:
            raise UsageError(f"{printable(path)} is one of the summaries. Write the answers somewhere else.")
        atomic.check_writable(path)
    try:
        if "below" in flags:
            zone = spelling.zone_named(format_of_files(flags).timezone)
            table = summary.share_below(
                spelling.bounds("--below", spelling.listed(flags["below"]), zone), **coarser
            )
        else:
            table = summary.quantiles(
                quantiles_of(flags), keep_unsupported="keep_unsupported" in flags, **coarser
            )
    except StoreError:
        raise
    except ValueError as error:
        raise UsageError(str(error)) from None
    notes = summary.explain(**coarser)
    parameters = {flag(name): value for name, value in flags.items() if name not in ("output", "plot")}
    record = {"statement": notes, "parameters": parameters, "dpq_beam_version": __version__}
    if "output" in flags and kind:
        write_with_record(flags["output"], table, kind, json.dumps(record, indent=2).encode() + b"\n")
    elif is_for_screen(table, kind):
        _print(table, summary.keys)
    else:
        pipe(table, kind, json.dumps(record, indent=2).encode() + b"\n")
    if picture:
        atomic.replace(flags["plot"], draw_distribution(summary, coarser, picture))
    for line in notes.splitlines():
        tell(line)
    if not len(table):
        tell("The summaries hold no released partition, so there are no answers.")
    elif "below" not in flags and (blank := table["supported"].to_pylist().count(False)):
        tell(f"{blank:,} of {len(table):,} estimates are unsupported. Add up more windows or keys.")


def _coarser(flags: Flags) -> Coarser:
    window: Any = flags.get("window", "").strip().lower() or None
    if window not in (None, "all"):
        zoned = {"1d": "day", "1w": "week"}.get(window)
        window = CALENDAR.get(window) or zoned or timedelta(microseconds=spelling.length("--window", window))
    key = spelling.listed(flags["key"]) if "key" in flags else None
    return {"key": key, "window": window, "timezone": flags.get("timezone")}


def _print(table: pa.Table, keys: Sequence[str]) -> None:
    def cells(name: str) -> list[Any]:
        return table[free_name(name, keys)].to_pylist()

    ends = cells("lower"), cells("upper")
    if "supported" in table.column_names:
        noun, asked = "quantile", list(map(percentile, cells("quantile")))
        answers = list(map(with_range, cells("value"), *ends))
    else:
        noun, asked = "share", [f"below {as_written(value)}".removesuffix(".0") for value in cells("below")]
        answers = list(map(_in_percent, cells("share"), *ends))
    labels = [
        name for name in table.column_names if name in (*keys, *WINDOW_COLUMNS, free_name("column", keys))
    ]
    counts = {name.replace("_", " "): cells(name) for name in ("noisy_count", "windows", "histograms")}
    print_answers(table, labels, (noun, list(dict.fromkeys(asked))), answers, counts)


def _in_percent(share: float | None, lower: float, upper: float) -> str:
    """Such as `93.1% (92.4 to 93.8)`, with the ends rounded outward."""
    if share is None:
        return ""
    places = 1 if upper - lower > 0.005 else 2 if upper - lower > 0.0005 else 4
    scale = 10 ** (places + 2)
    low, high = math.floor(round(lower * scale, 6)) / scale, math.ceil(round(upper * scale, 6)) / scale
    return f"{share:.{places}%} ({100 * low:.{places}f} to {100 * high:.{places}f})"
