"""The load generators: how the events reach a system, for each input."""

import contextlib
import getpass
import http.client
import shutil
import socket
import subprocess
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import BATCH, broker, free_address, publish_packet
from confluent_kafka import ConsumerGroupState, KafkaException, Producer
from confluent_kafka.admin import AdminClient
from confluent_kafka.cimpl import NewTopic

from .processes import Processes
from .system import CORES, HTTP_CONNECTIONS, HTTP_PATH, MQTT_IN_FLIGHT, RunFailed, Source, System

TIMEOUT_SECONDS = 60


def connect(address: str) -> socket.socket:
    host, port = address.split(":")
    return socket.create_connection((host, int(port)), TIMEOUT_SECONDS)


def is_listening(address: str) -> bool:
    with contextlib.suppress(ConnectionError), connect(address):
        return True
    return False


class Feed(ABC):
    """One input, for all its runs. A run takes the first `count` events, a multiple of `BATCH`."""

    title: str

    def __init__(self, events: list[bytes], folder: Path, stack: contextlib.ExitStack) -> None:
        self.events, self.folder, self.stack = events, folder, stack

    def batches(self, count: int) -> Iterator[list[bytes]]:
        return (self.events[at : at + BATCH] for at in range(0, count, BATCH))

    @abstractmethod
    def source(self, count: int) -> contextlib.AbstractContextManager[Source]:
        """Sets up a run, before the system starts."""

    def prepare(self, source: Source, count: int, system: System, processes: Processes) -> None:
        """Runs once the system has started. The clock starts when it returns."""
        return

    def send(self, source: Source) -> None:
        """Runs on the clock."""
        return


class Http(Feed):
    title = f"HTTP: {BATCH:,} events of NDJSON a request, on {HTTP_CONNECTIONS} connections"

    @contextlib.contextmanager
    def source(self, count: int) -> Iterator[Source]:
        self.bodies = [b"\n".join(batch) for batch in self.batches(count)]
        yield Source("http", free_address())

    def prepare(self, source: Source, count: int, system: System, processes: Processes) -> None:
        processes.wait_for(lambda: is_listening(source.address), "listen")

    def send(self, source: Source) -> None:
        def post(bodies: list[bytes]) -> None:
            connection = http.client.HTTPConnection(source.address, timeout=TIMEOUT_SECONDS)
            with contextlib.closing(connection):
                for body in bodies:
                    connection.request("POST", HTTP_PATH, body, {"Content-Type": "application/x-ndjson"})
                    answer = connection.getresponse()
                    text = answer.read()
                    # mq-bridge answers 200 before it has read a stream, and reports failures in the body.
                    if answer.status != 200 or b'"error"' in text:
                        raise RunFailed(f"it answered {answer.status}: {text[:200]!r}")

        with ThreadPoolExecutor(HTTP_CONNECTIONS) as pool:
            list(pool.map(post, [self.bodies[at::HTTP_CONNECTIONS] for at in range(HTTP_CONNECTIONS)]))


class Mqtt(Feed):
    title = "MQTT: QoS 1 from a queue in Mosquitto, filled beforehand"

    @contextlib.contextmanager
    def source(self, count: int) -> Iterator[Source]:
        address, self.log = free_address(), self.folder / "mosquitto.log"
        settings = [
            f"listener {address.split(':')[1]} 127.0.0.1",
            f"user {getpass.getuser()}",
            "allow_anonymous true",
            f"max_inflight_messages {MQTT_IN_FLIGHT}",
            "max_queued_messages 0",
            "log_type subscribe",
            "log_type error",
        ]
        config = self.folder / "mosquitto.conf"
        config.write_text("\n".join(settings) + "\n")
        command = [shutil.which("mosquitto") or "/usr/sbin/mosquitto", "-c", str(config)]
        with self.log.open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as mosquitto:
            try:
                deadline = time.monotonic() + TIMEOUT_SECONDS
                while not is_listening(address):
                    if mosquitto.poll() is not None or time.monotonic() > deadline:
                        raise RunFailed(f"Mosquitto did not start: {self.log.read_text()}")
                    time.sleep(0.01)
                yield Source("mqtt", address)
            finally:
                mosquitto.kill()

    def prepare(self, source: Source, count: int, system: System, processes: Processes) -> None:
        processes.wait_for(lambda: " 1 city/" in self.log.read_text(), "subscribe at QoS 1")
        # Mosquitto has one thread, and taking the events in on the clock would slow its handing them out.
        with processes.frozen(), connect(source.address) as connection, connection.makefile("rb") as answers:
            connection.sendall(b"\x10\x0d\0\4MQTT\4\2\0\x3c\0\1b")
            answers.read(4)
            for batch in self.batches(count):
                connection.sendall(b"".join(publish_packet(at + 1, event) for at, event in enumerate(batch)))
                if len(answers.read(4 * BATCH)) != 4 * BATCH:
                    raise RunFailed("Mosquitto did not take all the events")


class Kafka(Feed):
    title = f"Kafka: {CORES} lz4 topics of one partition in Apache Kafka, filled beforehand"

    def __init__(self, events: list[bytes], folder: Path, stack: contextlib.ExitStack) -> None:
        super().__init__(events, folder, stack)
        self.address = stack.enter_context(broker(str(folder), {}))
        self.admin = AdminClient({"bootstrap.servers": self.address, "log_level": 0})
        self.topics: dict[int, tuple[str, ...]] = {}

    def fill(self, count: int) -> tuple[str, ...]:
        """A topic a core, so that a system of one thread can run a process on each with no rebalance."""
        topics = tuple(f"traffic_{count}_{core}" for core in range(CORES))
        for made in self.admin.create_topics([NewTopic(topic, 1, 1) for topic in topics]).values():
            made.result(TIMEOUT_SECONDS)
        # mq-bridge cannot read zstd.
        producer = Producer({"bootstrap.servers": self.address, "compression.type": "lz4", "linger.ms": 100})
        for at, event in enumerate(self.events[:count], 1):
            # The sensor's id. For a record with no key, Quix Streams would store the whole of it as text.
            producer.produce(topics[at % CORES], event, event.split(b'"', 4)[3])
            if (at % 50_000 == 0 or at == count) and producer.flush(TIMEOUT_SECONDS):
                raise RunFailed("Kafka did not take all the events")
        return topics

    @contextlib.contextmanager
    def source(self, count: int) -> Iterator[Source]:
        if count not in self.topics:
            self.topics[count] = self.fill(count)
        yield Source("kafka", self.address, self.topics[count], uuid.uuid4().hex)

    def prepare(self, source: Source, count: int, system: System, processes: Processes) -> None:
        def has_partitions() -> bool:
            with contextlib.suppress(KafkaException):
                answer = self.admin.describe_consumer_groups([source.group])[source.group]
                return bool(answer.result(TIMEOUT_SECONDS).state == ConsumerGroupState.STABLE)
            return False

        # Joining takes as long as the broker likes, and says nothing of the system.
        if system.joins_kafka_group:
            processes.wait_for(has_partitions, "join its group")


class Files(Feed):
    title = "Files: one of NDJSON, in the page cache"

    @contextlib.contextmanager
    def source(self, count: int) -> Iterator[Source]:
        path = self.folder / f"{count}.ndjson"
        if not path.exists():
            with path.open("wb") as file:
                file.writelines(b"\n".join(batch) + b"\n" for batch in self.batches(count))
        yield Source("files", file=str(path))


FEEDS: dict[str, type[Feed]] = {"http": Http, "mqtt": Mqtt, "kafka": Kafka, "files": Files}
