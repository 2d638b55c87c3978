"""A real Dask cluster and a real Kafka broker, on loopback, for the benchmarks and the cluster tests."""

import base64
import contextlib
import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

_HOST = "127.0.0.1"
_START_SECONDS = 120
_PROJECT = Path(__file__).resolve().parent.parent
_ADVICE = "`./run_local.sh cluster` sets it up."


class ServiceError(RuntimeError):
    """A prerequisite is missing, or a service did not start."""


class _Processes:
    """The processes that one service has started, with their logs in a folder of its own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._logs: dict[subprocess.Popen[bytes], Path] = {}

    def start(self, command: Sequence[str], **environment: str) -> subprocess.Popen[bytes]:
        path = self.folder / f"process-{len(self._logs)}.log"
        with path.open("wb") as log:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self._logs[process] = path
        return process

    def log(self, process: subprocess.Popen[bytes]) -> str:
        return self._logs[process].read_text(errors="replace")

    def wait_for(self, what: str, ready: Callable[[], bool], *needed: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not ready():
            for process in needed:
                if process.poll() is not None or time.monotonic() > deadline:
                    raise ServiceError(f"{what} did not start. Its log ends:\n{self.log(process)[-3000:]}")
            time.sleep(0.1)

    def stop(self) -> None:
        for process in self._logs:
            _kill(process)


@contextlib.contextmanager
def _processes() -> Iterator[_Processes]:
    with tempfile.TemporaryDirectory(prefix="dpq-service-") as folder:
        processes = _Processes(Path(folder))
        try:
            yield processes
        finally:
            processes.stop()


def _kill(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


def _free_ports(count: int) -> list[int]:
    with contextlib.ExitStack() as held:  # all at once, so that they differ
        return [held.enter_context(socket.create_server((_HOST, 0))).getsockname()[1] for _ in range(count)]


def _answers(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_connection((_HOST, port), timeout=1):
        return True
    return False


def _require(module: str, extra: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise ServiceError(f"{module} is not installed. It comes with dpq-beam[{extra}]. {_ADVICE}")


class DaskCluster:
    """A scheduler at `address`, and workers of one thread each. `client` is connected to it."""

    def __init__(self, processes: _Processes, workers: int) -> None:
        from distributed import Client

        self._processes, self._size = processes, workers
        self._workers: list[subprocess.Popen[bytes]] = []
        (port,) = _free_ports(1)
        self.address = f"tcp://{_HOST}:{port}"
        scheduler = self._start("dask_scheduler", "--port", str(port))
        self._start_workers()
        processes.wait_for("Dask's scheduler", lambda: _answers(port), scheduler)
        self.client: Any = Client(self.address, set_as_default=False, timeout=_START_SECONDS)

    @property
    def worker_pids(self) -> list[int]:
        """Of the workers that are alive."""
        return [worker.pid for worker in self._workers if worker.poll() is None]

    def kill_worker(self, pid: int) -> None:
        """As `kill -9` would. Nothing takes its place until `replace_workers` is called."""
        (worker,) = (worker for worker in self._workers if worker.pid == pid)
        _kill(worker)

    def replace_workers(self) -> None:
        """Starts a worker for each that has died, and waits until all of them have joined."""
        self._start_workers()
        alive = [worker for worker in self._workers if worker.poll() is None]

        def joined() -> bool:
            pids = self.client.run(os.getpid, on_error="ignore").values()
            return set(pids) == {worker.pid for worker in alive}

        self._processes.wait_for("A Dask worker", joined, *alive)

    def _start_workers(self) -> None:
        # With no nanny a worker is one process, and stays dead. Importing early keeps that out of timings.
        flags = "--no-nanny", "--nthreads=1", "--memory-limit=0", "--preload=dpq_beam.jobs.batch"
        for _ in range(self._size - len(self.worker_pids)):
            self._workers.append(self._start("dask_worker", self.address, *flags))

    def _start(self, program: str, *flags: str) -> subprocess.Popen[bytes]:
        # Even with no dashboard Dask serves HTTP, by default on every interface.
        loopback = "--host", _HOST, "--no-dashboard", "--dashboard-address", f"{_HOST}:0"
        return self._processes.start(
            [sys.executable, "-m", f"distributed.cli.{program}", *flags, *loopback],
            PYTHONPATH=os.pathsep.join(filter(None, [str(_PROJECT), os.environ.get("PYTHONPATH")])),
            DASK_TEMPORARY_DIRECTORY=str(self._processes.folder),
        )


@contextlib.contextmanager
def dask_cluster(workers: int = 2) -> Iterator[DaskCluster]:
    _require("distributed", "dask")
    with _processes() as processes:
        cluster = DaskCluster(processes, workers)
        with contextlib.closing(cluster.client):
            cluster.replace_workers()
            yield cluster


class KafkaBroker:
    """One KRaft node at `servers`.

    At `sasl_servers` it asks for a name and a password (SASL/PLAIN), over TLS
    with the self-signed `certificate`.
    """

    def __init__(self, processes: _Processes, jars: Path, passwords: Mapping[str, str]) -> None:
        self._processes = processes
        self._port, sasl_port, controller_port = _free_ports(3)
        self.servers, self.sasl_servers = f"{_HOST}:{self._port}", f"{_HOST}:{sasl_port}"
        listeners = f"PLAINTEXT://{self.servers},SASL_SSL://{self.sasl_servers}"
        users = "".join(f' user_{name}="{password}"' for name, password in passwords.items())
        keys, keys_password = processes.folder / "keys.p12", uuid.uuid4().hex
        self.certificate = processes.folder / "certificate.pem"
        keytool = "keytool", "-keystore", str(keys), "-storepass", keys_password
        self._prepare(
            *keytool, "-genkeypair", "-keyalg", "RSA", "-dname", "CN=dpq", "-ext", f"SAN=IP:{_HOST}"
        )
        self._prepare(*keytool, "-exportcert", "-rfc", "-file", str(self.certificate))
        settings = {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{_HOST}:{controller_port}",
            "controller.listener.names": "CONTROLLER",
            "listeners": f"{listeners},CONTROLLER://{_HOST}:{controller_port}",
            "advertised.listeners": listeners,
            "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL,CONTROLLER:PLAINTEXT",
            "ssl.keystore.type": "PKCS12",
            "ssl.keystore.location": keys,
            "ssl.keystore.password": keys_password,
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_ssl.plain.sasl.jaas.config": "org.apache.kafka.common.security.plain."
            f"PlainLoginModule required{users};",
            "log.dirs": processes.folder / "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 1,
        }
        self._settings = processes.folder / "server.properties"
        self._settings.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        self._java = ["java", "-Xmx1g", "-XX:+UseSerialGC", "-cp", str(jars / "*")]
        name = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
        self._prepare(
            *self._java,
            "kafka.tools.StorageTool",
            "format",
            f"--cluster-id={name}",
            "-c",
            str(self._settings),
        )
        self.start()

    def _prepare(self, *command: str) -> None:
        process = self._processes.start(command)
        if process.wait(_START_SECONDS):
            raise ServiceError(f"Kafka, which needs Java 17 or later, said:\n{self._processes.log(process)}")

    @property
    def pid(self) -> int:
        return self._process.pid

    def start(self) -> None:
        """On the same ports and with the same data, after `stop`."""
        self._process = self._processes.start([*self._java, "kafka.Kafka", str(self._settings)])
        self._processes.wait_for("Kafka", lambda: _answers(self._port) and self._is_serving(), self._process)

    def stop(self) -> None:
        """As `kill -9` would."""
        _kill(self._process)

    def restart(self) -> None:
        self.stop()
        self.start()

    def admin(self) -> Any:
        """Keep it until its requests have been answered."""
        from confluent_kafka.admin import AdminClient

        return AdminClient({"bootstrap.servers": self.servers, "log_level": 0})

    def create_topic(self, name: str, partitions: int, append_time: bool = True) -> None:
        """With `append_time` the broker stamps the messages; without it their senders do."""
        from confluent_kafka.admin import NewTopic

        admin, stamps = self.admin(), "LogAppendTime" if append_time else "CreateTime"
        topic = NewTopic(name, partitions, config={"message.timestamp.type": stamps})
        admin.create_topics([topic])[name].result(_START_SECONDS)
        self._processes.wait_for(f"The topic {name}", lambda: self._is_serving(name), self._process)

    def _is_serving(self, topic: str | None = None) -> bool:
        """Whether every partition, of one topic or of all, answers."""
        from confluent_kafka import KafkaException, TopicPartition
        from confluent_kafka.admin import OffsetSpec

        admin = self.admin()
        try:
            found = admin.list_topics(topic, timeout=2)
            ends = {
                TopicPartition(name, partition): OffsetSpec.latest()
                for name, described in found.topics.items()
                for partition in described.partitions
            }
            for answer in admin.list_offsets(ends, request_timeout=2).values() if ends else ():
                answer.result()
        except KafkaException:
            return False
        return bool(found.brokers) and not any(described.error for described in found.topics.values())


@contextlib.contextmanager
def kafka_broker(passwords: Mapping[str, str] | None = None) -> Iterator[KafkaBroker]:
    """The broker whose jars are in the folder DPQ_KAFKA. `passwords` holds each SASL user's."""
    _require("confluent_kafka", "kafka")
    jars = Path(os.environ.get("DPQ_KAFKA", "")).resolve()
    if not any(jars.glob("kafka_*.jar")):
        raise ServiceError(f"DPQ_KAFKA must name a folder of the Kafka broker's jars. {_ADVICE}")
    for program in ("java", "keytool"):
        if not shutil.which(program):
            raise ServiceError(
                f"The Kafka broker needs Java 17 or later, and `{program}` is not on the PATH."
            )
    with _processes() as processes:
        yield KafkaBroker(processes, jars, passwords or {})
