"""Where the rows of a CSV file begin and end.

An ordinary parser lets one stray quote swallow every row up to the next quote. Here a line with an open quote
takes in later lines only if the result is a strictly well-formed row of the header's width. Otherwise that
one line is malformed, and the next starts afresh.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpq_beam.io.errors import DataError, quoted
from dpq_beam.io.files.conversion import buffers, matches
from dpq_beam.io.files.limits import MAX_COLUMNS, MAX_MULTILINE_BYTES
from dpq_beam.io.files.lines import split_lines
from dpq_beam.privacy.tally import Tally

# Stands in for the separator of a file with one column, where a comma belongs to the number.
NO_SEPARATOR = "\x1f"


class Dialect:
    """The grammar of cells for one separator."""

    def __init__(self, separator: str) -> None:
        self.separator = separator.encode()
        mark = rf"\x{ord(separator):02x}"
        pad = "" if separator == " " else " *"
        inside = r'(?:[^"]++|"")*+'
        # Text after a closing quote, and a quote inside an unquoted cell, are kept as Arrow keeps them.
        self._loose = re.compile(rf'{pad}"({inside})"([^{mark}]*)|(?!{pad}")([^{mark}]*)'.encode())
        self._strict = re.compile(rf'(?:{pad}"({inside})"{pad}|([^"{mark}\r\n]*+))(?=[{mark}\r\n])'.encode())
        # The same in RE2, for lines that Arrow splits as `split_line` does.
        unquoted = rf'[^"{mark}\r\n][^{mark}\r\n]*'
        bare = rf'{pad}(?:[^ "{mark}\r\n][^{mark}\r\n]*)?'
        in_quotes = rf'"(?:[^"\r\n]|"")*"(?:{unquoted})?'
        self.plain_lines = rf"\A(?:(?:{in_quotes}|{bare})[{mark}\r\n])*\z"
        self._closed_lines = rf"\A(?:(?:{pad}{in_quotes}|{bare})[{mark}\r\n])*\z"
        self.quoted_cell = rf'(^|{mark})"(?:[^"]|"")*"'

    def split_line(self, line: bytes) -> list[bytes] | None:
        """The cells of one line without its end, or None if it leaves a quote open."""
        if b'"' not in line:
            return line.split(self.separator, MAX_COLUMNS)
        cells: list[bytes] = []
        position = 0
        while position <= len(line) and len(cells) <= MAX_COLUMNS:
            if not (cell := self._loose.match(line, position)):
                return None
            cells.append(cell[3] if cell[1] is None else cell[1].replace(b'""', b'"') + cell[2])
            position = cell.end() + 1
        return cells

    def split_multiline(self, data: bytes, start: int, most: int) -> tuple[list[bytes], int] | None:
        """The cells of a strictly well-formed row of at most `most` cells, and where its last line ends."""
        cells: list[bytes] = []
        position = start
        while len(cells) < most and (cell := self._strict.match(data, position, start + MAX_MULTILINE_BYTES)):
            text = cell[2] if cell[1] is None else cell[1].replace(b'""', b'"')
            cells.append(text.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
            if data[cell.end()] in b"\r\n":
                return cells, cell.end()
            position = cell.end() + 1
        return None

    def is_plain(self, block: bytes) -> bool:
        """Whether every line closes its quotes, and Arrow would find the same cells in it."""
        return b'"' not in block or bool(matches(pa.array([block], pa.binary()), self.plain_lines)[0])

    def is_closed(self, block: bytes) -> bool:
        """Whether every line closes its quotes."""
        return b'"' not in block or bool(matches(pa.array([block], pa.binary()), self._closed_lines)[0])


@dataclass(frozen=True)
class Shape:
    """What a row must look like.

    Attributes:
        width: The header's cells, and any blank ones with which the file's rows end.
        named: The header's cells, less any blank ones at the end, which rows need not have.
        values: The positions of the wanted numbers and times.
    """

    separator: str
    width: int
    named: int
    values: tuple[int, ...]


class Framer:
    """Rewrites blocks of lines so that Arrow finds exactly the rows that are there."""

    def __init__(self, shape: Shape, quoted_newlines: bool | None, tally: Tally) -> None:
        self.dialect = Dialect(shape.separator)
        self._shape, self._quoted_newlines, self._tally = shape, quoted_newlines, tally

    def blocks(self, blocks: Iterable[bytes]) -> Iterator[tuple[bytes, bool]]:
        """Blocks of whole rows, and whether each is mended. One that is not may still hold ragged rows."""
        rest = b""
        for block in blocks:
            if not rest and self.dialect.is_plain(block):
                yield block, False
                continue
            block = rest + block
            mended, used = self.mend(block, final=False)
            rest = block[used:]
            yield mended, True
        if rest:
            yield self.mend(rest, final=True)[0], True

    def mend(self, block: bytes, *, final: bool) -> tuple[bytes, int]:
        """The block's good rows, each of the header's width, and how many of its bytes are settled.

        Unless the block is `final`, it is settled only up to an open quote that later lines might close.
        """
        lines = split_lines(block)
        odd = np.zeros(len(lines), bool)
        bare = lines
        if b'"' in block:
            odd = ~matches(lines, self.dialect.plain_lines)
            bare = pc.replace_substring_regex(lines, self.dialect.quoted_cell, r"\1")
        odd |= pc.count_substring(bare, self._shape.separator).to_numpy() != self._shape.width - 1
        offsets = buffers(lines)[0]
        pieces, done = [], 0
        for start, stop in zip(offsets[:-1][odd].tolist(), offsets[1:][odd].tolist(), strict=True):
            if start < done:
                continue
            pieces.append(block[done:start])
            line = block[start:stop].rstrip(b"\r\n")
            cells, done = self.dialect.split_line(line), start + len(line)
            if cells is None and self._quoted_newlines is not False:
                row = self.dialect.split_multiline(block, start, self._shape.width)
                if row is None and not final and len(block) - start < MAX_MULTILINE_BYTES:
                    return b"".join(pieces), start
                if row is not None and self._fits(row[0]):
                    self._check_swallowed(line, block[stop : row[1]])
                    cells, done = row
            if cells is not None and self._fits(cells):
                pieces.append(self._written(cells))
            elif cells is None or any(cell.strip(b" \t\0\x1a") for cell in cells):
                self._tally["malformed_rows"] += 1
        pieces.append(block[done:])
        return b"".join(pieces), len(block)

    def _fits(self, cells: Sequence[bytes]) -> bool:
        # Not even a blank cell in excess: an unquoted 1,234 would push one off the end, and be read as 1.
        return self._shape.named <= len(cells) <= self._shape.width

    def _written(self, cells: list[bytes]) -> bytes:
        cells = cells + [b""] * (self._shape.width - len(cells))
        return self.dialect.separator.join([b'"' + cell.replace(b'"', b'""') + b'"' for cell in cells])

    def _check_swallowed(self, first: bytes, later: bytes) -> None:
        """Two stray quotes can pair up into one well-formed cell, with other people's rows inside it."""
        if self._quoted_newlines:
            return
        for line in later.splitlines()[:-1]:
            cells = self.dialect.split_line(line)
            if (
                line
                and cells
                and self._fits(cells)
                and all(_like_a_value(cells[i]) for i in self._shape.values)
            ):
                raise DataError(
                    f"the quote that opens in the line {quoted(first)} takes in the line {quoted(line)}, "
                    "which reads as a row of its own. Pass --quoted-newlines if it is part of a cell, or "
                    "--no-quoted-newlines if each line is a row."
                )


def _like_a_value(cell: bytes) -> bool:
    """Errs towards yes. A line with no value in it adds nothing to a release, swallowed or not."""
    digits = len(cell) - len(cell.translate(None, b"0123456789"))
    return 4 * digits >= len(cell.strip()) > 0 or b"inf" in cell[:8].lower()
