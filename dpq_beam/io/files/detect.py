"""Looks at the start of a file, and settles how all of it is to be read."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.io.errors import DataError, UsageError, quoted
from dpq_beam.io.files.columns import WantedColumns, fold, without
from dpq_beam.io.files.conventions import check_encoding, settle_conventions
from dpq_beam.io.files.conversion import is_spelled
from dpq_beam.io.files.csv_header import find_header
from dpq_beam.io.files.csv_records import NO_SEPARATOR
from dpq_beam.io.files.csv_rows import CsvReader
from dpq_beam.io.files.format import FileFormat
from dpq_beam.io.files.json_array import as_lines, is_spread
from dpq_beam.io.files.json_lines import find_paths, parse_object, value_at
from dpq_beam.io.files.limits import MIB
from dpq_beam.io.files.lines import detect_encoding, is_transcoded, read_chunks, whole_lines
from dpq_beam.io.files.parquet import find_fields, open_parquet, read_fields
from dpq_beam.io.files.read import json_records
from dpq_beam.io.files.sources import Source, compression_of
from dpq_beam.io.files.split import FileSplit
from dpq_beam.privacy.tally import Tally

SAMPLE_BYTES = MIB // 4
_SAMPLE_ROWS = 5000
_SEARCHED_FOR_A_FIELD = 16 * MIB

_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook",
    rb"%PDF-": "a PDF",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"ARROW1\x00": "an Arrow file",
    rb"Obj\x01": "an Avro file",
    rb"(?s).{257}ustar[ \x00]": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML",
    rb"version https://git-lfs": "a Git LFS pointer",
}
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", NO_SEPARATOR: "one column"}


class Detection(NamedTuple):
    """A whole file as one split, with what a Parquet file's footer tells.

    Attributes:
        integer_columns: The wanted columns that are stored as integers, or are all null.
        group_sizes: Each row group's stored bytes and rows.
    """

    whole: FileSplit
    integer_columns: frozenset[str] = frozenset()
    group_sizes: tuple[tuple[int, int], ...] = ()


def detect(source: Source, columns: WantedColumns, format: FileFormat) -> Detection:
    """Settles the format of one file. Columns that it lacks may come from folders such as `country=FR`."""
    try:
        return _detect(source, columns, format)
    except UsageError:
        partitions = {fold(name): value for name, value in source.partitions.items()}
        constants = {name: partitions[fold(name)] for name in columns.roles if fold(name) in partitions}
        if not 0 < len(constants) < len(columns.roles):
            raise
    found = _detect(source, without(columns, constants), format)
    return found._replace(
        whole=dataclasses.replace(found.whole, constants=tuple(constants.items()), output=columns)
    )


def _detect(source: Source, columns: WantedColumns, format: FileFormat) -> Detection:
    whole = FileSplit(source, columns, format, source.size)
    with source.open() as (content, _):
        magic = content.read(4096)
    if compression_of(magic):
        raise DataError("it is compressed twice. Unpack the outer layer first.")
    if format.kind is None:
        for pattern, name in _OTHER_FORMATS.items():
            if re.match(pattern, magic):
                raise DataError(f"it is {name}. Export the data as CSV, JSON Lines or Parquet.")
    name = (source.member or source.path).lower()
    is_parquet = re.match(rb"PAR1[\x00-\x1f]", magic) or (magic and name.endswith(".parquet"))
    with source.open() as (content, _):
        if format.kind == "parquet" or (format.kind is None and is_parquet):
            return _detect_parquet(whole, content)
        format = dataclasses.replace(format, encoding=detect_encoding(magic, format.encoding))
        chunks = read_chunks(content, format.encoding, size=SAMPLE_BYTES)
        first = next(chunks, b"")
        chunks = itertools.chain([first], chunks)
        whole = dataclasses.replace(whole, format=format)
        if len(first) < SAMPLE_BYTES // 4 and not first.removeprefix(b"\xef\xbb\xbf").strip():
            return Detection(dataclasses.replace(whole, format=dataclasses.replace(format, kind=None)))
        if format.kind == "jsonl" or (format.kind is None and _is_json(first, name)):
            return Detection(_detect_json(whole, chunks, spread=is_spread(first)))
        if format.kind is None and re.search(rb"[\x00\x02-\x08\x0e-\x19]", first[:4096].splitlines()[0]):
            raise DataError("it is not text, nor Parquet. If it is text, pass --format and --encoding.")
        return Detection(_detect_csv(whole, whole_lines(chunks)))


def _is_json(head: bytes, name: str) -> bool:
    """By content, where a comment or a damaged line may come first; failing that by name."""
    start = rb'(?:\xef\xbb\xbf)?\s*(?:(?:#|//|```)[^\r\n]*\s+)*+\{\s*(?:"(?:[^"\\]|\\.)*+"\s*:|\})'
    return bool(is_spread(head) or re.match(start, head) or re.search(r"\.(jsonl?|ndjson)(\.\w+)?$", name))


def _detect_csv(whole: FileSplit, blocks: Iterator[bytes]) -> FileSplit:
    head, lines = b"", 0
    for block in blocks:
        head, lines = head + block, lines + max(block.count(b"\n"), block.count(b"\r"))
        if lines > 300 + (whole.format.header_row or 0) or len(head) > 4 * MIB:
            break
    layout = find_header(head, whole.columns, whole.format)
    shape = layout.shape
    # The sample may end inside a quoted cell. That costs it a row, and is not reported.
    tally = Tally()
    reader = CsvReader(layout, whole.format, tally)
    rows = [head[layout.data_start :]]
    sample = _joined(reader.read(rows), len(layout.positions))
    totals = tally["total_rows"]
    if totals > 1 and whole.format.total_rows is None:
        raise DataError(
            f"{totals} of its first rows start with a label such as 'Total', and could be totals or data. "
            "Say which with --total-rows skip or --total-rows keep."
        )
    for role, cells in zip(whole.columns.roles.values(), sample, strict=True):
        if role == "text" and whole.format.encoding is None:
            check_encoding(cells)
    format = settle_conventions(
        dataclasses.replace(whole.format, kind="csv", separator=shape.separator),
        whole.columns,
        sample,
        lambda: [cells for block in reader.read(rows, range(min(200, shape.width))) for cells in block],
    )
    words = [
        "CSV",
        _SEPARATOR_NAMES.get(shape.separator, f"separator {quoted(shape.separator)}"),
        _encoding_words(format, head),
        f"header on line {layout.line}" if layout.line > 1 else "",
        "total rows skipped (--total-rows keep reads them)" if totals else "",
    ]
    return _described(dataclasses.replace(whole, format=format, layout=layout), words, sample)


def _joined(blocks: Iterable[list[pa.Array]], width: int) -> list[pa.Array]:
    columns = [pa.concat_arrays(pieces) for pieces in zip(*blocks, strict=True)]
    return columns or [pa.array([], pa.binary())] * width


def _detect_json(whole: FileSplit, chunks: Iterator[bytes], *, spread: bool) -> FileSplit:
    columns, strict = whole.columns, whole.format.encoding is not None
    objects: list[dict[str, Any]] = []
    paths, head, searched, unknown = None, b"", 0, None
    # A field that the first records leave out may still come later.
    for block in as_lines(chunks) if spread else whole_lines(chunks):
        head, searched = head or block, searched + len(block)
        parsed = (parse_object(line, strict=strict) for line in json_records(block).to_pylist())
        latest = [found for found in parsed if found is not None]
        objects = objects + latest if not objects or _has_new_field(latest, objects, columns) else objects
        if latest and objects[-1] is latest[-1]:
            try:
                paths = find_paths(objects, columns)
                break
            except UsageError as error:
                unknown = error
        if searched > (_SEARCHED_FOR_A_FIELD if objects else 4 * MIB):
            break
    if paths is None:
        if unknown:
            raise unknown
        if not head:
            return dataclasses.replace(whole, format=dataclasses.replace(whole.format, kind=None))
        raise DataError(f"no line is a JSON object; it starts {quoted(head)}. Check the file, or --format.")
    if not strict:
        check_encoding(json_records(head))
    sample = []
    for name, path in zip(columns.roles, paths, strict=True):
        values = (value_at(found, name, path) for found in objects[-_SAMPLE_ROWS:])
        sample.append(pa.array([v.encode(errors="replace") for v in values if type(v) is str], pa.binary()))
    format = dataclasses.replace(whole.format, kind="jsonl", separator=None)
    format = settle_conventions(format, columns, sample, list)
    words = ["JSON" if spread else "JSON Lines", _encoding_words(format, head)]
    return _described(dataclasses.replace(whole, format=format, paths=paths, spread=spread), words, sample)


def _has_new_field(
    latest: list[dict[str, Any]], earlier: list[dict[str, Any]], columns: WantedColumns
) -> bool:
    def has(objects: list[dict[str, Any]], name: str) -> bool:
        return any(value_at(found, name, (name,)) is not None for found in objects)

    return any(has(latest, name) and not has(earlier, name) for name in columns.roles)


def _detect_parquet(whole: FileSplit, content: BinaryIO) -> Detection:
    if whole.source.compression not in (None, "zip"):
        raise DataError(f"it is Parquet inside {whole.source.compression}. Unpack it first.")
    file, roles = open_parquet(content), whole.columns.roles
    paths, types = zip(*find_fields(file, whole.columns), strict=True)
    groups = range(file.num_row_groups)
    sample = [pa.array([], pa.binary())] * len(paths)
    if any(
        role != "text" and (is_spelled(stored) or pa.types.is_dictionary(stored))
        for role, stored in zip(roles.values(), types, strict=True)
    ):
        sample = next(read_fields(file, paths, groups, _SAMPLE_ROWS), sample)
    format = dataclasses.replace(whole.format, kind="parquet", separator=None)
    format = settle_conventions(format, whole.columns, sample, list)
    words = ["Parquet"] + [
        f"{quoted(name)} in nanoseconds"
        for (name, role), stored in zip(roles.items(), types, strict=True)
        if role in ("numbers", "integers") and pa.types.is_temporal(stored)
    ]
    integers = [
        name
        for name, stored in zip(roles, types, strict=True)
        if pa.types.is_integer(stored) and stored != pa.uint64()
    ]
    sizes = [(group.total_byte_size, group.num_rows) for group in map(file.metadata.row_group, groups)]
    split = _described(dataclasses.replace(whole, format=format, paths=paths, span=groups), words, sample)
    return Detection(split, frozenset(integers), tuple(sizes))


def _encoding_words(format: FileFormat, head: bytes) -> str:
    if is_transcoded(format.encoding):
        return str(format.encoding).upper()
    is_utf8 = format.encoding or len(head.decode(errors="ignore").encode()) == len(head)
    return "UTF-8" if is_utf8 else "Windows-1252 where not UTF-8"


def _described(split: FileSplit, words: Sequence[str], sample: Sequence[pa.Array]) -> FileSplit:
    format, columns = split.format, split.columns
    words = [*words, split.source.compression or ""]
    if (columns.numbers or columns.integers) and (format.kind == "csv" or format.decimal_mark == ","):
        words.append({".": "decimal point", ",": "decimal comma"}.get(format.decimal_mark or "", ""))
    if columns.times:
        words.append({"dmy": "day first", "mdy": "month first"}.get(format.date_order or "", ""))
        words.append(f"times with no offset in {format.timezone or 'UTC'}")
    for (name, role), cells in zip(columns.roles.items(), sample, strict=True):
        has_na = role == "text" and cells.type == pa.binary() and pc.equal(cells, b"NA").true_count
        if has_na and "NA" not in format.missing:
            words.append(f"'NA' in {quoted(name)} kept as text (--missing NA drops it)")
    return dataclasses.replace(split, detected=", ".join(filter(None, words)))
