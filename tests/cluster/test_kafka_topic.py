"""What a real topic delivers, and how far its clock goes."""

import itertools
import time

import pytest
from confluent_kafka.admin import NewPartitions

from dpq_beam.cli.arguments import plan_of
from dpq_beam.io.errors import DataError, UsageError
from dpq_beam.io.files.format import FileFormat
from dpq_beam.jobs.reading import Job
from dpq_beam.jobs.stream import kafka
from dpq_beam.privacy.job.stages import Stages
from tests.cluster.traffic import Traffic, wait_until

pytestmark = pytest.mark.cluster

WINDOWED = {"value": "n", "epsilon": 1.0, "delta": 1e-6, "window": "1s"}
EACH_ROW = WINDOWED | {"each_row": True}
FIRST_WINDOWS = WINDOWED | {
    "privacy_unit": ["user"],
    "max_contributions_per_partition": 1,
    "max_windows_contributed": "2",
}


class Reader:
    def __init__(self, broker, traffic, flags=EACH_ROW, marks=None, latest=False, settings=None):
        job = Job(Stages(plan_of(flags)), FileFormat(), None)
        settings = {"bootstrap.servers": broker.servers} | (settings or {})
        self.topic = kafka.Topic(traffic.topic, settings, job, 2, latest)
        self.marks, self.steps, self.numbers, self.clock = dict(marks or {}), [], [], -(2**63)
        self.topic.open(self.marks)

    def poll(self):
        delivery, clock = self.topic.poll()
        if delivery:
            self.marks |= delivery.marks
            self.steps.append(delivery.description)
            for batch, arrivals in delivery.batches:
                assert arrivals.min() >= self.clock, "The clock had passed a message still to come."
                self.numbers += batch["n"].to_pylist()
        self.clock = max(self.clock, clock)
        return self

    def read_to_now(self):
        now = time.time_ns() // 1000
        wait_until(lambda: self.poll().clock > now, pause=0)
        return self.numbers

    def replayed(self, steps):
        return [n for step in self.topic.replay(steps) for batch, _ in step for n in batch["n"].to_pylist()]


def numbered(partitions, start=0):
    return [(partition, {"n": n, "user": "u" * 50}) for n, partition in enumerate(partitions, start)]


@pytest.fixture
def backlog(broker, monkeypatch):
    """Of 24 partitions one is busy, four are quiet and the rest idle. It takes many fetches to read."""
    monkeypatch.setattr(kafka, "_MOST_MESSAGES", 500)
    monkeypatch.setattr(kafka, "_MOST_HELD", 1000)
    traffic = Traffic(broker, 24)
    for _ in range(40):
        traffic.send(numbered([0] * 500 + [1, 2, 3, 23] * 50, len(traffic.sent)))
    return traffic


SMALL_FETCHES = {"max.partition.fetch.bytes": "50000"}


def test_a_lopsided_backlog_is_read_once_and_replayed_alike(broker, backlog):
    reader = Reader(broker, backlog, settings=SMALL_FETCHES)
    assert sorted(reader.read_to_now()) == list(range(len(backlog.sent)))
    assert len(reader.steps) > 40
    restarted = Reader(broker, backlog, marks=reader.marks)
    assert restarted.replayed(reader.steps) == reader.numbers
    some = reader.steps[5::7]  # a restart needs only the steps of open windows
    assert restarted.replayed(some) == [n for step in some for n in restarted.replayed([step])]
    assert restarted.read_to_now() == []


def test_fetches_have_no_say_in_which_windows_a_unit_keeps(broker, backlog):
    first = Reader(broker, backlog, FIRST_WINDOWS, settings=SMALL_FETCHES)
    wait_until(lambda: len(first.poll().numbers) > 5000, pause=0)
    # It stops with messages held, which the next reader must still deliver.
    second = Reader(broker, backlog, FIRST_WINDOWS, marks=first.marks)
    assert second.replayed(first.steps) + second.read_to_now() == [s.row["n"] for s in sorted(backlog.sent)]


