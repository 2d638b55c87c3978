"""The commands' flags. Nothing heavy is imported here, so that `--help` is instant."""

from collections.abc import Callable
from typing import Any

import click

Decorator = Callable[[Any], Any]


def _flag(*names: str, help: str, metavar: str | None = None, **settings: Any) -> Decorator:
    return click.option(*names, help=help, metavar=metavar, **settings)


def _switch(*names: str, help: str) -> Decorator:
    return click.option(*names, help=help, is_flag=True, default=None)


def _one_of(*choices: str) -> click.Choice[str]:
    return click.Choice(choices, case_sensitive=False)


def with_flags(*groups: list[Decorator]) -> Decorator:
    def decorate(command: Any) -> Any:
        for flag in reversed([flag for group in groups for flag in group]):
            command = flag(command)
        return command

    return decorate


PRIVACY = [
    _flag("--value", metavar="COLUMN", help="The column to take quantiles of. Required."),
    _flag("--values", metavar="A,B", multiple=True, help="Instead of --value: several, under one budget."),
    _flag("--epsilon", metavar="E", type=float, help="The whole job's privacy budget, such as 1. Required."),
    _flag("--privacy-unit", metavar="COLUMN", multiple=True, help="The column that identifies a person."),
    _switch("--each-row", help="Instead of --privacy-unit: no person has more than one row."),
    _flag("-q", "--quantiles", metavar="Q,Q", multiple=True, help="From 0 to 1.  [default: 0.5,0.9,0.99]"),
    _flag("--key", metavar="COLUMN", multiple=True, help="Group by this. Repeat it for a composite key."),
    _switch("--totals", help="Also release every coarser grouping of the key, and the grand total."),
    _flag(
        "--grouping",
        metavar="A,B",
        multiple=True,
        help="Instead: a grouping to release. '' is the grand total.",
    ),
    _flag("--grouping-shares", metavar="S,S", multiple=True, help="Each grouping's share of the budget."),
    _flag(
        "--per-unit",
        type=_one_of("sum", "mean", "count", "min", "max"),
        help="First reduce each person's rows in a key and window to this.",
    ),
    _flag(
        "--public-partitions",
        metavar="A,B",
        multiple=True,
        help="The keys to release, known without the data. For a composite key, one key's parts each time.",
    ),
    _flag(
        "--public-partitions-file", metavar="FILE", help="The same, as CSV with one key a line and no header."
    ),
    _flag(
        "--delta", metavar="D", type=float, help="Such as 1e-6. Lets keys and windows be chosen privately."
    ),
    _flag(
        "--max-partitions-contributed",
        metavar="N",
        type=int,
        help="Keep this many keys of each person.  [default: weigh them]",
    ),
    _flag(
        "--max-contributions-per-partition",
        metavar="N",
        type=int,
        help="Keep this many of a person's values in each key.  [default: a person counts once]",
    ),
    _flag(
        "--bounds",
        metavar="LOW HIGH",
        nargs=2,
        help="Numbers, times, durations (2h 9h) or times of day (06:00 24:00). Values beyond are clamped.",
    ),
    _flag("--resolution", metavar="R", help="The step between possible answers, such as 0.1 or 1s."),
    _flag(
        "--significant-digits",
        metavar="N",
        type=int,
        help="Instead of --resolution.  [default: 4 if no bounds]",
    ),
    _flag(
        "--method",
        type=_one_of("adaptive", "exponential", "recursive", "histogram"),
        help="[default: adaptive with a key, a window or no caps; else by the number of quantiles]",
    ),
    _flag("--bins", metavar="A,B,C", multiple=True, help="Your own public edges, for the adaptive method."),
    _flag("--column-bounds", metavar="COLUMN LOW HIGH", nargs=3, multiple=True, help="For one of --values."),
    _flag("--column-resolution", metavar="COLUMN R", nargs=2, multiple=True, help="For one of --values."),
    _flag("--column-bins", metavar="COLUMN A,B,C", nargs=2, multiple=True, help="For one of --values."),
    _flag("--alpha", metavar="A", type=float, help="The sketch's accuracy; 0 is lossless."),
    _flag(
        "--exact-counts/--no-exact-counts",
        default=None,
        help="Sharpen the sketch with counts.  [default: on]",
    ),
    _flag("--neighbours", type=_one_of("add_remove", "replace"), help="'replace' hides only the values."),
    _flag(
        "--count-share", metavar="S", type=float, help="The budget's share for the count.  [default: 0.05]"
    ),
    _flag("--selection-share", metavar="S", type=float, help="Its share for choosing keys.  [default: 0.25]"),
]

WINDOWS = [
    _flag(
        "--timestamp", metavar="COLUMN", help="Each row's time: ISO 8601, a usual date or an epoch number."
    ),
    _flag(
        "--window", metavar="LENGTH", help="Such as 30s, 10m, 1h or 7d; or day, week, month, quarter or year."
    ),
    _flag("--period", metavar="LENGTH", help="Start a window this often, so that windows slide."),
    _flag(
        "--timezone", metavar="ZONE", help="For calendar windows, and times with no offset.  [default: UTC]"
    ),
    _flag("--public-windows", metavar="START END", nargs=2, help="Release every window between these times."),
    _flag(
        "--max-windows-contributed",
        metavar="N|each",
        help="The windows kept of each person, or 'each' to protect a person in each window alone.",
    ),
]

