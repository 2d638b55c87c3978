"""Reads the wanted cells of a CSV file's rows, less its totals and repeated headers."""

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from dpq_beam.io.errors import DataError, quoted
from dpq_beam.io.files.conversion import buffers
from dpq_beam.io.files.csv_header import CsvLayout
from dpq_beam.io.files.csv_records import Framer
from dpq_beam.io.files.format import FileFormat
from dpq_beam.privacy.tally import Tally

_TOTAL_WORDS = (
    "total", "totals", "grand total", "subtotal", "sub-total", "overall total", "sum", "summe", "gesamt",
    "gesamtergebnis", "insgesamt", "totale", "totaal", "total général", "итого", "合計", "合计",
)  # fmt: skip
_TOTAL_LABELS = frozenset(
    (spelling + ending).encode()
    for word in _TOTAL_WORDS
    for spelling in (word, word.upper(), word.title(), word.capitalize())
    for ending in ("", ":", " ")
)
_WORD = re.compile(rb"[A-Za-z]{2}")


class CsvReader:
    """Turns blocks of lines into the wanted columns, as bytes."""

    def __init__(self, layout: CsvLayout, format: FileFormat, tally: Tally) -> None:
        self._layout, self._format, self._tally = layout, format, tally
        self._framer = Framer(layout.shape, format.quoted_newlines, tally)
        self._names = [str(position) for position in range(layout.shape.width)]
        # Where files were joined, a header comes again with its byte-order mark, which hides its quotes.
        mark = codecs.BOM_UTF8
        spellings = (s for _, n in layout.names for s in (n, n.strip(), mark + n, mark + b'"' + n + b'"'))
        self._header_cells = frozenset(filter(None, spellings))

    def read(self, blocks: Iterable[bytes], also: Sequence[int] = ()) -> Iterator[list[pa.Array]]:
        """The wanted columns of each block, followed by those at the positions `also`."""
        wanted = [*self._layout.positions, *also]
        # A total's label stands in the first column, or in the second beside a blank.
        needed = sorted({*wanted, *range(min(2, self._layout.shape.width))})
        for block, mended in self._framer.blocks(blocks):
            try:
                table = self._parse(block, needed, multiline=mended)
            except (pa.ArrowInvalid, UnicodeDecodeError):
                block, mended = self._framer.mend(block, final=True)[0], True
                table = self._parse(block, needed, multiline=True)
            if not len(table[0]):
                continue
            keep = self._data_rows(block, table)
            yield [table[position] if keep is None else table[position].filter(keep) for position in wanted]

    def _parse(self, block: bytes, positions: Sequence[int], *, multiline: bool) -> dict[int, pa.Array]:
        names = [self._names[position] for position in positions]
        if block.startswith(codecs.BOM_UTF8) or not block:
            block = b"\n" + block  # Arrow drops a mark that comes first, and refuses an empty input.
        table = pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(block) + 1, column_names=self._names),
            pyarrow.csv.ParseOptions(delimiter=self._layout.shape.separator, newlines_in_values=multiline),
            pyarrow.csv.ConvertOptions(include_columns=names, column_types=dict.fromkeys(names, pa.binary())),
        )
        columns = [c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for c in table.columns]
        return dict(zip(positions, columns, strict=True))

    def _data_rows(self, block: bytes, table: dict[int, pa.Array]) -> NDArray[np.bool_] | None:
        """Which rows are data, each judged on its own cells; None if all are."""
        labels = _TOTAL_LABELS if self._format.total_rows != "keep" else frozenset()
        suspect = _is_in(table[0], labels | self._header_cells)
        if 1 in table and (blank := np.diff(buffers(table[0])[0]) == 0).any():
            suspect |= blank & _is_in(table[1], labels | self._header_cells)
        if not suspect.any():
            return None
        whole = self._parse(block, range(self._layout.shape.width), multiline=True)
        rows = zip(*(column.filter(suspect).to_pylist() for column in whole.values()), strict=True)
        keep = ~suspect
        keep[suspect] = [self._is_data(row, labels) for row in rows]
        return keep

    def _is_data(self, row: Sequence[bytes], labels: frozenset[bytes]) -> bool:
        cells = [cell.removeprefix(codecs.BOM_UTF8).strip().strip(b'"') for cell in row]
        names = [(position, name.strip()) for position, name in self._layout.names]
        if all(cells[position] == name for position, name in names):
            self._tally["malformed_rows"] += 1
            return False
        if len(names) > 1 and all(name in cells for _, name in names):
            raise DataError(
                f"a second header, {self._shown(row)}, has the columns in another order. "
                "Give the tables as separate files."
            )
        label = 0 if row[0] else 1
        if row[label] not in labels:
            return True
        if self._format.total_rows is None and any(map(_WORD.search, row[label + 1 :])):
            raise DataError(
                f"the row {self._shown(row)} could be a total or data. "
                "Say which with --total-rows skip or --total-rows keep."
            )
        self._tally.update(malformed_rows=1, total_rows=1)
        return False

    def _shown(self, row: Sequence[bytes]) -> str:
        return quoted(self._layout.shape.separator.encode().join(row))


def _is_in(cells: pa.Array, spellings: frozenset[bytes]) -> NDArray[np.bool_]:
    """Hashes only the cells whose first byte fits, which in most columns is none."""
    offsets, data = buffers(cells)
    if not len(data):
        return np.zeros(len(cells), bool)
    initials = np.zeros(256, bool)
    initials[[spelling[0] for spelling in spellings]] = True
    found = initials.take(data.take(offsets[:-1], mode="clip"))
    if found.any():
        listed = pc.is_in(cells.filter(found), pa.array(list(spellings), pa.binary()))
        found[found.copy()] = listed.to_numpy(zero_copy_only=False)
    return found
