"""Messages a second from a backlog in Kafka, against a bare consumer that only parses them."""

import json
import tempfile
import time

import confluent_kafka

from benchmarks.measuring import JOB, made_up_rows, print_table, seconds, verdict
from benchmarks.services import kafka_broker
from benchmarks.streams import streaming

MESSAGES, PARTITIONS, TOPIC = 4 * 10**6, 4, "rows"


def _produce(servers: str) -> None:
    producer = confluent_kafka.Producer({"bootstrap.servers": servers, "linger.ms": 50})
    messages = [json.dumps(row).encode() for row in made_up_rows(50_000, 10, 5000).to_pylist()]
    for _ in range(MESSAGES // len(messages)):
        for number, message in enumerate(messages):
            producer.produce(TOPIC, message, partition=number % PARTITIONS)
        producer.flush()


def _only_parse(servers: str) -> None:
    # The command's fetch settings: with the client's own it would stall for a second at a time.
    settings = {"bootstrap.servers": servers, "group.id": "bare", "fetch.queue.backoff.ms": 20}
    consumer, parsed = confluent_kafka.Consumer({**settings, "enable.auto.commit": False}), 0
    consumer.assign([confluent_kafka.TopicPartition(TOPIC, partition, 0) for partition in range(PARTITIONS)])
    while parsed < MESSAGES:
        for message in consumer.consume(50_000, 0.1):
            json.loads(message.value() or b"")
            parsed += 1
    consumer.close()


def _stream_seconds(servers: str) -> float:
    """From when it starts watching until every message has been released, in windows of its arrival."""
    flags = [
        "--kafka-topic",
        TOPIC,
        "--kafka-servers",
        servers,
        *JOB,
        "--each-row",
        "--window",
        "5s",
        "-q",
        "0.5",
    ]
    with tempfile.TemporaryDirectory() as state, streaming(*flags, "--state", state) as (_, rows):
        start, released = time.perf_counter(), 0
        for row in rows:
            released += int(row["noisy_count"])
            if released > 0.999 * MESSAGES:
                return time.perf_counter() - start
    raise RuntimeError("The stream ended early.")


def main() -> None:
    with kafka_broker() as broker:
        broker.create_topic(TOPIC, PARTITIONS)
        _produce(broker.servers)
        bare = MESSAGES / seconds(lambda: _only_parse(broker.servers), 2)
        ours = MESSAGES / _stream_seconds(broker.servers)
    header = ["dpq stream, messages/s", "A bare consumer's", "Ratio", "Target, 0.5"]
    print_table(header, [[ours, bare, ours / bare, verdict(ours >= bare / 2)]])
