"""What the operator is told about the formats of the files."""

from collections import defaultdict
from collections.abc import Sequence

from dpq_beam.cli.messages import tell
from dpq_beam.io.files.split import FileSplit

_MOST_FORMATS_TOLD = 5


def tell_formats(splits: Sequence[FileSplit]) -> None:
    files = defaultdict[str, dict[str, None]](dict)
    for split in splits:
        files[split.detected][split.source.label] = None
    for detected, (first, *others) in list(files.items())[:_MOST_FORMATS_TOLD]:
        tell(f"Reading {first}{f' and {len(others):,} more' if others else ''}: {detected}.")
    if len(files) > _MOST_FORMATS_TOLD:
        tell(f"The other files have {len(files) - _MOST_FORMATS_TOLD:,} more formats.")