FILES = [
    _flag(
        "--format",
        "kind",
        metavar="csv|tsv|jsonl|json|parquet|xlsx",
        help="This and the next few are detected if not given.",
    ),
    _flag("--sheet", metavar="NAME", help="The sheet to read, in a workbook that has several."),
    _flag("--separator", metavar="CHAR", help="Such as ';' or 'tab'."),
    _flag("--encoding", metavar="NAME", help="Such as utf-16 or cp1252."),
    _flag("--decimal-mark", metavar=".|,", help="Settles numbers such as 1.234 and 1,234."),
    _flag("--header-row", metavar="N", type=int, help="The line that holds the column names."),
    _flag("--date-order", metavar="dmy|mdy", help="Settles dates such as 01/02/2024."),
    _flag("--epoch-unit", metavar="s|ms|us|ns", help="For times and durations written as numbers."),
    _flag("--missing", metavar="TEXT", multiple=True, help="A further spelling of a missing value."),
    _flag(
        "--quoted-newlines/--no-quoted-newlines", default=None, help="Whether a quoted cell may span lines."
    ),
    _flag(
        "--total-rows",
        metavar="skip|keep",
        help="What to do with rows that have a label such as Total.",
    ),
    _flag(
        "--trailing-separators/--no-trailing-separators",
        default=None,
        help="Whether rows end with separators that the header lacks.",
    ),
]

OUTPUT = [
    _flag(
        "-o",
        "--output",
        metavar="PATH",
        help="A .csv, .jsonl, .parquet or .xlsx file; for a stream, a folder.",
    ),
    _flag(
        "--output-format",
        type=_one_of("csv", "jsonl", "parquet", "xlsx", "table"),
        help="[default: by --output's name; else table on a terminal, or csv]",
    ),
    _switch("--keep-unsupported", help="Show values that had too little data, which can be anything."),
]

BATCH = [
    _flag("--plot", metavar="FILE", help="Also draw the results, as .png, .svg or .pdf."),
    _flag(
        "--workers",
        metavar="N",
        type=click.IntRange(1, 1024),
        help="Processes on this machine.  [default: 1]",
    ),
]

STORES = [
    _flag("--ledger", metavar="FILE", help="Charge this ledger, and refuse a job that would overspend it."),
    _flag(
        "--summary",
        metavar="PATH",
        help="Also keep the noisy histograms, for `dpq query`: a Parquet file or, for a stream, a folder.",
    ),
    _flag(
        "--bins-from", metavar="SUMMARY", help="Reuse an earlier summary's edges, so that runs add sharply."
    ),
]

LEDGER = [
    _flag("--epsilon", metavar="E", type=float, help="Make the ledger, with this budget for all its jobs."),
    _flag("--delta", metavar="D", type=float, help="Such as 1e-5.  [default: 0]"),
    _flag(
        "--privacy-unit",
        metavar="COLUMN",
        multiple=True,
        help="Whom it protects.  [default: as its first job]",
    ),
    _switch("--each-row", help="Instead of --privacy-unit: it protects each row."),
    _flag(
        "--neighbours",
        type=_one_of("add_remove", "replace"),
        help="'replace' makes a ledger for jobs that hide only the values, as continual ones do.",
    ),
    _switch("--json", help="Show it as JSON."),
]

QUERY = [
    _flag("-q", "--quantiles", metavar="Q,Q", multiple=True, help="From 0 to 1.  [default: 0.5,0.9,0.99]"),
    _flag(
        "--below", metavar="V,V", multiple=True, help="Instead of -q: the share that is less than each value."
    ),
    _flag(
        "--key",
        metavar="COLUMN",
        multiple=True,
        help="Keep these parts of the key, and add up the others. '' adds up all keys.",
    ),
    _flag("--window", metavar="LENGTH", help="Add up to a day, week, month, quarter, year, length or 'all'."),
    _flag("--timezone", metavar="ZONE", help="For calendar windows.  [default: the summaries' own]"),
    _flag("--plot", metavar="FILE", help="Also draw the distribution, as .png, .svg or .pdf."),
]

STREAM = [
    _switch("--all-windows", help="Release every window from the first start on, empty or not."),
    _flag("--allowed-lateness", metavar="LENGTH", help="Keep a window open this long after it ends."),
    _switch("--follow-rows", help="Close windows by the rows' own times, which are then taken to be public."),
    _switch("--continual", help="Instead of --window: release all values so far, whenever they have grown."),
    _flag(
        "--first-release", metavar="N", type=int, help="The values at the first checkpoint.  [default: 1000]"
    ),
    _flag("--growth", metavar="G", type=float, help="The growth between checkpoints.  [default: 0.1]"),
    _flag("--horizon", metavar="N", type=int, help="Spend the whole budget by this many values, then stop."),
    _flag(
        "--state", metavar="FOLDER", help="Where to keep what a restart needs.  [default: FOLDER/.dpq-state]"
    ),
    _flag("--settle", metavar="LENGTH", help="How long input may take to be seen whole.  [default: 1s]"),
    _flag(
        "--stop-when-idle",
        metavar="LENGTH",
        help="Exit after this long with no input (on a topic, from the start). It closes no window.",
    ),
    _flag("--kafka-topic", metavar="TOPIC", help="Instead of FOLDER: read this topic's JSON messages."),
    _flag("--kafka-servers", metavar="HOST:PORT", help="Kafka's bootstrap servers."),
    _flag("--kafka-config", metavar="NAME=VALUE", multiple=True, help="A setting of Kafka's client."),
    _flag("--kafka-config-file", metavar="FILE", help="Such settings, one a line. Put secrets here."),
    _flag(
        "--kafka-start",
        type=_one_of("earliest", "latest"),
        help="Where a new stream begins.  [default: earliest]",
    ),
]