def test_an_open_transaction_makes_nobody_late(broker):
    traffic = Traffic(broker, 1)
    sender = traffic.producer(transactional_id=traffic.topic, transaction_timeout_ms=600_000)
    sender.init_transactions(60)
    sender.begin_transaction()
    traffic.send([(0, {"n": -1})], sender)
    traffic.send(numbered([0] * 10))
    reader, until = Reader(broker, traffic), time.monotonic() + 3
    wait_until(lambda: reader.poll() and time.monotonic() > until, pause=0)
    assert reader.numbers == [] and reader.clock <= traffic.sent[0][0] * 1000
    sender.abort_transaction(60)
    assert reader.read_to_now() == list(range(10))
    assert reader.replayed(reader.steps) == list(range(10))


def test_starting_at_the_end_holds_across_restarts_and_new_partitions(broker):
    traffic = Traffic(broker, 2)
    traffic.send(numbered([0, 1], start=-2))
    marks = Reader(broker, traffic, latest=True).poll().marks
    traffic.send(numbered([0, 1]))
    reader, admin = Reader(broker, traffic, marks=marks, latest=True), broker.admin()
    admin.create_partitions([NewPartitions(traffic.topic, 3)])[traffic.topic].result(60)
    wait_until(lambda: len(admin.list_topics(traffic.topic, 60).topics[traffic.topic].partitions) == 3)
    traffic.send(numbered([2], start=2), traffic.producer())
    assert sorted(reader.read_to_now()) == [0, 1, 2]


@pytest.mark.parametrize("mark", [3, 99], ids=["expired", "topic made anew"])
def test_unread_messages_that_are_gone_stop_it_before_the_clock_moves(broker, mark):
    traffic = Traffic(broker, 1)
    traffic.send(numbered([0] * 10))
    traffic.delete_before(0, 5)
    with pytest.raises(DataError, match="gone"):
        Reader(broker, traffic, marks={"0": mark})


def test_other_messages_at_the_recorded_offsets_are_noticed(broker):
    first, second = Traffic(broker, 1), Traffic(broker, 1)
    first.send(numbered([0] * 10))
    second.send(numbered(itertools.repeat(0, 10), start=1))
    reader = Reader(broker, first)
    wait_until(lambda: len(reader.poll().numbers) == 10, pause=0)
    with pytest.raises(DataError, match="gone"):
        Reader(broker, second, marks=reader.marks).replayed(reader.steps)


def test_senders_times_are_refused_for_windows_only(broker):
    traffic = Traffic(broker, 1, append_time=False)
    traffic.send(numbered([0] * 3))
    with pytest.raises(UsageError, match="LogAppendTime"):
        Reader(broker, traffic).read_to_now()
    continual = {"value": "n", "epsilon": 1.0, "each_row": True, "continual": True}
    reader = Reader(broker, traffic, continual)
    wait_until(lambda: reader.topic.poll() and reader.topic.tally["bytes_read"], pause=0)
    assert reader.topic.active_at > 0


@pytest.mark.parametrize(
    ("trusted", "message"), [(True, "Authentication failed"), (False, "certificate verify failed")]
)
def test_a_wrong_password_or_certificate_is_explained_with_no_secret(
    broker, monkeypatch, caplog, capfd, trusted, message
):
    monkeypatch.setattr(kafka, "_START_SECONDS", 6)
    settings = {
        "bootstrap.servers": broker.sasl_servers,
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "reader",
        "sasl.password": "not-the-password",
        "debug": "all",
    }
    if trusted:
        settings["ssl.ca.location"] = str(broker.certificate)
    with pytest.raises(UsageError, match=message) as refusal:
        Reader(broker, Traffic(broker, 1), settings=settings)
    assert "not-the-password" not in "".join([str(refusal.value), caplog.text, *capfd.readouterr()])


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"auto.offset.reset": "latest"}, "cannot be changed"), ({"sasl.pasword": "hunter2"}, "sasl.pasword")],
)
def test_wrong_settings_are_refused(broker, settings, message):
    with pytest.raises(UsageError, match=message) as refusal:
        Reader(broker, Traffic(broker, 1), settings=settings)
    assert "hunter2" not in str(refusal.value)
