"""Sends messages to a new topic, and remembers where and when the broker put each."""

import json
import time
import uuid
from typing import Any, NamedTuple

from confluent_kafka import Producer, TopicPartition

PATIENCE_SECONDS = 120


class Sent(NamedTuple):
    appended_ms: int
    partition: int
    offset: int
    row: Any


class Traffic:
    def __init__(self, broker, partitions, append_time=True):
        self.topic, self.sent, self._broker = f"test-{uuid.uuid4().hex}", [], broker
        broker.create_topic(self.topic, partitions, append_time)
        self._producer = self.producer()

    def producer(self, **settings):
        return Producer(
            {"bootstrap.servers": self._broker.servers, "enable.idempotence": True, "log_level": 0}
            | {name.replace("_", "."): value for name, value in settings.items()}
        )

    def send(self, placed, producer=None):
        """Takes `(partition, row)`. A dict goes as JSON, and anything else as it is."""
        producer, reports = self._producer if producer is None else producer, []
        for partition, row in placed:
            producer.produce(
                self.topic,
                json.dumps(row) if isinstance(row, dict) else row,
                partition=partition,
                on_delivery=lambda error, message, row=row: reports.append((error, message, row)),
            )
        assert producer.flush(PATIENCE_SECONDS) == 0
        for error, message, row in reports:
            assert error is None
            self.sent.append(Sent(message.timestamp()[1], message.partition(), message.offset(), row))

    def delete_before(self, partition, offset):
        """As retention would."""
        admin = self._broker.admin()
        for answer in admin.delete_records([TopicPartition(self.topic, partition, offset)]).values():
            answer.result(PATIENCE_SECONDS)


def wait_until(happened, pause=0.1):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not happened():
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(pause)
