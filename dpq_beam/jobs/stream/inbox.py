"""What a stream's input must offer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from dpq_beam.privacy.tally import Tally
from dpq_beam.sketch.summary import Integers

# A batch, and when each of its rows arrived, in microseconds. No row has any say in that.
Arrived = tuple[pa.RecordBatch, Integers]


@dataclass(frozen=True)
class Delivery:
    """Some new input.

    `description` is enough to read exactly these rows again, and `marks` is what the inbox must remember so
    as not to deliver them twice. Both are JSON, and both are in the journal before any row is used.
    """

    description: Any
    marks: dict[str, Any]
    batches: Iterable[Arrived]


class Inbox(ABC):
    """A growing input. It adds its counts of skipped rows to `tally`."""

    tally: Tally

    @abstractmethod
    def open(self, marks: dict[str, Any]) -> None:
        """Gets ready to go on after all the marks recorded so far."""

    @abstractmethod
    def poll(self) -> tuple[Delivery | None, int | None]:
        """New input, if any comes shortly, and an arrival time that all input after it will have reached."""

    @abstractmethod
    def replay(self, descriptions: Sequence[Any]) -> Iterator[Iterable[Arrived]]:
        """The batches of each earlier delivery again. Raises `DataError` if they are gone."""

    @property
    @abstractmethod
    def caught_up(self) -> bool:
        """Whether nothing is known to be waiting."""
