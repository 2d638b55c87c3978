"""A piece of a file that one worker can read on its own."""

from dataclasses import dataclass

from dpq_beam.io.files.columns import WantedColumns
from dpq_beam.io.files.csv_header import CsvLayout
from dpq_beam.io.files.format import FileFormat
from dpq_beam.io.files.parquet import FieldPath
from dpq_beam.io.files.sources import Source


@dataclass(frozen=True)
class FileSplit:
    """What to read, and all that planning settled about how.

    Attributes:
        source: The file.
        columns: The wanted columns.
        format: With what was detected filled in. Its `kind` is None only for an empty file.
        size: This split's share of the stored bytes.
        detected: The format in a few words, for the operator.
        span: Bytes of a text file or row groups of a Parquet file; None for a whole text file as a stream.
        layout: A CSV file's.
        paths: The wanted fields of a JSON or Parquet file.
        spread: Whether a JSON file is an array, or has objects that run over several lines.
        kept_integers: The text columns that stay int64.
        constants: Columns that the file's folders give, by name. They are not among `columns`.
        output: All the wanted columns, if there are constants.
    """

    source: Source
    columns: WantedColumns
    format: FileFormat
    size: int
    detected: str = "empty"
    span: range | None = None
    layout: CsvLayout | None = None
    paths: tuple[FieldPath, ...] = ()
    spread: bool = False
    kept_integers: frozenset[str] = frozenset()
    constants: tuple[tuple[str, str], ...] = ()
    output: WantedColumns | None = None

    @property
    def path(self) -> str:
        return self.source.path
