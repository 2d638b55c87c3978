"""A Kafka topic of JSON messages. A message arrives when the broker appends it."""

import time
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import methodcaller
from typing import Any

import confluent_kafka
import numpy as np
import xxhash

from dpq_beam.io.errors import DataError, UsageError, quoted
from dpq_beam.io.files.json_lines import parse_messages
from dpq_beam.io.job import Job
from dpq_beam.io.stream.inbox import Arrived, Delivery, Inbox
from dpq_beam.io.stream.journal import BEFORE_ALL_TIME
from dpq_beam.io.stream.kafka_client import KafkaClient
from dpq_beam.privacy.tally import Tally

_MOST_MESSAGES = 50_000
_WAIT_SECONDS = 0.1
_SURVEY_SECONDS = 0.2
_START_SECONDS, _REQUEST_SECONDS = 15, 2

_GONE = (confluent_kafka.KafkaError._AUTO_OFFSET_RESET, confluent_kafka.KafkaError.OFFSET_OUT_OF_RANGE)


class Topic(Inbox):
    """Reads every partition. The clock is the slowest partition's, so a lopsided backlog loses nothing.

    A partition's time is that of its last message or, once it has been read to an end that the broker
    reported, the time of that report less `settle` seconds, which allows for the two machines' clocks.
    """

    def __init__(
        self, name: str, settings: Mapping[str, str], job: Job, settle: float, from_latest: bool
    ) -> None:
        self._name, self._job, self._settle, self._from_latest = name, job, int(settle * 10**6), from_latest
        self._client = KafkaClient(settings)
        self._consumer = self._client.consumer()
        self.tally = Tally()
        self._recorded: dict[int, int] = {}
        self._positions: dict[int, int] = {}
        self._times: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._surveyed_at, self._answering = BEFORE_ALL_TIME, True

    def open(self, marks: dict[str, Any]) -> None:
        self._recorded = {int(partition): offset for partition, offset in marks.items()}
        try:
            self._survey(_START_SECONDS, from_latest=self._from_latest and not marks)
        except confluent_kafka.KafkaException as error:
            self._consumer.poll(0)  # the cause, such as a refused password, comes as a callback
            raise UsageError(
                f"Cannot read the Kafka topic {quoted(self._name)}: "
                f"{self._client.last_error or self._client.described(error)}. "
                "Check --kafka-topic, --kafka-servers and the client's settings."
            ) from None

    @property
    def caught_up(self) -> bool:
        return self._answering and all(self._positions[p] >= end for p, end in self._ends.items())

    def _survey(self, timeout: float, *, from_latest: bool = False) -> None:
        """Asks which partitions there are, and where they end."""
        asked_at = time.time_ns() // 1000
        topic = self._consumer.list_topics(self._name, timeout).topics[self._name]
        if topic.error or not topic.partitions:
            raise confluent_kafka.KafkaException(topic.error or "it has no partitions")
        ends = self._offsets(topic.partitions, confluent_kafka.OFFSET_END, timeout)
        if new := ends.keys() - self._positions.keys():
            starts = ends if from_latest else self._offsets(new, confluent_kafka.OFFSET_BEGINNING, timeout)
            positions = {partition: self._recorded.get(partition, starts[partition]) for partition in new}
            self._consumer.incremental_assign(self._partitions(positions))
            self._positions |= positions
            self._times |= dict.fromkeys(new, BEFORE_ALL_TIME)
        self._ends, self._surveyed_at = ends, asked_at

    def _offsets(self, partitions: Iterable[int], which: int, timeout: float) -> dict[int, int]:
        found = self._consumer.offsets_for_times(self._partitions(dict.fromkeys(partitions, which)), timeout)
        for answer in found:
            if answer.error or answer.offset < 0:
                raise confluent_kafka.KafkaException(answer.error or "a partition has no leader")
        return {answer.partition: answer.offset for answer in found}

    def _partitions(self, offsets: Mapping[int, int]) -> list[Any]:
        return [confluent_kafka.TopicPartition(self._name, *place) for place in offsets.items()]

    def poll(self) -> tuple[Delivery | None, int | None]:
        if time.time() > self._surveyed_at / 10**6 + _SURVEY_SECONDS:
            try:
                self._survey(_REQUEST_SECONDS)
                self._answering = True
            except confluent_kafka.KafkaException as error:
                self._answering = False
                self._client.warn(error)
        messages = self._consume(self._consumer, self._positions, _MOST_MESSAGES)
        spans: dict[str, list[int]] = {}
        delivery = None
        if messages:
            values, appended, partitions, offsets = self._in_order(messages)
            for partition in np.unique(partitions).tolist():
                own = partitions == partition
                spans[str(partition)] = [int(offsets[own].min()), int(offsets[own].max()) + 1]
                self._positions[partition] = max(self._positions[partition], spans[str(partition)][1])
                self._times[partition] = max(self._times[partition], int(appended[own].max()))
        # A partition's starting place is recorded too, or a restart could start it later.
        if marks := {
            p: at for p, at in self._positions.items() if p not in self._recorded or str(p) in spans
        }:
            self._recorded |= marks
            batches = [self._parsed(values, appended, self.tally)] if messages else []
            description = {"spans": spans, "digest": _digest(values if messages else [])}
            delivery = Delivery(description, {str(p): at for p, at in marks.items()}, batches)
        reported = self._surveyed_at - self._settle
        for partition, end in self._ends.items():
            if self._positions[partition] >= end:
                self._times[partition] = max(self._times[partition], reported)
        return delivery, min(reported, *self._times.values())

    def _consume(self, consumer: Any, reached: dict[int, int], most: int) -> list[Any]:
        """Messages. `reached` notes each partition's end, which can lie past its last message."""
        messages = consumer.consume(most, _WAIT_SECONDS)
        errors = list(map(methodcaller("error"), messages))
        if not any(errors):
            return messages
        for message, error in zip(messages, errors, strict=True):
            if error and error.code() == confluent_kafka.KafkaError._PARTITION_EOF:
                reached[message.partition()] = max(reached[message.partition()], message.offset())
            elif error and (error.code() in _GONE or error.fatal()):
                raise self._gone()
            elif error:
                self._client.warn(error)
        return [message for message, error in zip(messages, errors, strict=True) if not error]

    def _in_order(self, messages: list[Any]) -> tuple[list[bytes | None], Any, Any, Any]:
        """Values, append times, partitions and offsets, in an order that a replay finds again."""
        kind = type(messages[0])
        partitions, offsets = (
            np.fromiter(map(get, messages), np.int64) for get in (kind.partition, kind.offset)
        )
        kinds, appended = (np.array(column) for column in zip(*map(kind.timestamp, messages), strict=True))
        by_sender = kinds != confluent_kafka.TIMESTAMP_LOG_APPEND_TIME
        if self._job.intake.plan.windows and by_sender.any():
            raise UsageError(
                f"Messages in {quoted(self._name)} carry their senders' times, so one message could close "
                "everyone's window. Set the topic's message.timestamp.type to LogAppendTime and, to pass "
                "over older messages, start a new --state with --kafka-start latest."
            )
        order = np.lexsort((offsets, partitions, np.where(by_sender, 0, appended)))
        values = np.array(list(map(kind.value, messages)), object)[order].tolist()
        return values, appended[order] * 1000, partitions[order], offsets[order]

    def _parsed(self, values: list[bytes | None], appended: Any, tally: Tally) -> Arrived:
        batch, counts = parse_messages(values, self._job.columns, self._job.format)
        tally.update(counts)
        return batch, appended

    def replay(self, descriptions: Sequence[Any]) -> Iterator[Iterable[Arrived]]:
        steps = [{int(p): span for p, span in description["spans"].items()} for description in descriptions]
        reached = {p: first for spans in reversed(steps) for p, (first, _) in spans.items()}
        consumer, waiting = self._client.consumer(), defaultdict[int, deque[Any]](deque)
        consumer.assign(self._partitions(reached))
        try:
            for spans, description in zip(steps, descriptions, strict=True):
                self._fill(consumer, waiting, reached, spans)
                messages = []
                for partition, (first, end) in spans.items():
                    while waiting[partition] and waiting[partition][0].offset() < end:
                        if (message := waiting[partition].popleft()).offset() >= first:
                            messages.append(message)
                values, appended, _, _ = self._in_order(messages) if messages else ([], None, None, None)
                if _digest(values) != description["digest"]:
                    raise self._gone()
                yield [self._parsed(values, appended, Tally())] if values else []
        finally:
            consumer.close()

    def _fill(
        self,
        consumer: Any,
        waiting: dict[int, deque[Any]],
        reached: dict[int, int],
        spans: dict[int, list[int]],
    ) -> None:
        """Reads until a step's messages are all waiting. Partitions that run far ahead are paused."""
        while short := {p: 0 for p, (_, end) in spans.items() if reached[p] < end}:
            if any(self._ends.get(p, 0) < spans[p][1] for p in short):
                raise self._gone()
            ahead = {p: 0 for p, held in waiting.items() if len(held) > 4 * _MOST_MESSAGES and p not in short}
            consumer.pause(self._partitions(ahead))
            consumer.resume(self._partitions(short))
            for message in self._consume(consumer, reached, _MOST_MESSAGES):
                held = waiting[partition := message.partition()]
                held.append(message)
                reached[partition] = max(reached[partition], message.offset() + 1)

    def _gone(self) -> DataError:
        return DataError(
            f"Messages that the stream still needs are gone from the Kafka topic {quoted(self._name)}. Keep "
            "its retention above what a restart replays. To start afresh, at the cost of a new budget, give "
            "--state and --output new folders."
        )


def _digest(values: list[bytes | None]) -> str:
    return f"{len(values)}:{xxhash.xxh3_128_hexdigest(b''.join(filter(None, values)))}"
